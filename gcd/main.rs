//! `gcd`, the garbage collector. fsd frees an object when the last entry that leads to it is
//! removed, but that never frees directories which lead to one another in a cycle. gcd finds those,
//! as a 9P client of fsd that speaks [`granta_wire::collector`].
//!
//! This file has the flags, the daemon's loop and the metrics. `pass` collects one server, and
//! `cluster` collects the cycles that span several.
//!
//! Invariant: gcd stores nothing, and fsd checks whatever it proposes. So killing gcd, or a bug in
//! it, can delay freeing but cannot lose data.

mod cluster;
mod pass;

use anyhow::Context;
use clap::Parser;
use cluster::{ClusterCollector, Outcome};
use granta_client::{Address, Node};
use granta_service::{
    Termination,
    log::Logging,
    metrics::{Condition, Endpoint},
};
use granta_wire::{Errno, capability::Rights, collector};
use metrics::{counter, describe_counter, describe_gauge, describe_histogram, gauge, histogram};
use std::{
    path::PathBuf,
    process::ExitCode,
    sync::atomic::{AtomicBool, Ordering},
    time::{Duration, Instant, SystemTime},
};

/// The bounds, in seconds, of the histogram of how long passes take.
const DURATION_BUCKETS: [f64; 8] = [0.001, 0.01, 0.1, 1.0, 10.0, 60.0, 600.0, 3600.0];
/// The wait before reconnecting. A shorter `--interval` shortens it, down to a twentieth of this.
const RETRY_DELAY: Duration = Duration::from_secs(1);

static IS_CONNECTED: AtomicBool = AtomicBool::new(false);
/// Whether the server is a standby, so that there is nothing to do until it takes over.
static IS_STANDING_BY: AtomicBool = AtomicBool::new(false);

/// Granta's garbage collector: frees directories that no path leads to any more.
#[derive(Parser)]
#[command(
    name = "gcd",
    version,
    after_help = "fsd frees most deleted files by itself. But in Granta a directory can have several \
        names, so deleted directories can still contain one another in a cycle. gcd finds and \
        frees those while fsd serves. Run one beside each fsd; stopping it at any time is safe.\n\n\
        Example:\n  gcd --server /run/granta/fsd.sock --once"
)]
struct Args {
    /// The server to collect: the path of fsd's Unix socket, or HOST:PORT, or both servers of a pair
    /// with a comma between [default: fsd's default socket]
    #[arg(long, env = "GRANTA_SERVER", value_name = "ADDR")]
    server: Option<Address>,
    /// A file that holds the capability (access token) to connect with; make one with `granta grant
    /// / --rights c`. Over TCP it also turns on TLS. The Unix socket needs none
    #[arg(long, env = "GRANTA_GCD_CAP_FILE", value_name = "FILE")]
    cap_file: Option<PathBuf>,
    /// Collect once, wait until the garbage is freed, and exit, instead of running as a daemon
    #[arg(long)]
    once: bool,
    /// How often to ask the server whether there may be garbage, such as 500ms, 5s or 1h
    #[arg(long, env = "GRANTA_GCD_INTERVAL", value_name = "DURATION", default_value = "5s", value_parser = parse_interval)]
    interval: Duration,
    /// Serve Prometheus metrics at /metrics and a health check at /health on this address (ignored
    /// with --once)
    #[arg(long, env = "GRANTA_GCD_METRICS", value_name = "HOST:PORT")]
    metrics: Option<String>,
    #[command(flatten)]
    logging: Logging,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let args: Args = granta_service::arguments();
    args.logging.start();
    granta_service::report_exit("gcd", run(args).await)
}

async fn run(args: Args) -> anyhow::Result<()> {
    let server =
        args.server.unwrap_or_else(|| Address::Unix(granta_service::paths::default_socket()));
    let capability = args.cap_file.as_deref().map(granta_service::read_capability).transpose()?;
    anyhow::ensure!(
        capability.is_none_or(|capability| capability.claim.rights == Rights::COLLECT),
        "the capability in --cap-file is not a collector's; make one with `granta grant / --rights c`"
    );
    let aname =
        capability.map_or(collector::ANAME.into(), |capability| capability.reveal().into_bytes());
    // With --once, leave the port alone: a daemon that reads the same settings may be using it.
    if let Some(address) = args.metrics.as_ref().filter(|_| !args.once) {
        let is_connected = || IS_CONNECTED.load(Ordering::Relaxed);
        let disconnected = Condition::Failed("not connected to fsd");
        Endpoint::bind(address, &DURATION_BUCKETS).await?.serve(
            move || gauge!("granta_gc_connected").set(u8::from(is_connected())),
            move || {
                let is_well = is_connected() || IS_STANDING_BY.load(Ordering::Relaxed);
                Vec::from_iter((!is_well).then_some(disconnected))
            },
        );
    }
    describe_metrics();
    if args.once {
        return collect_once(&attach(&server, &aname).await?).await;
    }
    // Lower our priority, so that fsd and its clients get the processor first.
    let _ = rustix::process::nice(10);
    let mut termination = Termination::catch()?;
    granta_service::announce_ready();
    tokio::select! {
        () = serve(&server, &aname, args.interval) => Ok(()),
        () = termination.requested() => Ok(()),
    }
}

