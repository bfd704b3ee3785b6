//! Starts the server, runs it until a signal comes, and stops it cleanly.

use super::{
    args::Args,
    image, key, metrics, replicas,
    role::{self, Opened, Start},
};
use crate::{
    base::limits,
    cluster::{
        join,
        membership::{ClusterService, HasMembership},
    },
    net::listen,
    pair::{self, restart, standby::Board, takeover::Won},
    services::{server::Server, sweeper},
};
use anyhow::Context;
use granta_service::{Termination, metrics::Endpoint};
use granta_store::{Background, ObjectId, Options, compression};
use std::{
    process::ExitCode,
    sync::{Arc, OnceLock},
    time::Duration,
};

/// Checks the flags, starts logging, and runs the server.
pub(crate) fn main() -> ExitCode {
    let args: Args = granta_service::arguments();
    if args.tls_only && (args.listen.is_none() || args.no_auth) {
        granta_service::misuse("--tls-only needs --listen, and cannot be used with --no-auth");
    }
    let misuse = args.cluster.usage_error(args.listen.is_some());
    if let Some(message) = misuse.or(args.pair.usage_error(args.cluster.is_given())) {
        granta_service::misuse(message);
    }
    args.logging.start();
    restart::prepare();
    // A panic on any thread may leave a change half made in memory, so it aborts the process before
    // that change can be written. This loses no more than a crash does.
    let default_hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        default_hook(panic);
        std::process::abort();
    }));
    granta_service::report_exit("fsd", run(args))
}

/// Serves until a signal comes, then ends all work and writes a last checkpoint.
fn run(args: Args) -> anyhow::Result<()> {
    limits::raise_open_files();
    limits::share_one_heap();
    // Even one processor gets a second thread, which takes over if a `LoneSync` stalls.
    let threads = std::thread::available_parallelism().map_or(2, |count| count.get().max(2));
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build()?;
    let Some((server, background)) = runtime.block_on(serve(args))? else {
        runtime.shutdown_background();
        return Ok(());
    };
    // This ends every connection, which cancels the jobs that it began.
    runtime.shutdown_timeout(Duration::from_secs(10));
    drop(background);
    server.store().checkpoint().context("the last changes could not be written")
}

/// Opens the store and serves it until a signal comes. Returns what [`run`] must still shut down,
/// which is nothing for a standby, or for a server that has handed over to one.
async fn serve(args: Args) -> anyhow::Result<Option<(Arc<Server>, Background)>> {
    let mut termination = Termination::catch()?;
    // An image in use is the likeliest cause of a socket in use, so it is reported first. A new
    // image is made last, so that a mistake in the other flags leaves none behind.
    let key = match args.cluster.is_given() {
        true => key::read_and_keep(args.key_file)?,
        false => key::read(args.key_file)?,
    };
    let image = image::Image::lock(args.image, &args.mirror, key)?;
    // A server that restarts itself keeps its ports, even if the host chose them.
    let listen = restart::recall("LISTEN").or(args.listen);
    let listeners = listen::Listeners::bind(args.socket, listen.as_deref()).await?;
    let plan = args.cluster.plan(listeners.address())?;
    let mut endpoint = match &restart::recall("METRICS").or(args.metrics.clone()) {
        Some(address) => Some(Endpoint::bind(address, &metrics::LATENCY_BUCKETS).await?),
        None => None,
    };
    listeners.address().iter().for_each(|address| restart::remember("LISTEN", address));
    endpoint
        .iter()
        .flat_map(Endpoint::address)
        .for_each(|address| restart::remember("METRICS", address));
    let policy = match (args.no_auth, args.tls_only) {
        (true, _) => listen::Policy::Open,
        (_, true) => listen::Policy::CapabilityOverTls,
        _ => listen::Policy::Capability,
    };
    let board = Arc::<Board>::default();
    let subject = Arc::new(metrics::Subject { board: board.clone(), server: OnceLock::new() });
    let mut is_announced = false;
    let mut announce = || {
        if !std::mem::replace(&mut is_announced, true) {
            endpoint.take().into_iter().for_each(|endpoint| subject.serve(endpoint));
            listeners.announce();
            granta_service::announce_ready();
        }
    };
    let options = Options { cache_bytes: args.cache, ladder: args.history, ..Options::default() };
    let start = role::start(&args.pair, image, plan.as_ref(), (args.size, options), &board);
    let Opened { store, registry, won } = match start.await? {
        Start::Now(opened) => *opened,
        Start::Later(turn) => {
            announce();
            tokio::select! {
                opened = turn => opened??,
                () = listeners.refuse(&board, policy) => return Ok(None),
                () = termination.requested() => return Ok(None),
            }
        }
    };
    let store = Arc::new(store);
    if args.compress.is_some() {
        let set = store.run(|step| compression::set(step, ObjectId::ROOT, args.compress));
        // A store that is full must still start, so that it can be emptied.
        set.unwrap_or_else(|error| tracing::error!(%error, "cannot apply --compress"));
    }
    let background = Background::start(&store)?;
    let server = Server::new(store, args.metrics.is_some(), args.transaction_limit, |server| {
        Box::new(ClusterService::new(server))
    })?;
    match plan.zip(registry) {
        Some((plan, registry)) => {
            let standby = won.as_ref().and_then(Won::standby);
            pair::service::start(&server, registry, plan.address.clone(), won)?;
            join::join(&server, plan, standby).await?
        }
        None if server.federation().is_enabled() => tracing::warn!(
            "this image has been in a cluster; its files and directories on other servers \
             cannot be reached unless fsd is started with --cluster"
        ),
        None => {}
    }
    tokio::spawn(sweeper::sweep_forever(server.clone()));
    subject.server.get_or_init(|| server.clone());
    replicas::resync_stale_replicas(&server);
    announce();
    // Clients are served until the standby has been told to take over.
    let stopped = async {
        termination.requested().await;
        let server = server.clone();
        tokio::task::spawn_blocking(move || pair::service::stop(&server)).await
    };
    let is_handed_over = tokio::select! {
        () = listeners.serve(&server, policy) => false,
        is_handed_over = stopped => is_handed_over?,
    };
    if is_handed_over {
        // Its threads may be waiting for the standby, which has stopped answering.
        std::mem::forget(background);
        return Ok(None);
    }
    server.lifecycle().stop();
    // Mounts may still have changes that they have reported as made.
    let store = server.store().clone();
    tokio::task::spawn_blocking(move || store.recall(None)).await?;
    if let Ok(cluster) = server.membership() {
        cluster.leave().await;
    }
    Ok(Some((server, background)))
}
