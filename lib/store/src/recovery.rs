//! Restart: replay the log over the last checkpoint, then checkpoint under a new epoch.
//!
//! Nothing is written until the replay has succeeded, and a crash during the final checkpoint
//! leaves the log as it was.

use crate::{
    BLOCK_SIZE, BlockNo, CylinderNo, Damage, LogPosition, ObjectId, Options, Page, Result, Store,
    catalog::RECORD_BYTES_MAX,
    checkpoint::{self, Logging},
    cylinder::Atlas,
    log::{Group, Record},
    space,
    state::State,
    superblock::Superblock,
    volume::{Caching, Thoroughness, Volume},
};
use std::{collections::BTreeSet, sync::Arc};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OnLogDamage {
    Refuse,
    /// Keep what comes before it.
    Truncate,
}

/// A store that has been read but not written.
pub struct Loaded {
    pub store: Store,
    /// Cylinders whose maps are known to need rebuilding.
    pub lost_maps: Vec<CylinderNo>,
    /// The data of replayed groups whose barriers are not known to have completed.
    doubtful: Vec<(BlockNo, Page)>,
}

impl Loaded {
    pub fn new(volume: Arc<Volume>, superblock: Superblock, options: Options) -> Self {
        let (atlas, lost_maps) = Atlas::load(volume.clone(), &superblock);
        Self {
            store: Store::assemble(volume, superblock, atlas, options),
            lost_maps,
            doubtful: Vec::new(),
        }
    }

    /// Applies the log in memory. Returns where it was damaged, if that was tolerated.
    pub fn replay(&mut self, on_damage: OnLogDamage) -> Result<Option<LogPosition>> {
        let store = &self.store;
        let mut log = store.log.lock();
        let last_barrier = log.last_barrier(&store.volume);
        while let Some(group) = log.read(&store.volume) {
            if group.next.position > last_barrier {
                let Some(data) = arrived_data(&store.volume, &group)? else { break };
                self.doubtful.extend(data);
            }
            let mut state = store.state.lock();
            state.tree.source = Some((store.volume.clone(), state.nodes_max() / 2));
            let applied = apply(&mut state, &group);
            state.tree.source = None;
            applied?;
            log.head = group.next;
        }
        let damaged = (log.head.position < last_barrier).then_some(log.head.position);
        match damaged {
            Some(position) if on_damage == OnLogDamage::Refuse => Err(Damage::Log(position).into()),
            _ => Ok(damaged),
        }
    }

    /// Makes the replayed store writable.
    pub fn start(mut self) -> Result<Store> {
        let store = self.store;
        // What was read may be only in the host's cache, which forgets a write whose barrier failed.
        store.volume.allow_healing();
        store.volume.write_scattered(&mut self.doubtful, Caching::Host)?;
        level_replicas(&store);
        store.volume.barrier()?;
        // A crash may have left older superblocks that name blocks which are about to be reused.
        store.superblock.lock().publish(&store.volume)?;

        let mut atlas = store.atlas.lock();
        if !self.lost_maps.is_empty() {
            tracing::warn!("the cylinder table is damaged; rebuilding it from the catalog");
            atlas.rebuild(&self.lost_maps)?;
        }
        claim_logged_blocks(&store, &mut atlas)?;
        space::stock(&store, &mut atlas, 0)?;
        let mut log = store.log.lock();
        log.head.epoch = log.head.epoch.wrapping_add(1);
        drop(log);
        checkpoint::run_holding(&store, &mut atlas, Logging::Never)?;
        drop(atlas);
        crate::draft::drive(&store)?;
        crate::history::calendar::resume(&store)?;
        store.holds.revisit(ObjectId::ROOT);
        store.signals.history.raise(false);
        Ok(store)
    }
}

/// The data that a group wrote outside the log, if all of it arrived.
fn arrived_data(volume: &Volume, group: &Group) -> Result<Option<Vec<(BlockNo, Page)>>> {
    let records = group.records()?;
    let mut data = Vec::new();
    if !records.iter().any(|record| matches!(record, Record::Carry { .. })) {
        for record in &records {
            if let Record::Intend(intention) = record
                && intention.brings_data()
            {
                let pages =
                    volume.read(intention.run.start, &intention.sums, Thoroughness::FirstGood);
                data.extend(intention.run.blocks().zip(pages));
            }
        }
    }
    Ok(data.into_iter().map(|(block, page)| Some((block, page?))).collect())
}

fn apply(state: &mut State, group: &Group) -> Result<()> {
    const OUT_OF_RANGE: Damage = Damage::Malformed("a log record is out of range");
    let geometry = state.pool.geometry;
    for record in group.records()? {
        match record {
            Record::Put { key, value } if key.len() + value.len().max(32) <= RECORD_BYTES_MAX => {
                state.tree.set(key, Some(value), |_| ())?;
            }
            Record::Delete { key } => state.tree.set(key, None, |_| ())?,
            Record::Intend(intention) if geometry.locate(intention.run).is_some() => {
                state.unsettled.intentions.push(intention);
            }
            Record::Carry { block, data }
                if data.len() == BLOCK_SIZE
                    && geometry.locate(crate::Run::single(block)).is_some() =>
            {
                let page = Page::holding(data);
                state.pin(block, page.clone());
                state.unsettled.carried.push((block, page));
            }
            _ => return Err(OUT_OF_RANGE.into()),
        }
    }
    state.tree.tidy();
    state.totals = group.totals;
    Ok(())
}

/// Copies the data of replayed groups to any replica that it had not reached.
fn level_replicas(store: &Store) {
    if store.volume.current().len() > 1 {
        let state = store.state.lock();
        let carried: BTreeSet<BlockNo> = state.unsettled.carried.iter().map(|(b, _)| *b).collect();
        for intention in state.unsettled.intentions.iter().filter(|i| i.brings_data()) {
            if !carried.contains(&intention.run.start) {
                store.volume.read(intention.run.start, &intention.sums, Thoroughness::AllCopies);
            }
        }
    }
}

/// Takes the blocks that the log allocated out of the pool's reach.
fn claim_logged_blocks(store: &Store, atlas: &mut Atlas) -> Result<()> {
    let state = store.state.lock();
    let claims = state.unsettled.intentions.iter().filter(|intention| intention.brings_data());
    let runs: Vec<_> = claims.map(|intention| intention.run).collect();
    drop(state);
    for run in runs {
        let Some((cylinder, _)) = atlas.geometry.locate(run) else { continue };
        if !store.state.lock().pool.contains(cylinder) {
            space::grant(store, atlas, cylinder)?;
            let taken = atlas.bitmap(cylinder)?;
            store.state.lock().pool.admit(cylinder, taken);
        }
        store.state.lock().pool.claim(run);
    }
    Ok(())
}
