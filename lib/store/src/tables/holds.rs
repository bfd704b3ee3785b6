//! Which objects clients hold, and where the reclaimer should look next.
//!
//! This has a lock of its own, taken last, so that a hold can be dropped anywhere.

use crate::base::signal::Signals;
use crate::base::units::ObjectId;
use foldhash::HashMap;
use parking_lot::Mutex;
use std::{collections::hash_map::Entry, sync::Arc};

struct Held {
    count: usize,
    is_index: bool,
    /// Its last edge is gone, so the reclaimer is waiting for it.
    orphan: bool,
}

/// Counts the times that the reclaim queue has been set aside.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Round(u64);

#[derive(Default)]
struct Table {
    held: HashMap<ObjectId, Held>,
    /// Nothing in the reclaim queue before this is ready. `None` if nothing is at all.
    next: Option<ObjectId>,
    /// The last time that the queue was set aside for lack of room.
    set_aside: Round,
    /// The last of those times since which a search has found nothing that gives space back.
    searched: Round,
    /// Whether an index has lost an edge or a holder since the last pass began.
    pass_needed: bool,
    /// How many times that has happened.
    losses: u64,
}

pub(crate) struct Holds {
    table: Mutex<Table>,
    signals: Arc<Signals>,
}

impl Holds {
    pub(crate) fn new(signals: Arc<Signals>) -> Arc<Self> {
        let exports = Held { count: 1, is_index: true, orphan: false };
        let held = [(ObjectId::EXPORTS, exports)].into_iter().collect();
        Arc::new(Self {
            table: Mutex::new(Table { held, pass_needed: true, ..Table::default() }),
            signals,
        })
    }

    pub(crate) fn acquire(self: &Arc<Self>, object: ObjectId, is_index: bool) -> Hold {
        let mut table = self.table.lock();
        table.held.entry(object).or_insert(Held { count: 0, is_index, orphan: false }).count += 1;
        Hold { object, holds: self.clone() }
    }

    pub(crate) fn is_held(&self, object: ObjectId) -> bool {
        self.table.lock().held.contains_key(&object)
    }

    pub(crate) fn held_indices(&self) -> Vec<ObjectId> {
        let table = self.table.lock();
        table.held.iter().filter(|(_, held)| held.is_index).map(|(&object, _)| object).collect()
    }

    /// Says whether an object without edges is held, and if so has its release wake the reclaimer.
    pub(crate) fn await_release(&self, object: ObjectId) -> bool {
        self.table.lock().held.get_mut(&object).map(|held| held.orphan = true).is_some()
    }

    /// Has the reclaimer look at its queue from `object` on.
    pub(crate) fn revisit(&self, object: ObjectId) {
        let mut table = self.table.lock();
        table.next = Some(table.next.map_or(object, |next| next.min(object)));
        drop(table);
        self.signals.reclaim.raise(false);
    }

    pub(crate) fn take_work(&self) -> Option<ObjectId> {
        self.table.lock().next.take()
    }

    pub(crate) fn has_work(&self) -> bool {
        self.table.lock().next.is_some()
    }

    /// Gives up on the queue's order, which there is no room to follow, and makes a search due.
    pub(crate) fn set_work_aside(&self) {
        let mut table = self.table.lock();
        table.next = None;
        table.set_aside.0 += 1;
    }

    /// A search stays due, for every thread, until one has found nothing.
    pub(crate) fn search_due(&self) -> Option<Round> {
        let table = self.table.lock();
        (table.set_aside > table.searched).then_some(table.set_aside)
    }

    pub(crate) fn found_nothing(&self, round: Round) {
        let mut table = self.table.lock();
        table.searched = table.searched.max(round);
    }

    pub(crate) fn pass_needed(&self) -> bool {
        self.table.lock().pass_needed
    }

    pub(crate) fn set_pass_needed(&self, needed: bool) {
        let mut table = self.table.lock();
        table.pass_needed = needed;
        table.losses += u64::from(needed);
    }

    pub(crate) fn losses(&self) -> u64 {
        self.table.lock().losses
    }
}

/// Keeps one object alive.
pub struct Hold {
    object: ObjectId,
    holds: Arc<Holds>,
}

impl Hold {
    pub fn object(&self) -> ObjectId {
        self.object
    }
}

impl Clone for Hold {
    fn clone(&self) -> Self {
        self.holds.acquire(self.object, false)
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let mut table = self.holds.table.lock();
        let Entry::Occupied(mut entry) = table.held.entry(self.object) else { return };
        entry.get_mut().count -= 1;
        if entry.get().count == 0 {
            let held = entry.remove();
            let is_loss = held.is_index && self.object != ObjectId::ROOT;
            table.pass_needed |= is_loss;
            table.losses += u64::from(is_loss);
            drop(table);
            if held.orphan {
                self.holds.revisit(self.object);
            }
        }
    }
}
