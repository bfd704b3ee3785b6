groups:
  - name: granta
    rules:
      - alert: GrantaDown
        expr: up{job="granta-fsd"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: fsd does not answer. See its log.
      - alert: GrantaReadOnly
        expr: granta_read_only == 1
        labels: { severity: critical }
        annotations:
          summary: A write to the image failed. Mend the disk, and restart fsd.
      - alert: GrantaSpaceLow
        expr: granta_free_bytes / granta_capacity_bytes < 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Under a tenth of the store is free. Delete files or snapshots, or run granta grow.
      - alert: GrantaSpaceRunningOut
        expr: predict_linear(granta_free_bytes[1h], 4 * 3600) < 0 and granta_free_bytes / granta_capacity_bytes < 0.3
        for: 15m
        labels: { severity: critical }
        annotations:
          summary: At this rate the store is full within four hours.
      - alert: GrantaDataLost
        expr: granta_damaged_reads_total > 0
        labels: { severity: critical }
        annotations:
          summary: A read found no good copy. granta scrub names the files. This lasts until fsd restarts.
      - alert: GrantaDiskSuspect
        expr: increase(granta_checksum_errors_total[1d]) > 0
        labels: { severity: warning }
        annotations:
          summary: Blocks have failed their checksums. Run granta scrub, and check the disk.
      - alert: GrantaMirrorDegraded
        expr: granta_replicas_degraded > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: A replica is failed, missing or still being filled. See granta mirror.
      - alert: GrantaCollectorStalled
        expr: granta_gc_pending == 1 and increase(granta_gc_verdicts_total[10m]) == 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: A pass has been due for an hour, and none has ended. Is gcd running?
      - alert: GrantaClusterBroken
        expr: granta_cluster_members_down > 0 or granta_cluster_etcd_down == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A member or etcd cannot be reached. See granta cluster.
      - alert: GrantaStandbyBehind
        expr: granta_pair == 1 and granta_pair_current == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The standby is away or behind, and could not take over. See granta status on both servers.
      - alert: GrantaPairNotServing
        expr: sum by (job) (granta_pair_active) < sum by (job) (granta_pair) / 2
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A pair has no active server. See granta status on both servers, and etcd.
