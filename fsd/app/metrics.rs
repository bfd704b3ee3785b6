//! What `--metrics` serves: the figures that are read from the server at each scrape, and the
//! health check. `docs/metrics.md` lists the metrics. Those of requests are in [`traffic`].

use crate::{
    cluster::report,
    pair::{self, standby::Board},
    services::{server::Server, traffic},
};
use granta_service::metrics::{Condition, Endpoint};
use granta_store::{Health, Stats, compression};
use granta_wire::pair::Status;
use metrics::{describe_gauge, gauge};
use std::sync::{Arc, OnceLock};

/// The upper bounds, in seconds, of the buckets of the request latency histogram.
pub(crate) const LATENCY_BUCKETS: [f64; 12] =
    [1e-6, 4e-6, 16e-6, 64e-6, 250e-6, 0.001, 0.004, 0.016, 0.064, 0.25, 1.0, 4.0];

/// The host's file system counts as nearly full below this many free bytes. The usual rule of 2% is
/// not enough on a small host, where writes of a megabyte fail while more than 2% is free.
const HOST_BYTES_LOW: u64 = 4 << 20;

/// What is reported on: the server once there is one, and until then the standby.
pub(super) struct Subject {
    pub board: Arc<Board>,
    pub server: OnceLock<Arc<Server>>,
}

impl Subject {
    fn pair(&self) -> Option<Status> {
        self.server.get().map_or_else(|| Some(self.board.status()), |server| server.pair_status())
    }

    /// Starts to serve the endpoint.
    pub(super) fn serve(self: &Arc<Self>, endpoint: Endpoint) {
        let (for_metrics, for_health, for_role) = (self.clone(), self.clone(), self.clone());
        endpoint.with_role(move || Some(for_role.pair()?.role.name())).serve(
            move || {
                for_metrics.server.get().iter().for_each(|server| refresh(server));
                set_gauges(pair::report::gauges(for_metrics.pair().as_ref()));
            },
            move || {
                let own = for_health.server.get().map(|server| conditions(server));
                let pair = for_health.pair().as_ref().and_then(pair::report::condition);
                own.into_iter().flatten().chain(pair).collect()
            },
        );
    }
}

/// Sets gauges, each of which is given as its name, its help and its value.
fn set_gauges(gauges: impl IntoIterator<Item = (&'static str, &'static str, u64)>) {
    for (name, help, value) in gauges {
        describe_gauge!(name, help);
        gauge!(name).set(value as f64);
    }
}

/// How many replicas are failed, missing or being filled.
fn degraded_replicas(stats: &Stats) -> u64 {
    stats.replicas.iter().filter(|(_, health)| *health != Health::Current).count() as u64
        + stats.missing_replicas
}

/// Everything that is wrong with the server now, for `/health`. It is empty if all is well.
fn conditions(server: &Server) -> Vec<Condition> {
    let stats = server.store().stats();
    let is_host_limited = server.store().host_space().is_some_and(|host| host.is_limit);
    let is_nearly_full = stats.free_bytes < stats.capacity_bytes / 50;
    let conditions = [
        (
            stats.read_only,
            Condition::Failed("a write to the image failed, and the store is read-only"),
        ),
        (stats.events.damaged_reads > 0, Condition::Degraded("a read found no good copy")),
        (
            degraded_replicas(&stats) > 0,
            Condition::Degraded("a replica is failed, missing or being filled"),
        ),
        (is_nearly_full && !is_host_limited, Condition::Degraded("the store is full, or nearly")),
        (
            is_host_limited && (is_nearly_full || stats.free_bytes < HOST_BYTES_LOW),
            Condition::Degraded("the host's file system is full, or nearly"),
        ),
    ];
    let local = conditions.into_iter().filter_map(|(holds, condition)| holds.then_some(condition));
    local.chain(report::conditions(server)).collect()
}

