//! Makes automatic history give up space sooner than the retention policy would, because the store
//! is short of it. These measures are tried in order, with a sweep after each, until enough is
//! free:
//!
//! 1. If the versions of one name take an eighth or more of automatic history, erase the oldest of
//!    their bytes. So one file that is rewritten all day does not cost everyone else their history.
//! 2. If there are more than 4,096 instants, keep one a second, and then one a minute.
//! 3. Drop the oldest instants: an eighth of them, then a quarter, a half, and all.
//!
//! Invariants: only one thread does this at a time, and nothing is freed that a snapshot, a keep, a
//! clone or a transaction needs.

use crate::base::error::Result;
use crate::base::proceed::Proceed;
use crate::base::retention;
use crate::base::units::{Instant, ObjectId};
use crate::features::history::sweep::{self, SweepAction};
use crate::features::history::thinning::{self, Sparing};
use crate::format::edge::Edge;
use crate::format::key::Field;
use crate::format::past::{NeededBy, Past};
use crate::store::handle::Store;
use foldhash::{HashMap, HashSet};
use std::collections::BTreeMap;
use std::time::Duration;

/// A file is ignored if its bytes are under one part in this many of automatic history. That bounds
/// the memory that [`UsageByName`] takes.
const SHARE_NOTICED: u64 = 1 << 14;
/// A name's bytes are erased first if they are at least one part in this many of automatic history.
const SHARE_BUSY: u64 = 8;
/// With more instants than this, they are spaced out before the oldest are dropped.
const INSTANTS_MANY: u64 = 4096;

/// The last name that a file had. An editor saves by putting a new file under the old name, so
/// grouping by this counts all those files as one.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
enum LastName {
    /// An index, and a name in it.
    Name(ObjectId, Vec<u8>),
    /// The file itself, if history has no edge to it.
    Object(ObjectId),
}

/// The bytes of history that could be erased from one file, or from all the files of one name.
#[derive(Default)]
struct ErasableBytes {
    objects: HashSet<ObjectId>,
    /// Bytes, by roughly how many nanoseconds ago they were overwritten or deleted.
    by_age: BTreeMap<u64, u64>,
    /// The sum of `by_age`.
    bytes: u64,
}

/// Adds up, during a sweep, how much erasable history each name has.
struct UsageByName {
    now: Instant,
    /// The size of automatic history when the sweep began.
    history_bytes: u64,
    /// The object whose records the sweep is passing. They come together, in the order of keys.
    current: Option<(ObjectId, LastName, ErasableBytes)>,
    by_name: HashMap<LastName, ErasableBytes>,
}

/// What the next sweep is to erase: the bytes of `objects` that had been overwritten or deleted by
/// the instant `died_by`.
#[derive(Default)]
struct Erasure {
    objects: HashSet<ObjectId>,
    died_by: Instant,
}

impl UsageByName {
    /// Counts one past record that the sweep has kept.
    fn note(&mut self, past: &Past, needed_by: NeededBy) {
        if self.current.as_ref().is_some_and(|(object, ..)| *object != past.object) {
            self.finish_object();
        }
        let (_, name, erasable) = self.current.get_or_insert((
            past.object,
            LastName::Object(past.object),
            ErasableBytes::default(),
        ));
        if past.field == Field::Back
            && let Ok(edge) = Edge::from_record(&past.key, &past.value)
        {
            *name = LastName::Name(edge.index, edge.name.to_vec());
        } else if sweep::is_erasable(past, needed_by) {
            // The age is rounded down to four significant bits, which keeps `by_age` small.
            let age = self.now.0.saturating_sub(past.death.0);
            let rough_age =
                age >> (60 - age.leading_zeros().min(60)) << (60 - age.leading_zeros().min(60));
            let bytes = past.cost_bytes().unwrap_or_default();
            *erasable.by_age.entry(rough_age).or_default() += bytes;
            erasable.bytes += bytes;
        }
    }

    /// Adds the current object's bytes to those of its name, unless they are too few to matter.
    fn finish_object(&mut self) {
        let Some((object, name, own)) = self.current.take() else { return };
        if own.bytes > self.history_bytes / SHARE_NOTICED {
            let erasable = self.by_name.entry(name).or_default();
            erasable.objects.insert(object);
            erasable.bytes += own.bytes;
            own.by_age
                .into_iter()
                .for_each(|(age, bytes)| *erasable.by_age.entry(age).or_default() += bytes);
        }
    }

