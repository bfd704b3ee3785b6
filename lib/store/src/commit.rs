//! Group commit: makes every change so far durable with one barrier.
//!
//! 1. Under the state lock, give each dirty page a block and cut off the records so far. A cut is
//!    always whole, so recovery yields a prefix of the operations.
//! 2. Write the data, or carry it in the group if there is little. A crash leaves it in free blocks.
//! 3. Write the group, then one barrier. After a crash, recovery keeps the group only if it and all
//!    its data arrived.

use crate::{
    BlockNo, Error, ObjectId, Page, PageNo, Refusal, Result, Store, Ticket,
    cache::DirtyPage,
    catalog::{EXTENT_BLOCKS_MAX, Extent, Holding},
    checkpoint,
    log::{Log, Record},
    sabotage::Sabotage,
    state::{State, Uncommitted},
    superblock::Totals,
    volume::Caching,
};
use parking_lot::MutexGuard;

/// Up to this many blocks ride in the log, whose blocks the host can sync without a journal commit.
const CARRIED_BLOCKS_MAX: usize = 32;
/// More than the bytes that one carried block adds to a group.
const CARRY_BYTES: usize = crate::BLOCK_SIZE + 16;
/// How many object numbers each commit reserves.
const NUMBERS_RESERVED: u64 = 1 << 16;

/// Every change up to one moment.
pub struct Cut {
    pub totals: Totals,
    pub ticket: Ticket,
    records: Vec<u8>,
    /// The data that must be written to its blocks.
    blocks: Vec<(BlockNo, Page)>,
}

pub fn sync(store: &Store, ticket: Ticket) -> Result<()> {
    commit_if(store, |_| !store.is_durable(ticket))
}

/// Commits on behalf of a writer that has been held back, unless someone else just has.
pub fn relieve(store: &Store) -> Result<()> {
    commit_if(store, |state| {
        state.needs_commit(1) || state.totals.next_number >= state.numbers_reserved
    })
}

/// Records in the log that its last group is durable, so that damage to it would be noticed.
pub fn seal(store: &Store) -> Result<()> {
    let mut log = store.log.lock();
    store.ensure_writable()?;
    store.vital(log.seal(&store.volume).map_err(Error::from))
}

fn commit_if(store: &Store, wanted: impl Fn(&State) -> bool) -> Result<()> {
    let mut log = store.log.lock();
    if !wanted(&store.state.lock()) {
        return Ok(());
    }
    let mut state = store.vital(place_all(store))?;
    if !fits(&state, &log) {
        drop((state, log));
        return checkpoint::run_if(store, wanted);
    }
    let cut = Cut::take(&mut state, true);
    let used = log.head.position.0 - state.log_tail.0;
    let crowded = used >= u64::from(state.pool.geometry.log_blocks) / 2;
    store.signals.checkpoint.raise(crowded || state.needs_checkpoint(1));
    drop(state);
    store.vital(cut.log(store, &mut log))
}

/// Whether the log has room for everything uncommitted.
pub fn fits(state: &State, log: &Log) -> bool {
    let Uncommitted { records, blocks } = &state.uncommitted;
    let carried = if blocks.len() <= CARRIED_BLOCKS_MAX { blocks.len() } else { 0 };
    log.has_room(state.log_tail, records.len() + carried * CARRY_BYTES)
}

impl Cut {
    /// Takes everything uncommitted. No page may be dirty.
    pub fn take(state: &mut State, may_carry: bool) -> Self {
        let Uncommitted { mut records, mut blocks } = std::mem::take(&mut state.uncommitted);
        if may_carry && blocks.len() <= CARRIED_BLOCKS_MAX {
            for (block, page) in &blocks {
                Record::Carry { block: *block, data: page }.encode(&mut records);
            }
            state.unsettled.carried.append(&mut blocks);
        }
        let next_number = ObjectId(state.totals.next_number.0.saturating_add(NUMBERS_RESERVED));
        Self {
            totals: Totals { next_number, ..state.totals },
            ticket: state.latest,
            records,
            blocks,
        }
    }

