//! Giving blocks to dirty pages, and recording them in extents.
//!
//! A write only puts pages in the cache. They get their blocks here, as late as possible and
//! usually at the commit. By then more of the file is known, so it can be laid out contiguously.
//!
//! Invariants: placing does not run out of space, because `space` counted the pages and their
//! extents when the writes were accepted. It is not part of any step, and is never rolled back.

use crate::base::error::{Error, Refusal, Result};
use crate::base::units::{ObjectId, PageNo};
use crate::base::would_block::WaitFor;
use crate::engine::cache::DirtyPage;
use crate::engine::fetch;
use crate::engine::shared::{Engine, StateGuard};
use crate::engine::state::State;
use crate::format::extent::{EXTENT_BLOCKS_MAX, Extent, Ownership};
use crate::format::log::LogRecord;

/// About how many pages are placed before other threads get the main lock.
const PAGES_PER_HOLD: usize = 256;

/// Gives every dirty page a block. Returns with the main lock held, so that the caller can take a
/// commit batch before another page becomes dirty.
pub(crate) fn place_all(engine: &Engine) -> Result<StateGuard<'_>> {
    let mut state = place(engine, None)?;
    state.cache.dirty_stretches = 0;
    Ok(state)
}

/// Gives blocks to the dirty pages of one file, or of all files if `file` is `None`. It releases
/// the main lock to read any catalog node that it lacks, and returns with the lock held.
pub(crate) fn place(engine: &Engine, file: Option<ObjectId>) -> Result<StateGuard<'_>> {
    // Others get the lock between the first extents. The rest are placed in one hold, since a writer
    // could otherwise keep this from ever finishing.
    let mut pauses = None;
    loop {
        let mut state = engine.state();
        let pauses = pauses.get_or_insert(state.cache.dirty.len() / PAGES_PER_HOLD);
        let pause_at = state.cache.dirty.len().saturating_sub(PAGES_PER_HOLD);
        if state.read_only && file.is_none() {
            return Err(Refusal::ReadOnly.into());
        }
        let mut placed = Ok(true);
        while matches!(placed, Ok(true)) && (*pauses == 0 || state.cache.dirty.len() > pause_at) {
            placed = place_next(&mut state, file);
        }
        match placed {
            Ok(true) => {
                *pauses -= 1;
                drop(state);
                engine.locked.let_waiters_in();
            }
            Err(Error::Stalled(mut blocked)) => {
                blocked.checkpoints = state.events.checkpoints;
                drop(state);
                debug_assert!(matches!(blocked.need, WaitFor::Node(_)), "placing needs only nodes");
                fetch::read(engine, &blocked)?;
            }
            other => return other.map(|_| state),
        }
    }
}

/// Gives blocks to the dirty pages of one file, without waiting. Returns `None` if it could not
/// finish, as when it needs a node that is not cached.
pub(crate) fn place_if_ready(engine: &Engine, file: ObjectId) -> Option<()> {
    while place_next(&mut engine.state(), Some(file)).ok()? {}
    Some(())
}

/// Makes one extent from the first stretch of consecutive dirty pages, next to the block of the
/// page before if possible. Returns false if no page was dirty.
fn place_next(state: &mut State, file: Option<ObjectId>) -> Result<bool> {
    let dirty = state.cache.dirty.range((file.unwrap_or_default(), PageNo(0))..);
    let Some((&(object, first), &DirtyPage { latest_instant, .. })) =
        dirty.clone().next().filter(|((object, _), _)| file.is_none_or(|file| file == *object))
    else {
        return Ok(false);
    };
    let stretch = (first.0..).zip(dirty).take(EXTENT_BLOCKS_MAX as usize);
    let len = stretch
        .take_while(|(number, (key, page))| {
            (**key, page.latest_instant) == ((object, PageNo(*number)), latest_instant)
        })
        .count() as u32;
    let mut goal = None;
    if let Some(previous) = first.0.checked_sub(1) {
        let key = Extent::key_for(object, PageNo(previous));
        let record = state.tree.search().get(&key)?.map(|value| Extent::from_record(&key, value));
        goal = record.transpose()?.flatten().map(|(_, extent)| extent.run().end());
    }
    let run = state.pool.allocate_data(goal, len).ok_or(Refusal::NoSpace)?;
    let pages =
        || state.cache.dirty.range((object, first)..).map(|(_, page)| page).take(run.len as usize);
    let birth = pages().map(|page| page.birth).max().unwrap_or_default();
    let sums = pages().map(|page| page.sum).collect();
    let extent =
        Extent { first, start: run.start, birth, ownership: Ownership::Own, sums, unit: None };
    let (key, value) = (extent.key(object), extent.value());
    state.tree.set(&key, Some(&value), |_| ()).inspect_err(|_| state.pool.release(run))?;
    LogRecord::Put { key: &key, value: &value }.encode(&mut state.pending.uncommitted.records);
    state.pending.intend(extent.claim(object, None));
    let keys = (object, first)..(object, PageNo(extent.pages().end));
    let placed = Vec::from_iter(state.cache.dirty.extract_if(keys, |_, _| true));
    for ((_, dirty), block) in placed.into_iter().zip(run.blocks()) {
        state.write_block(block, dirty.page);
    }
    Ok(true)
}