/// Connects to fsd, and returns the directory that has the collector's files.
async fn attach(server: &Address, aname: &[u8]) -> anyhow::Result<Node> {
    let attached = Node::connect(server, aname).await;
    attached.map_err(|error| match error.errno() {
        Some(Errno::PERM | Errno::ACCESS) => anyhow::Error::from(error).context(
            "fsd refused the collector; give gcd a capability with --cap-file, or connect to the \
             Unix socket as root or as the user that runs fsd",
        ),
        _ => error.into(),
    })
}

fn parse_interval(text: &str) -> Result<Duration, &'static str> {
    granta_wire::control::parse_duration(text).ok_or("expected a duration such as 500ms, 5s or 1h")
}

/// Runs a pass whenever one is needed, for ever. After any error, such as a restart of fsd, it
/// reconnects. An error that keeps repeating is logged only once.
async fn serve(server: &Address, aname: &[u8], interval: Duration) {
    let mut last_error = String::new();
    loop {
        let Err(error): anyhow::Result<std::convert::Infallible> = async {
            let tree = attach(server, aname).await?;
            IS_CONNECTED.store(true, Ordering::Relaxed);
            let (mut cluster, mut was_failing) = (ClusterCollector::open(&tree).await?, false);
            tracing::info!(%server, "connected");
            loop {
                let started = Instant::now();
                // A failed pass over the cluster is only logged, so that this server's own garbage
                // is still collected while another member or etcd is down.
                if let Some(cluster) = &mut cluster {
                    let collected = collect_cluster(cluster, &tree).await;
                    counter!("granta_gc_failed_passes_total").increment(collected.is_err().into());
                    if !std::mem::replace(&mut was_failing, collected.is_err())
                        && let Err(error) = collected
                    {
                        tracing::warn!(error = format!("{error:#}"), "trying again");
                    }
                }
                if tree.read_file(collector::NEEDED).await?.starts_with(b"1") {
                    collect(&tree)
                        .await
                        .inspect_err(|_| counter!("granta_gc_failed_passes_total").increment(1))?;
                }
                last_error.clear();
                // Rest four times as long as the work took. Then even a store that always needs a
                // pass spends at most a fifth of its time in one.
                tokio::time::sleep(interval.max(started.elapsed() * 4)).await;
            }
        }
        .await;
        IS_CONNECTED.store(false, Ordering::Relaxed);
        let message = format!("{error:#}");
        let is_standby = error.downcast_ref().is_some_and(granta_client::Error::is_inactive);
        IS_STANDING_BY.store(is_standby, Ordering::Relaxed);
        match message != last_error {
            true if is_standby => tracing::info!(%server, "waiting until the server is active"),
            true => tracing::warn!(error = message, "trying again"),
            false => {}
        }
        last_error = message;
        tokio::time::sleep(RETRY_DELAY.min(interval.max(RETRY_DELAY / 20))).await;
    }
}

async fn collect_once(tree: &Node) -> anyhow::Result<()> {
    collect(tree).await?;
    if let Some(mut cluster) = ClusterCollector::open(tree).await?
        && !collect_cluster(&mut cluster, tree).await?
    {
        tracing::warn!(
            "collected this server only; garbage that spans servers is left to the gcd that has the cluster's lease"
        );
    }
    Ok(())
}

/// Collects the garbage that spans servers. Returns false if that is another gcd's job.
async fn collect_cluster(cluster: &mut ClusterCollector, tree: &Node) -> anyhow::Result<bool> {
    let started = Instant::now();
    match cluster.collect(tree).await.context("cannot collect garbage that spans servers")? {
        Outcome::NotLeader => return Ok(false),
        Outcome::Unchanged => {}
        Outcome::Collected(summary) => record(summary, started),
    }
    Ok(true)
}

async fn collect(tree: &Node) -> anyhow::Result<()> {
    let started = Instant::now();
    pass::run(tree)
        .await
        .map(|summary| record(summary, started))
        .context("cannot collect this server's garbage")
}

/// Adds a finished pass to the metrics and the log.
fn record(pass::Summary { indices, marked, condemned, marking }: pass::Summary, started: Instant) {
    counter!("granta_gc_passes_total").increment(1);
    counter!("granta_gc_reclaimed_indices_total").increment(condemned);
    gauge!("granta_gc_marked_indices").set(marked as f64);
    histogram!("granta_gc_pass_duration_seconds").record(started.elapsed());
    gauge!("granta_gc_last_success_timestamp_seconds")
        .set(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
    tracing::debug!(
        indices,
        marked,
        reclaimed = condemned,
        marking_seconds = marking.as_secs_f64(),
        "a pass is complete"
    );
}

/// Registers the metrics' help, and sets counters and gauges to 0 so that they show before any
/// pass.
fn describe_metrics() {
    let counters = [
        ("granta_gc_passes_total", "Passes completed."),
        ("granta_gc_failed_passes_total", "Passes that ended in an error."),
        (
            "granta_gc_reclaimed_indices_total",
            "Unreachable directories that this collector has had fsd free.",
        ),
    ];
    for (name, help) in counters {
        describe_counter!(name, help);
        counter!(name).increment(0);
    }
    let gauges = [
        ("granta_gc_marked_indices", "Directories found reachable by the last pass."),
        ("granta_gc_last_success_timestamp_seconds", "When the last pass completed."),
        ("granta_gc_connected", "1 while connected to fsd."),
    ];
    for (name, help) in gauges {
        describe_gauge!(name, help);
        gauge!(name).set(0);
    }
    describe_histogram!(
        "granta_gc_pass_duration_seconds",
        "Time that a pass took, freeing included."
    );
}