/// Copies the server's current figures into the metrics recorder, before a scrape.
fn refresh(server: &Server) {
    let stats = server.store().stats();
    let current =
        stats.replicas.iter().filter(|(_, health)| *health == Health::Current).count() as u64;
    let gauges = [
        ("granta_objects", "Files and directories that have not been freed.", stats.objects),
        ("granta_indices", "Directories that have not been freed.", stats.indices),
        ("granta_connections", "Open connections.", server.budgets().connections() as u64),
        (
            "granta_fids",
            "File handles (9P fids) of all connections.",
            server.budgets().fids().used() as u64,
        ),
        ("granta_size_bytes", "Size of the image.", stats.size_bytes),
        ("granta_capacity_bytes", "Space for files and the catalog.", stats.capacity_bytes),
        ("granta_free_bytes", "Space that clients can still use.", stats.free_bytes),
        ("granta_history_bytes", "Automatic history, which counts as free.", stats.history_bytes),
        (
            "granta_pinned_bytes",
            "History that snapshots, keeps and clones need.",
            stats.pinned_bytes,
        ),
        (
            "granta_compression_saved_bytes",
            "Space that compression saves.",
            server.store().saved_bytes(),
        ),
        (
            "granta_compression_pending",
            "1 while written data waits for the compressor.",
            compression::is_pending(server.store()).into(),
        ),
        (
            "granta_replicas_unencrypted",
            "Replicas that are not encrypted.",
            server.store().unencrypted_replicas().len() as u64,
        ),
        ("granta_instants", "Points in history that are kept.", stats.instants),
        ("granta_watches", "Open watches.", server.watchers().count() as u64),
        ("granta_transactions", "Open transactions.", server.transactions().count() as u64),
        ("granta_cache_bytes", "Memory in the block cache.", stats.cache_bytes),
        ("granta_cache_limit_bytes", "Limit of the block cache.", stats.cache_limit_bytes),
        (
            "granta_read_only",
            "1 if a failed write has made the store read-only.",
            stats.read_only.into(),
        ),
        (
            "granta_gc_pending",
            "1 while a pass of the collector is needed or open.",
            stats.awaits_collector.into(),
        ),
        ("granta_replicas_healthy", "Replicas that hold everything.", current),
        (
            "granta_replicas_degraded",
            "Replicas that are failed, missing or being filled.",
            degraded_replicas(&stats),
        ),
    ];
    let host = server.store().host_space().map(|host| {
        (
            "granta_host_free_bytes",
            "What the host's file system has left for the image.",
            host.free_bytes,
        )
    });
    set_gauges(gauges.into_iter().chain(host).chain(report::gauges(server)));
    let locked = "granta_store_locked_seconds";
    describe_gauge!(locked, "Time for which the store has been locked against readers.");
    gauge!(locked).set(server.store().exclusive_time().as_secs_f64());
    let events = stats.events;
    let counters = [
        (
            "granta_cache_hits_total",
            "Catalog leaves and data blocks found in the cache.",
            events.cache_hits,
        ),
        ("granta_cache_misses_total", "Blocks read into the cache.", events.cache_misses),
        (
            "granta_history_yields_total",
            "Times that history was dropped early to free space.",
            events.yields,
        ),
        (
            "granta_transaction_commits_total",
            "Transactions, clones and restores committed.",
            events.transaction_commits,
        ),
        (
            "granta_transaction_conflicts_total",
            "Commits refused for a conflict.",
            events.transaction_conflicts,
        ),
        (
            "granta_gc_verdicts_total",
            "Passes of the collector that have reached their end.",
            events.verdicts,
        ),
        ("granta_commits_total", "Group commits.", events.commits),
        ("granta_checkpoints_total", "Checkpoints.", events.checkpoints),
        ("granta_barriers_total", "Disk barriers (fdatasync calls).", events.barriers),
        ("granta_disk_reads_total", "Reads of the image.", events.disk_reads),
        ("granta_freed_objects_total", "Objects freed, for any reason.", events.freed_objects),
        (
            "granta_gc_reclaimed_objects_total",
            "Objects freed because the collector found them unreachable.",
            events.collected_objects,
        ),
        (
            "granta_checksum_errors_total",
            "Copies of blocks that were unreadable or failed their checksum.",
            events.bad_copies,
        ),
        (
            "granta_healed_blocks_total",
            "Bad copies rewritten from a good one.",
            events.healed_copies,
        ),
        (
            "granta_damaged_reads_total",
            "Reads, by clients or a scrub, that found no good copy.",
            events.damaged_reads,
        ),
        (
            "granta_rebuilt_maps_total",
            "Allocation maps (cylinder maps) rebuilt from the catalog.",
            events.rebuilt_maps,
        ),
    ];
    counters
        .into_iter()
        .for_each(|(name, help, value)| traffic::described(name, help).absolute(value));
}
