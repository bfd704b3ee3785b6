//! Applying the log to the state in memory, when a store is opened.
//!
//! A group that passes its checksums can still come from a damaged or forged image, so each record
//! is checked to be in range before it is used.

use crate::base::block::{BLOCK_SIZE, Page};
use crate::base::error::{Damage, Result};
use crate::base::units::Run;
use crate::engine::state::State;
use crate::format::log::{LogGroup, LogRecord};
use crate::format::node::RECORD_BYTES_MAX;

/// Makes the changes of one group of the log in memory. The caller must have turned on
/// `State::read_nodes_in_place`, because a replay cannot be rolled back and tried again.
pub(crate) fn apply(state: &mut State, group: &LogGroup) -> Result<()> {
    const OUT_OF_RANGE: Damage = Damage::Malformed("a log record is out of range");
    let geometry = state.pool.geometry();
    for record in group.records()? {
        match record {
            // As in a node from the disk, the key must also fit beside a pointer in a branch.
            LogRecord::Put { key, value }
                if key.len() + value.len().max(32) <= RECORD_BYTES_MAX =>
            {
                state.tree.set(key, Some(value), |_| ())?;
            }
            LogRecord::Delete { key } => state.tree.set(key, None, |_| ())?,
            LogRecord::Intend(intention) if geometry.locate(intention.run).is_some() => {
                state.pending.uncheckpointed.intentions.push(intention);
            }
            LogRecord::Carry { block, data }
                if data.len() == BLOCK_SIZE && geometry.locate(Run::single(block)).is_some() =>
            {
                let page = Page::holding(data);
                state.cache.pin(block, page.clone());
                state.pending.uncheckpointed.carried.push((block, page));
            }
            _ => return Err(OUT_OF_RANGE.into()),
        }
    }
    state.tree.tidy();
    state.totals = group.totals;
    Ok(())
}
