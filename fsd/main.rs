//! `fsd`, the file server.
//!
//! A [`connection`] moves bytes and parks requests that must wait. Its [`session`] keeps the fids,
//! and each [`dialect`] translates its messages into calls on the one [`namespace`].

mod activity;
mod claims;
mod client;
mod cluster;
mod collector;
mod connection;
mod dialect;
mod eager;
mod fault;
mod grants;
mod image;
mod ladder;
mod limits;
mod listen;
mod locks;
mod metrics;
mod mounts;
mod namespace;
mod output;
mod server;
mod session;
mod transactions;
mod upkeep;
mod users;

use anyhow::{Context, ensure};
use clap::{Parser, builder::BoolishValueParser};
use granta_service::{Termination, log::Logging, metrics::Endpoint};
use granta_store::{Background, CACHE_BYTES_MIN, Options, history::Ladder};
use granta_wire::control::{parse_lifetime, parse_size};
use server::Server;
use std::{path::PathBuf, process::ExitCode, sync::Arc, time::Duration};

/// Serves a Granta image over 9P2000.L and 9P2000.
#[derive(Parser)]
#[command(
    name = "fsd",
    version,
    after_help = "Example:\n  fsd /srv/store.img --size 500G --mirror /disk2/store.img --metrics 127.0.0.1:9564"
)]
struct Args {
    /// The image: a file, which is made if it does not exist, or a formatted block device
    /// [default: ~/.local/share/granta/store.img]
    #[arg(env = "GRANTA_FSD_IMAGE")]
    image: Option<PathBuf>,
    /// The size of a new image. It takes space from the host only as it fills [default: 64G]
    #[arg(long, env = "GRANTA_FSD_SIZE", value_parser = parse_size)]
    size: Option<u64>,
    /// The Unix socket to listen on [default: granta/fsd.sock in $XDG_RUNTIME_DIR, or for root /run]
    #[arg(long, env = "GRANTA_FSD_SOCKET", value_name = "PATH")]
    socket: Option<PathBuf>,
    /// Also listen on TCP, with and without TLS. Every attach there needs a capability
    #[arg(long, env = "GRANTA_FSD_LISTEN", value_name = "HOST:PORT")]
    listen: Option<String>,
    /// Give everyone who can connect the whole store, as any user they claim to be
    #[arg(long, env = "GRANTA_FSD_NO_AUTH", value_parser = BoolishValueParser::new())]
    no_auth: bool,
    /// Refuse TCP clients that do not use TLS
    #[arg(long, env = "GRANTA_FSD_TLS_ONLY", value_parser = BoolishValueParser::new())]
    tls_only: bool,
    /// Serve Prometheus metrics at /metrics, and health at /health
    #[arg(long, env = "GRANTA_FSD_METRICS", value_name = "HOST:PORT")]
    metrics: Option<String>,
    /// Memory for cached and unwritten blocks
    #[arg(long, env = "GRANTA_FSD_CACHE", value_name = "SIZE", default_value = "256M", value_parser = parse_cache)]
    cache: u64,
    /// Keep a full replica here, made if it does not exist; may be repeated
    #[arg(long, env = "GRANTA_FSD_MIRROR", value_name = "IMAGE")]
    mirror: Vec<PathBuf>,
    /// How history thins: `off`, or GRAIN:AGE pairs, each keeping one instant in every GRAIN up to that AGE
    #[arg(long, env = "GRANTA_FSD_HISTORY", value_name = "LADDER", default_value = ladder::spell(&Ladder::DEFAULT), value_parser = ladder::parse)]
    history: Ladder,
    /// Abort a transaction that has been open this long
    #[arg(long, env = "GRANTA_FSD_TRANSACTION_LIMIT", value_name = "DURATION", default_value = "2h", value_parser = parse_lifetime)]
    transaction_limit: Duration,
    #[command(flatten)]
    logging: Logging,
    #[command(flatten)]
    cluster: cluster::Args,
}

fn parse_cache(text: &str) -> anyhow::Result<u64> {
    let bytes = parse_size(text)?;
    ensure!(bytes >= CACHE_BYTES_MIN, "the cache needs at least {}M", CACHE_BYTES_MIN >> 20);
    Ok(bytes)
}

fn main() -> ExitCode {
    let args: Args = granta_service::arguments();
    if args.tls_only && (args.listen.is_none() || args.no_auth) {
        granta_service::misuse("--tls-only needs --listen, and cannot go with --no-auth");
    }
    if let Some(words) = args.cluster.misuse(args.listen.is_some()) {
        granta_service::misuse(words);
    }
    args.logging.start();
    // A panic may leave a change half made. Stopping loses no more than a crash does.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    granta_service::conclude("fsd", run(args))
}

fn run(args: Args) -> anyhow::Result<()> {
    limits::raise_open_files();
    limits::share_one_heap();
    let runtime = tokio::runtime::Runtime::new()?;
    let (server, background) = runtime.block_on(serve(args))?;
    // This ends every connection, which cancels the jobs that they began.
    runtime.shutdown_timeout(Duration::from_secs(10));
    drop(background);
    server.store.checkpoint().context("the last changes could not be written")
}

async fn serve(args: Args) -> anyhow::Result<(Arc<Server>, Background)> {
    let mut termination = Termination::catch()?;
    // An image in use is the likeliest cause of a socket in use, so it is reported first. A new
    // image is made last, so that a mistake in the other flags leaves none behind.
    let image = image::Image::lock(args.image, &args.mirror)?;
    let listeners = listen::Listeners::bind(args.socket, args.listen.as_deref()).await?;
    let plan = args.cluster.plan(listeners.address())?;
    let endpoint = match &args.metrics {
        Some(address) => Some(Endpoint::bind(address, &metrics::LATENCY_BUCKETS).await?),
        None => None,
    };
    let store = Arc::new(image.open(
        args.size,
        Options { cache_bytes: args.cache, ladder: args.history, ..Options::default() },
    )?);
    let background = Background::start(&store)?;
    let server = Arc::new(Server::new(store, endpoint.is_some(), args.transaction_limit)?);
    match plan {
        Some(plan) => cluster::join(&server, plan).await?,
        None if server.is_federated.load(std::sync::atomic::Ordering::Relaxed) => tracing::warn!(
            "this image has been in a cluster; without --cluster, its edges to other servers lead nowhere"
        ),
        None => {}
    }
    tokio::spawn(grants::keep_sweeping(server.clone()));
    if let Some(endpoint) = endpoint {
        let (one, other) = (server.clone(), server.clone());
        endpoint.serve(move || metrics::refresh(&one), move || metrics::conditions(&other));
    }
    upkeep::resync_stale_replicas(&server);
    let policy = match (args.no_auth, args.tls_only) {
        (true, _) => listen::Policy::Open,
        (_, true) => listen::Policy::CapabilityOverTls,
        _ => listen::Policy::Capability,
    };
    granta_service::announce_ready();
    tokio::select! {
        () = listeners.serve(&server, policy) => {}
        () = termination.requested() => {}
    }
    server.stopping.set();
    if let Ok(cluster) = server.cluster() {
        cluster.leave().await;
    }
    Ok((server, background))
}
