//! Group commit: makes every change so far durable, with one barrier that all who wait for it
//! share.
//!
//! 1. Under the main lock, give each dirty page a block, and take the log records so far as one
//!    batch. A batch ends between two steps, so recovery yields a prefix of the steps.
//! 2. Write the file data, or carry it in the log group if there is little. The blocks are newly
//!    allocated, so a crash here harms nothing.
//! 3. Write the group, and issue one barrier. After a crash, recovery keeps the group only if it
//!    and all its data reached the disk.
//!
//! Invariants: only one commit runs at a time, since it holds the lock on the log.

use crate::base::error::{Error, Result};
use crate::base::units::ChangeSeq;
use crate::engine::batch::{self, CommitBatch};
use crate::engine::limits::Backlog;
use crate::engine::shared::Engine;
use crate::engine::state::State;
use crate::engine::{checkpoint, placement};
use crate::format::log::Log;
use std::{sync::atomic::Ordering::Relaxed, time::Instant};

/// Returns once the changes up to `seq` are durable. It commits, unless another thread's commit
/// covers them.
pub(crate) fn sync(engine: &Engine, seq: ChangeSeq) -> Result<()> {
    commit_if(engine, |_| !engine.is_durable(seq))
}

/// Commits, if that is sure to be small and the last small commits were quick. A failure turns the
/// store read-only, and is left for [`sync`] to report.
pub(crate) fn sync_if_quick(engine: &Engine) {
    const QUICK_MICROS: u64 = 500;
    // The barrier would also wait for all that a checkpoint has written.
    if engine.small_commit_micros.load(Relaxed) < QUICK_MICROS
        && !engine.maps.is_locked()
        && let Some(mut log) = engine.log.try_lock()
        && engine.peek(batch::is_small)
    {
        let _ = commit(engine, &mut log);
    }
}

/// Commits for a step that is waiting for one, unless another thread has just done so.
pub(crate) fn catch_up(engine: &Engine) -> Result<()> {
    commit_if(engine, |state| state.needs_commit(Backlog::Due) || !state.has_reserved_number())
}

/// Records in the log that its last group is durable, so that damage to it would be noticed.
pub(crate) fn seal(engine: &Engine) -> Result<()> {
    let mut log = engine.log.lock();
    engine.ensure_writable()?;
    engine.or_read_only(log.seal(&engine.volume).map_err(Error::from))
}

/// Waits for any running commit to end, and then commits if `wanted` still says so. If the log has
/// no room for the batch, it checkpoints instead.
fn commit_if(engine: &Engine, wanted: impl Fn(&State) -> bool) -> Result<()> {
    let mut log = engine.log.lock();
    if !engine.peek(&wanted) {
        return Ok(());
    }
    if commit(engine, &mut log)? {
        return Ok(());
    }
    drop(log);
    checkpoint::run_if(engine, wanted)
}

/// Commits, or returns false if the log has no room for the batch.
fn commit(engine: &Engine, log: &mut Log) -> Result<bool> {
    let mut state = engine.or_read_only(placement::place_all(engine))?;
    if !batch::fits(&state, log) {
        return Ok(false);
    }
    let started = batch::is_small(&state).then(Instant::now);
    let batch = CommitBatch::take(&mut state, true);
    let used = log.head.position.0 - state.pending.log_tail.0;
    let is_half_full = used >= u64::from(state.pool.geometry().log_blocks) / 2;
    engine.signals.checkpoint.raise(is_half_full || state.needs_checkpoint(Backlog::Due));
    drop(state);
    engine.or_read_only(batch.log(engine, log))?;
    if let Some(took) = started.map(|started| started.elapsed().as_micros() as u64) {
        let average = match engine.small_commit_micros.load(Relaxed) {
            u64::MAX => took,
            before => (3 * before + took) / 4,
        };
        engine.small_commit_micros.store(average, Relaxed);
    }
    Ok(true)
}
