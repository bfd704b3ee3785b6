//! Hands over to the standby on purpose, for `granta cluster switch` or because fsd is stopping.
//!
//! 1. While still serving, end the mounts' delegations and leases. The standby then need not wait.
//! 2. Stop answering, at a moment when nothing is open that cannot be handed over.
//! 3. Make every change durable on both machines.
//! 4. Send the standby the mounts' locks, which tells it to take over.
//!
//! Invariant: until step 4, a failure leaves this server serving as before.

use super::{active::Active, wire::Beat};
use crate::{
    base::fault::{Cancel, Fault, Result, require},
    services::{locks::handover::HandedFid, pair::NO_STANDBY, server::Server},
};
use granta_wire::Errno;
use std::{
    thread,
    time::{Duration, Instant},
};

/// How long to wait for transactions and the like to end.
const OBSTACLE_PATIENCE: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(5);

/// Stops the server from answering, until this is dropped.
struct Pause<'a>(&'a Server);

impl<'a> Pause<'a> {
    fn begin(server: &'a Server) -> Self {
        server.lease().change(|terms| terms.is_paused = true);
        Self(server)
    }
}

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        self.0.lease().change(|terms| terms.is_paused = false);
    }
}

/// Hands over. If this succeeds, the server never answers again, and the process must end or restart.
pub(super) fn hand_over(active: &Active, is_forced: bool, cancel: &Cancel) -> Result<()> {
    let server = &*active.server;
    let _alone = (active.switching.try_lock())
        .ok_or(Fault::Explained(Errno::BUSY, "a switch is under way already"))?;
    active.reconcile(&active.registry.lock())?;
    ensure_current(active)?;
    let _undelegated = server.delegations().suspend();
    let _uncached = server.mounts().end_leases();
    // The checkpoint in the pause then has little to write, and the standby no log to replay.
    server.store().checkpoint()?;
    let deadline = Instant::now() + OBSTACLE_PATIENCE;
    let (pause, locks) = loop {
        let pause = Pause::begin(server);
        match survey(server)? {
            (locks, obstacles) if obstacles.is_empty() || is_forced => break (pause, locks),
            (_, obstacles) if Instant::now() > deadline => {
                let words = format!(
                    "a switch would end {}; try again later, or give --force",
                    obstacles.join(" and ")
                );
                return Err(Fault::Described(Errno::BUSY, words));
            }
            _ => drop(pause),
        }
        require(!cancel.is_set(), Errno::INTR)?;
        thread::sleep(POLL);
    };
    server.store().checkpoint()?;
    // From here on the supervisor must not record that the standby has gone.
    let registry = active.registry.lock();
    ensure_current(active)?;
    let link = active.link().ok_or(NO_STANDBY)?;
    std::mem::forget((pause, registry));
    tracing::info!("handing over to the standby");
    // If this does not arrive, the standby takes over all the same, when the heartbeats stop.
    let sending = thread::spawn({
        let link = link.clone();
        move || link.exchange(&Beat::Handover(locks))
    });
    while !sending.is_finished() && link.is_alive() {
        thread::sleep(POLL);
    }
    Ok(())
}

fn ensure_current(active: &Active) -> Result<()> {
    match active.describe() {
        Some(pair) if pair.current && pair.connected => Ok(()),
        Some(pair) => {
            let cause = pair.problem.filter(|_| !pair.connected);
            let cause = cause.unwrap_or("it is still being brought up to date".into());
            Err(Fault::Described(Errno::AGAIN, format!("the standby is not current: {cause}")))
        }
        None => Err(NO_STANDBY),
    }
}

/// The locks that can be handed over, and in words all that cannot.
fn survey(server: &Server) -> Result<(Vec<HandedFid>, Vec<String>)> {
    let locks = server.locks();
    let (handed, left_behind) = locks.lockers().export(locks.ranges(), server.mounts().names());
    let counts = [
        (
            server.store().run(granta_store::object::held_without_names)?,
            "deleted files that are open",
        ),
        (server.transactions().count(), "open transactions"),
        (left_behind + locks.claims().list().len(), "locks that cannot be handed over"),
        (server.activity().atomic_writers(), "unfinished writes to special or immutable files"),
    ];
    let obstacles = counts.into_iter().filter(|(count, _)| *count > 0);
    Ok((handed, obstacles.map(|(count, what)| format!("{what} ({count})")).collect()))
}