    pub fn write_data(&mut self, store: &Store) -> Result<()> {
        store.volume.write_scattered(&mut self.blocks, Caching::None)?;
        store.state.lock().unpin(&std::mem::take(&mut self.blocks));
        Ok(())
    }

    /// Makes the cut durable through the log.
    pub fn log(mut self, store: &Store, log: &mut Log) -> Result<()> {
        store.volume.write_scattered(&mut self.blocks, Caching::None)?;
        log.append(&store.volume, self.totals, &self.records)?;
        if !Sabotage::NoCommitBarrier.is_on() {
            store.volume.barrier()?;
        }
        // A replica that missed this group must be known to be stale before the group counts.
        if store.volume.membership_changed() {
            store.superblock.lock().publish(&store.volume)?;
        }
        store.state.lock().unpin(&self.blocks);
        self.acknowledge(store);
        Ok(())
    }

    pub fn acknowledge(&self, store: &Store) {
        let mut state = store.state.lock();
        state.numbers_reserved = state.numbers_reserved.max(self.totals.next_number);
        state.events.commits += 1;
        store.set_durable(self.ticket);
    }
}

/// Gives every dirty page a block, and returns with the lock held, so that none is dirtied again.
pub fn place_all(store: &Store) -> Result<MutexGuard<'_, State>> {
    let mut state = place(store, None)?;
    state.dirty_stretches = 0;
    Ok(state)
}

/// Gives blocks to the dirty pages of one file, or of all.
pub fn place(store: &Store, file: Option<ObjectId>) -> Result<MutexGuard<'_, State>> {
    loop {
        let mut state = store.state.lock();
        if state.read_only && file.is_none() {
            return Err(Refusal::ReadOnly.into());
        }
        let mut placed = Ok(true);
        while matches!(placed, Ok(true)) {
            placed = place_next(&mut state, file);
        }
        match placed {
            Err(Error::Stalled(mut stall)) => {
                stall.checkpoints = state.events.checkpoints;
                drop(state);
                stall.resolve(store)?;
            }
            other => return other.map(|_| state),
        }
    }
}

/// Places the first stretch of dirty pages, next to the page before it if possible.
pub fn place_next(state: &mut State, file: Option<ObjectId>) -> Result<bool> {
    let dirty = state.data.dirty.range((file.unwrap_or_default(), PageNo(0))..);
    let Some((&(object, first), &DirtyPage { era, .. })) =
        dirty.clone().next().filter(|((object, _), _)| file.is_none_or(|file| file == *object))
    else {
        return Ok(false);
    };
    let stretch = (first.0..).zip(dirty).take(EXTENT_BLOCKS_MAX as usize);
    let len = stretch
        .take_while(|(number, (key, page))| (**key, page.era) == ((object, PageNo(*number)), era))
        .count() as u32;
    let mut goal = None;
    if let Some(previous) = first.0.checked_sub(1) {
        let key = Extent::key_for(object, PageNo(previous));
        let record = state.tree.get(&key)?.map(|value| Extent::from_record(&key, value));
        goal = record.transpose()?.flatten().map(|(_, extent)| extent.run().end());
    }
    let run = state.pool.allocate_data(goal, len).ok_or(Refusal::NoSpace)?;
    let pages =
        || state.data.dirty.range((object, first)..).map(|(_, page)| page).take(run.len as usize);
    let birth = pages().map(|page| page.birth).max().unwrap_or_default();
    let sums = pages().map(|page| page.sum).collect();
    let extent = Extent { first, start: run.start, birth, holding: Holding::Own, sums };
    let (key, value) = (extent.key(object), extent.value());
    state.tree.set(&key, Some(&value), |_| ()).inspect_err(|_| state.pool.release(run))?;
    Record::Put { key: &key, value: &value }.encode(&mut state.uncommitted.records);
    state.intend(extent.claim(object, None));
    for (page, block) in extent.pages().zip(run.blocks()) {
        if let Some(dirty) = state.data.dirty.remove(&(object, PageNo(page))) {
            state.pin(block, dirty.page.clone());
            state.uncommitted.blocks.push((block, dirty.page));
        }
    }
    Ok(true)
}