    /// Chooses the oldest bytes of the name that has the most: about `wanted` of them, or half of
    /// what it has if that is less. Returns `None` if no name has a large enough share.
    fn plan_erasure(mut self, wanted: u64, history_bytes: u64) -> Option<Erasure> {
        self.finish_object();
        let (_, erasable) =
            self.by_name.into_iter().max_by(|a, b| (a.1.bytes, &a.0).cmp(&(b.1.bytes, &b.0)))?;
        debug_assert_eq!(erasable.bytes, erasable.by_age.values().sum::<u64>());
        let mut left = wanted.min(erasable.bytes / 2).max(1);
        let (age, _) = erasable.by_age.into_iter().rev().find(|(_, bytes)| {
            left = left.saturating_sub(*bytes);
            left == 0
        })?;
        let died_by = Instant(self.now.0.saturating_sub(age));
        (erasable.bytes >= history_bytes / SHARE_BUSY)
            .then_some(Erasure { objects: erasable.objects, died_by })
    }
}

/// Tries to free `bytes`, or an eighth of automatic history if that is more. Says whether it freed
/// anything.
fn free_history(store: &Store, bytes: u64, proceed: Proceed<'_>) -> Result<bool> {
    let history = || store.state().totals().history;
    if history().automatic_bytes == 0 && history().unswept.is_none() {
        return Ok(false);
    }
    let goal = bytes.max(history().automatic_bytes / 8).max(1);
    let (mut freed, mut erasure, mut eighths) = (0, Erasure::default(), 1);
    let mut grains = [Duration::from_secs(1), Duration::from_secs(60)].into_iter();
    thinning::thin(store, proceed)?;
    loop {
        let (now, mut kept_bytes) = (store.state().totals().clock, 0);
        let mut usage = UsageByName {
            now,
            history_bytes: history().automatic_bytes,
            current: None,
            by_name: HashMap::default(),
        };
        let action_for = |past: &Past| {
            if past.death <= erasure.died_by && erasure.objects.contains(&past.object) {
                SweepAction::Erase
            } else {
                SweepAction::Stay
            }
        };
        let freed_by_sweep = sweep::run(store, proceed, &action_for, &mut |past, needed_by| {
            usage.note(past, needed_by);
            kept_bytes += if needed_by == NeededBy::Pinned {
                0
            } else {
                past.cost_bytes().unwrap_or_default()
            };
        })?;
        freed += freed_by_sweep;
        if freed >= goal {
            return Ok(true);
        }
        store.state().events_mut().yields += 1;
        let was_futile = !erasure.objects.is_empty() && freed_by_sweep == 0;
        erasure = usage
            .plan_erasure(goal - freed, kept_bytes)
            .filter(|_| !was_futile)
            .unwrap_or_default();
        if !erasure.objects.is_empty() {
            continue;
        }
        let count = history().instants;
        if count > INSTANTS_MANY
            && let Some(grain) = grains.next()
        {
            thinning::prune(store, Instant::NEVER, Sparing::Snapshots, proceed, |at, next| {
                retention::share_interval(at, next, grain)
            })?;
            continue;
        }
        // The oldest instants may all be snapshots', which stay. So the share to drop doubles each
        // round, until it is all of them.
        let mut to_keep = count - (count * eighths).div_ceil(8).min(count);
        let dropped =
            thinning::prune(store, Instant::NEVER, Sparing::Snapshots, proceed, |_, _| {
                to_keep.checked_sub(1).map(|left| to_keep = left).is_none()
            })?;
        freed += dropped;
        if dropped == 0 && eighths >= 8 && (freed_by_sweep == 0 || history().unswept.is_none()) {
            return Ok(freed > 0);
        }
        eighths = 8.min(2 * eighths);
    }
}

/// Frees history as [`free_history`] does, and says whether the caller should look for room again.
///
/// If another thread is doing so already, this only waits for it. Were both to run, the second
/// would find the largest name's bytes gone, and would go on to drop everyone else's history.
pub(crate) fn take_turn(store: &Store, bytes: u64, proceed: Proceed<'_>) -> Result<bool> {
    let Some(_turn) = store.freeing_history.try_lock() else {
        drop(store.freeing_history.lock());
        return Ok(true);
    };
    free_history(store, bytes, proceed)
}

/// [`take_turn`] for a writer that is waiting for `bytes` of room. It runs without pauses.
pub(crate) fn yield_to_writer(store: &Store, bytes: u64) -> Result<bool> {
    take_turn(store, bytes, &mut || true)
}
