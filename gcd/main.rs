//! `gcd`, the collector: a 9P client of fsd that finds the cycles which no root reaches.

mod cluster;
mod pass;

use anyhow::Context;
use clap::Parser;
use cluster::{Office, Verdict};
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

const DURATION_BUCKETS: [f64; 8] = [0.001, 0.01, 0.1, 1.0, 10.0, 60.0, 600.0, 3600.0];
const RETRY_DELAY: Duration = Duration::from_secs(1);

static IS_CONNECTED: AtomicBool = AtomicBool::new(false);

/// Frees the unreachable cycles of a Granta store while it serves.
#[derive(Parser)]
#[command(
    name = "gcd",
    version,
    after_help = "Example:\n  gcd --server /run/granta/fsd.sock --once"
)]
struct Args {
    /// fsd's socket, or HOST:PORT [default: the socket of a bare fsd]
    #[arg(long, env = "GRANTA_SERVER", value_name = "ADDR")]
    server: Option<Address>,
    /// Attach with the capability in this file, from `granta grant / --rights c`; over TCP, with TLS
    #[arg(long, env = "GRANTA_GCD_CAP_FILE", value_name = "FILE")]
    cap_file: Option<PathBuf>,
    /// Make one pass, wait until what it found is freed, and exit
    #[arg(long)]
    once: bool,
    /// How often to ask whether a pass is needed
    #[arg(long, env = "GRANTA_GCD_INTERVAL", value_name = "DURATION", default_value = "5s", value_parser = parse_interval)]
    interval: Duration,
    /// Serve Prometheus metrics at /metrics, and health at /health; not with --once
    #[arg(long, env = "GRANTA_GCD_METRICS", value_name = "HOST:PORT")]
    metrics: Option<String>,
    #[command(flatten)]
    logging: Logging,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let args: Args = granta_service::arguments();
    args.logging.start();
    granta_service::conclude("gcd", run(args).await)
}

async fn run(args: Args) -> anyhow::Result<()> {
    let server =
        args.server.unwrap_or_else(|| Address::Unix(granta_service::paths::default_socket()));
    let capability = args.cap_file.as_deref().map(granta_service::read_capability).transpose()?;
    anyhow::ensure!(
        capability.is_none_or(|capability| capability.claim.rights == Rights::COLLECT),
        "that is not a collector's capability; make one with `granta grant / --rights c`"
    );
    let aname =
        capability.map_or(collector::ANAME.into(), |capability| capability.reveal().into_bytes());
    // The daemon may be running too, with the same settings.
    if let Some(address) = args.metrics.as_ref().filter(|_| !args.once) {
        let is_connected = || IS_CONNECTED.load(Ordering::Relaxed);
        let cut_off = Condition::Failed("not connected to fsd");
        Endpoint::bind(address, &DURATION_BUCKETS).await?.serve(
            move || gauge!("granta_gc_connected").set(u8::from(is_connected())),
            move || Vec::from_iter((!is_connected()).then_some(cut_off)),
        );
    }
    describe_metrics();
    if args.once {
        return collect_once(&attach(&server, &aname).await?).await;
    }
    // Clients come first, where they share a processor with the collector.
    let _ = rustix::process::nice(10);
    let mut termination = Termination::catch()?;
    granta_service::announce_ready();
    tokio::select! {
        () = serve(&server, &aname, args.interval) => Ok(()),
        () = termination.requested() => Ok(()),
    }
}

async fn attach(server: &Address, aname: &[u8]) -> anyhow::Result<Node> {
    let attached = Node::connect(server, aname).await;
    attached.map_err(|error| match error.errno() {
        Some(Errno::PERM | Errno::ACCESS) => anyhow::Error::from(error).context("fsd refused the collector; give it --cap-file, or use the Unix socket as root or as fsd's user"), _ => error.into(),
    })
}

fn parse_interval(text: &str) -> Result<Duration, &'static str> {
    granta_wire::control::parse_duration(text).ok_or("expected a duration such as 500ms, 5s or 1h")
}

/// Collects for ever, through any number of restarts of fsd.
async fn serve(server: &Address, aname: &[u8], interval: Duration) {
    let mut last_complaint = String::new();
    loop {
        let Err(error): anyhow::Result<std::convert::Infallible> = async {
            let tree = attach(server, aname).await?;
            IS_CONNECTED.store(true, Ordering::Relaxed);
            let (mut office, mut was_failing) = (Office::open(&tree).await?, false);
            tracing::info!(%server, "connected");
            loop {
                let started = Instant::now();
                // This server's own garbage is collected whatever becomes of the cluster's.
                if let Some(office) = &mut office {
                    let collected = collect_across(office, &tree).await;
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
                last_complaint.clear();
                // Under constant change, passes take at most a fifth of the time.
                tokio::time::sleep(interval.max(started.elapsed() * 4)).await;
            }
        }
        .await;
        IS_CONNECTED.store(false, Ordering::Relaxed);
        let complaint = format!("{error:#}");
        if complaint != last_complaint {
            tracing::warn!(error = complaint, "trying again");
            last_complaint = complaint;
        }
        tokio::time::sleep(RETRY_DELAY.min(interval.max(RETRY_DELAY / 20))).await;
    }
}

async fn collect_once(tree: &Node) -> anyhow::Result<()> {
    collect(tree).await?;
    if let Some(mut office) = Office::open(tree).await?
        && !collect_across(&mut office, tree).await?
    {
        tracing::warn!("cycles that span servers are left to the gcd that has the cluster's lease");
    }
    Ok(())
}

/// Says whether this gcd has the lease.
async fn collect_across(office: &mut Office, tree: &Node) -> anyhow::Result<bool> {
    let started = Instant::now();
    match office.collect(tree).await.context("the pass across the cluster failed")? {
        Verdict::NotOurs => return Ok(false),
        Verdict::Unchanged => {}
        Verdict::Passed(summary) => record(summary, started),
    }
    Ok(true)
}

async fn collect(tree: &Node) -> anyhow::Result<()> {
    let started = Instant::now();
    pass::run(tree).await.map(|summary| record(summary, started)).context("the pass failed")
}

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

fn describe_metrics() {
    let counters = [
        ("granta_gc_passes_total", "Passes completed."),
        ("granta_gc_failed_passes_total", "Passes that ended in an error."),
        ("granta_gc_reclaimed_indices_total", "Indices condemned on this collector's proposals."),
    ];
    for (name, help) in counters {
        describe_counter!(name, help);
        counter!(name).increment(0);
    }
    let gauges = [
        ("granta_gc_marked_indices", "Indices found alive by the last pass."),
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
