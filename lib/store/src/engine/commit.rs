//! Group commit: makes every change so far durable with one barrier.
//!
//! 1. Under the state lock, give each dirty page a block and cut off the records so far. A cut is
//!    always whole, so recovery yields a prefix of the operations.
//! 2. Write the data, or carry it in the group if there is little. A crash leaves it in free blocks.
//! 3. Write the group, then one barrier. After a crash, recovery keeps the group only if it and all
//!    its data arrived.

use crate::base::error::{Error, Result};
use crate::base::units::ChangeSeq;
use crate::engine::batch::{self, CommitBatch};
use crate::engine::shared::Engine;
use crate::engine::state::State;
use crate::engine::{checkpoint, placement};

pub(crate) fn sync(engine: &Engine, seq: ChangeSeq) -> Result<()> {
    commit_if(engine, |_| !engine.is_durable(seq))
}

/// Commits on behalf of a writer that has been held back, unless someone else just has.
pub(crate) fn catch_up(engine: &Engine) -> Result<()> {
    commit_if(engine, |state| state.needs_commit(1) || !state.has_reserved_number())
}

/// Records in the log that its last group is durable, so that damage to it would be noticed.
pub(crate) fn seal(engine: &Engine) -> Result<()> {
    let mut log = engine.log.lock();
    engine.ensure_writable()?;
    engine.or_read_only(log.seal(&engine.volume).map_err(Error::from))
}

fn commit_if(engine: &Engine, wanted: impl Fn(&State) -> bool) -> Result<()> {
    let mut log = engine.log.lock();
    if !wanted(&engine.state()) {
        return Ok(());
    }
    let mut state = engine.or_read_only(placement::place_all(engine))?;
    if !batch::fits(&state, &log) {
        drop((state, log));
        return checkpoint::run_if(engine, wanted);
    }
    let batch = CommitBatch::take(&mut state, true);
    let used = log.head.position.0 - state.pending.log_tail.0;
    let crowded = used >= u64::from(state.pool.geometry().log_blocks) / 2;
    engine.signals.checkpoint.raise(crowded || state.needs_checkpoint(1));
    drop(state);
    engine.or_read_only(batch.log(engine, &mut log))
}
