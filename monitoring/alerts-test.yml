# promtool test rules alerts-test.yml
rule_files: [alerts.yml]
tests:
  - name: a restart is no outage
    interval: 1m
    input_series:
      - { series: 'up{job="granta-fsd"}', values: 1 0 1 1 0x9 }
    promql_expr_test:
      - eval_time: 3m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples: []
      - eval_time: 8m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples: [{ labels: '{alertname="GrantaDown"}', value: 1 }]
  - name: space is low
    interval: 1m
    input_series:
      - { series: 'granta_capacity_bytes', values: 1000x200 }
      - { series: 'granta_free_bytes', values: 110x99 99x100 }
    promql_expr_test:
      - eval_time: 99m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples: []
      - eval_time: 190m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples: [{ labels: '{alertname="GrantaSpaceLow"}', value: 1 }]
  - name: space is going fast
    interval: 1m
    input_series:
      - { series: 'granta_capacity_bytes', values: 1000x99 }
      - { series: 'granta_free_bytes', values: 400-3x99 }
    promql_expr_test:
      - eval_time: 30m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples: []
      - eval_time: 60m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples: [{ labels: '{alertname="GrantaSpaceRunningOut"}', value: 1 }]
  - name: a block is healed, then one is lost, then a write fails
    interval: 1m
    input_series:
      - { series: 'granta_checksum_errors_total', values: 0x9 1x40 }
      - { series: 'granta_damaged_reads_total', values: 0x19 1x30 }
      - { series: 'granta_read_only', values: 0x29 1x20 }
    promql_expr_test:
      - eval_time: 5m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples: []
      - eval_time: 15m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples: [{ labels: '{alertname="GrantaDiskSuspect"}', value: 1 }]
      - eval_time: 25m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples: [{ labels: '{alertname="GrantaDataLost"}', value: 1 }, { labels: '{alertname="GrantaDiskSuspect"}', value: 1 }]
      - eval_time: 35m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples: [{ labels: '{alertname="GrantaDataLost"}', value: 1 }, { labels: '{alertname="GrantaDiskSuspect"}', value: 1 }, { labels: '{alertname="GrantaReadOnly"}', value: 1 }]
  - name: a mirror is refilled, and later fails
    interval: 1m
    input_series:
      - { series: 'granta_replicas_degraded', values: 1x9 0x9 1x30 }
    promql_expr_test:
      - eval_time: 9m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples: []
      - eval_time: 40m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples: [{ labels: '{alertname="GrantaMirrorDegraded"}', value: 1 }]
  - name: the collector is idle, then busy, then stalls
    interval: 1m
    input_series:
      - { series: 'granta_gc_pending', values: 0x99 1x200 }
      - { series: 'granta_gc_verdicts_total', values: 5x99 6+1x99 105x100 }
    promql_expr_test:
      - eval_time: 99m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples: []
      - eval_time: 199m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples: []
      - eval_time: 280m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples: [{ labels: '{alertname="GrantaCollectorStalled"}', value: 1 }]
  - name: a member is away, and then etcd
    interval: 1m
    input_series:
      - { series: 'granta_cluster_members_down', values: 0 1x9 0x20 }
      - { series: 'granta_cluster_etcd_down', values: 0x19 1x10 }
    promql_expr_test:
      - eval_time: 8m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples: [{ labels: '{alertname="GrantaClusterBroken"}', value: 1 }]
      - eval_time: 22m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples: []
      - eval_time: 28m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples: [{ labels: '{alertname="GrantaClusterBroken"}', value: 1 }]
  - name: a standby falls behind, and then the active server is gone
    interval: 1m
    input_series:
      - { series: 'granta_pair{instance="one"}', values: 1x19 stale }
      - { series: 'granta_pair_active{instance="one"}', values: 1x19 stale }
      - { series: 'granta_pair_current{instance="one"}', values: 1x9 0x9 stale }
      - { series: 'granta_pair{instance="two"}', values: 1x30 }
      - { series: 'granta_pair_active{instance="two"}', values: 0x30 }
      - { series: 'granta_pair_current{instance="two"}', values: 1x9 0x20 }
    promql_expr_test:
      - eval_time: 9m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples: []
      - eval_time: 18m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples: [{ labels: '{alertname="GrantaStandbyBehind"}', value: 2 }]
      - eval_time: 25m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples:
          - { labels: '{alertname="GrantaStandbyBehind"}', value: 1 }
          - { labels: '{alertname="GrantaPairNotServing"}', value: 1 }
