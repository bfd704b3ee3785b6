//! Which objects are held, and what work that leaves for the reclaimer and the collector.
//!
//! A [`Hold`] keeps an object alive even if it has no edges, as an open file outlives its last name
//! in POSIX. Dropping the last hold can thus make garbage. That is why this table also has the
//! reclaimer's place in its queue, and the flag that asks for a pass of the collector.
//!
//! Invariants:
//!
//! - An object is in the table exactly while a [`Hold`] on it exists. The exception is the index of
//!   exports, which is always held.
//! - The table has a lock of its own, which is taken last, so a hold can be dropped anywhere.

use crate::base::signal::Signals;
use crate::base::units::ObjectId;
use foldhash::HashMap;
use parking_lot::Mutex;
use std::collections::hash_map::Entry;
use std::ops::Range;
use std::sync::Arc;

/// What is known of one held object.
struct Held {
    /// How many [`Hold`]s it has.
    count: usize,
    is_index: bool,
    /// Whether its last edge is gone, and the reclaimer is waiting for its last hold to go too.
    is_awaited: bool,
}

/// Counts the times that the reclaim queue has been set aside.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Round(u64);

/// What the lock of [`Holds`] guards.
#[derive(Default)]
struct Table {
    held: HashMap<ObjectId, Held>,
    /// Where the reclaimer should resume in its queue, which is sorted by object. Nothing before
    /// this is ready to be freed. `None` if nothing is ready at all.
    next: Option<ObjectId>,
    /// The latest round in which the queue was set aside for lack of room.
    set_aside: Round,
    /// The latest round whose search found nothing that would give space back.
    searched: Round,
    /// Whether an index has lost an edge or a holder since the last pass began.
    pass_needed: bool,
    /// How many times an index has lost an edge or a holder since the store was opened.
    losses: u64,
}

/// The table of holds, which the store and every [`Hold`] share.
pub(crate) struct Holds {
    table: Mutex<Table>,
    signals: Arc<Signals>,
}

impl Holds {
    /// A table in which only the index of exports is held. It asks for a pass of the collector,
    /// since a restart drops all holds and so may leave garbage.
    pub(crate) fn new(signals: Arc<Signals>) -> Arc<Self> {
        let exports = Held { count: 1, is_index: true, is_awaited: false };
        let held = [(ObjectId::EXPORTS, exports)].into_iter().collect();
        Arc::new(Self {
            table: Mutex::new(Table { held, pass_needed: true, ..Table::default() }),
            signals,
        })
    }

    /// Adds a hold, without checking that the object is alive. `is_index` matters only for the
    /// object's first hold.
    pub(crate) fn acquire(self: &Arc<Self>, object: ObjectId, is_index: bool) -> Hold {
        let mut table = self.table.lock();
        table.held.entry(object).or_insert(Held { count: 0, is_index, is_awaited: false }).count +=
            1;
        Hold { object, holds: self.clone() }
    }

    pub(crate) fn is_held(&self, object: ObjectId) -> bool {
        self.table.lock().held.contains_key(&object)
    }

    pub(crate) fn held_indices(&self) -> Vec<ObjectId> {
        let table = self.table.lock();
        table.held.iter().filter(|(_, held)| held.is_index).map(|(&object, _)| object).collect()
    }

    /// Says whether an object that has no edges is held. If it is, dropping its last hold will wake
    /// the reclaimer.
    pub(crate) fn await_release(&self, object: ObjectId) -> bool {
        self.table.lock().held.get_mut(&object).map(|held| held.is_awaited = true).is_some()
    }

    /// Like [`Self::await_release`], for any one held object in `range`.
    pub(crate) fn await_any(&self, range: Range<ObjectId>) -> bool {
        let mut table = self.table.lock();
        let held = table.held.iter_mut().find(|(object, _)| range.contains(object));
        held.map(|(_, held)| held.is_awaited = true).is_some()
    }

    /// Wakes the reclaimer, and makes it look at its queue from `object` on, or from earlier.
    pub(crate) fn revisit(&self, object: ObjectId) {
        let mut table = self.table.lock();
        table.next = Some(table.next.map_or(object, |next| next.min(object)));
        drop(table);
        self.signals.reclaim.raise(false);
    }

    /// Takes the place in the queue at which the reclaimer should resume, if it has work.
    pub(crate) fn take_work(&self) -> Option<ObjectId> {
        self.table.lock().next.take()
    }

    pub(crate) fn has_work(&self) -> bool {
        self.table.lock().next.is_some()
    }

    /// Stops working through the queue in order, because there is no room to free its next object.
    /// The reclaimer is to search the whole queue instead, for work that gives space back.
    pub(crate) fn set_work_aside(&self) {
        let mut table = self.table.lock();
        table.next = None;
        table.set_aside.0 += 1;
    }

    /// The round for which such a search is due, if any. It stays due, for every thread, until one
    /// of them passes it to [`Self::found_nothing`].
    pub(crate) fn search_due(&self) -> Option<Round> {
        let table = self.table.lock();
        (table.set_aside > table.searched).then_some(table.set_aside)
    }

    /// Notes that the search for `round` found nothing that gives space back.
    pub(crate) fn found_nothing(&self, round: Round) {
        let mut table = self.table.lock();
        debug_assert!(round <= table.set_aside, "a search ended that was never due");
        table.searched = table.searched.max(round);
    }

    /// Whether a pass of the collector might find garbage.
    pub(crate) fn pass_needed(&self) -> bool {
        self.table.lock().pass_needed
    }

    /// Call this with true when an index loses an edge, and with false when a pass begins.
    pub(crate) fn set_pass_needed(&self, needed: bool) {
        let mut table = self.table.lock();
        table.pass_needed = needed;
        table.losses += u64::from(needed);
    }

    /// A count that grows whenever an index loses an edge or a holder.
    pub(crate) fn losses(&self) -> u64 {
        self.table.lock().losses
    }
}

/// Keeps one object alive until this is dropped, even if the object loses its last edge.
pub struct Hold {
    object: ObjectId,
    holds: Arc<Holds>,
}

impl Hold {
    /// The object that is held.
    pub fn object(&self) -> ObjectId {
        self.object
    }
}

impl Clone for Hold {
    fn clone(&self) -> Self {
        // The object is held already, so the table knows whether it is an index.
        self.holds.acquire(self.object, false)
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let mut table = self.holds.table.lock();
        debug_assert!(table.held.contains_key(&self.object), "a hold was not counted");
        let Entry::Occupied(mut entry) = table.held.entry(self.object) else { return };
        entry.get_mut().count -= 1;
        if entry.get().count == 0 {
            let held = entry.remove();
            let is_loss = held.is_index && self.object != ObjectId::ROOT;
            table.pass_needed |= is_loss;
            table.losses += u64::from(is_loss);
            drop(table);
            if held.is_awaited {
                // An inherited object holds up the top of its fork, whose number may be lower.
                self.holds.revisit(self.object.min(ObjectId::FORKED));
            }
        }
    }
}
