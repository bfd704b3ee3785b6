//! The control commands that work on the image itself. They block, and may take long.

use crate::{fault::Cancel, server::Server};
use granta_store::{Health, OpenError, Pace, compact, grow, mirror, scrub};
use granta_wire::{
    control::Command,
    report::{Outcome, Scrub},
};
use std::{
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    path::Path,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

const SCRUB_BYTES_PER_SECOND: u64 = 100 << 20;
/// How often a job that is waiting looks whether it has been cancelled.
const POLL: Duration = Duration::from_millis(50);

/// Runs a command, and returns what it has to report.
pub fn run(server: &Server, command: &Command, cancel: &Cancel) -> Result<Outcome, OpenError> {
    let store = &*server.store;
    let wanted = || !cancel.is_set() && !server.stopping.is_set();
    let _one_at_a_time = loop {
        match server.upkeep.try_lock_for(POLL) {
            Some(guard) => break guard,
            None if wanted() => {}
            None => return Err(OpenError::Cancelled),
        }
    };
    let resync = |image: &[u8]| {
        let mut pace = Pace::new(store);
        mirror::resync(store, &String::from_utf8_lossy(image), |_| {
            pace.give_way(store);
            wanted()
        })
    };
    let report = match command {
        Command::Scrub { bytes_per_second } => {
            let (rate, started) =
                (bytes_per_second.unwrap_or(SCRUB_BYTES_PER_SECOND), Instant::now());
            scrub::run(store, |report| {
                while rate > 0
                    && report.checked_bytes as f64 > started.elapsed().as_secs_f64() * rate as f64
                    && wanted()
                {
                    thread::sleep(POLL / 10);
                }
                wanted()
            })?
        }
        Command::MirrorAdd { image } => {
            if !mirror::is_attached(store, &String::from_utf8_lossy(image)) {
                mirror::attach_path(store, Path::new(OsStr::from_bytes(image)))?;
            }
            resync(image)?
        }
        Command::MirrorSync { image } => resync(image)?,
        Command::MirrorRemove { image } => {
            return mirror::remove(store, &String::from_utf8_lossy(image))
                .map(|()| Outcome::default());
        }
        Command::Grow { size_bytes } => {
            return grow(store, *size_bytes).map(|()| Outcome::default());
        }
        Command::Compact => {
            let mut pace = Pace::new(store);
            let moved_bytes = compact(store, &mut || {
                pace.give_way(store);
                wanted()
            })?;
            return Ok(Outcome { moved_bytes: Some(moved_bytes), ..Outcome::default() });
        }
        _ => return Ok(Outcome::default()),
    };
    let scrub::Report { checked_bytes, repaired, lost_blocks, losses, .. } = report;
    Ok(Outcome {
        scrub: Some(Scrub { checked_bytes, repaired, lost_blocks, losses }),
        ..Outcome::default()
    })
}

/// Brings up to date the replicas that were stale or new at start: at once if that is quick, so
/// that a new store is mirrored from its first request, and otherwise in the background.
pub fn resync_stale_replicas(server: &Arc<Server>) {
    const QUICK_BYTES: u64 = 64 << 20;
    let stats = server.store.stats();
    let is_quick = stats.capacity_bytes - stats.free_bytes + stats.history_bytes <= QUICK_BYTES;
    for (name, _) in stats.replicas.into_iter().filter(|(_, health)| *health == Health::Failed) {
        let server = server.clone();
        let resync = move || {
            tracing::warn!(replica = name, "a replica is stale or new; bringing it up to date");
            match run(
                &server,
                &Command::MirrorSync { image: name.clone().into() },
                &Cancel::default(),
            ) {
                Ok(_) => tracing::info!(replica = name, "the replica is current"),
                Err(error) => tracing::error!(replica = name, %error, "the replica is still stale"),
            }
        };
        if is_quick { resync() } else { drop(tokio::task::spawn_blocking(resync)) }
    }
}
