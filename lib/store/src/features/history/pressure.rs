//! Makes automatic history give up space ahead of its ladder. The measures, in order:
//!
//! 1. While one name has an eighth of all history, erase its oldest bytes.
//! 2. If there are very many instants, keep one a second, and then one a minute.
//! 3. Drop the oldest instants.

use crate::base::error::Result;
use crate::base::proceed::Proceed;
use crate::base::retention;
use crate::base::units::{Instant, ObjectId};
use crate::features::history::sweep::{self, SweepAction};
use crate::features::history::thinning::{self, Sparing};
use crate::format::key::Field;
use crate::format::past::Past;
use crate::mvcc::needed_by::NeededBy;
use crate::objects::edge::Edge;
use crate::store::handle::Store;
use foldhash::{HashMap, HashSet};
use std::{collections::BTreeMap, time::Duration};

/// A file with less than this share of history is not looked at, which bounds the survey's memory.
const SHARE_NOTICED: u64 = 1 << 14;
const SHARE_BUSY: u64 = 8;
const INSTANTS_MANY: u64 = 4096;

/// The last name of a file. All the files that an editor has put under one name count as one.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
enum LastName {
    Name(ObjectId, Vec<u8>),
    Object(ObjectId),
}

/// Erasable bytes, by the rough age of their death.
#[derive(Default)]
struct ErasableBytes {
    objects: HashSet<ObjectId>,
    by_age: BTreeMap<u64, u64>,
    bytes: u64,
}

struct Census {
    now: Instant,
    history_bytes: u64,
    current: Option<(ObjectId, LastName, ErasableBytes)>,
    lines: HashMap<LastName, ErasableBytes>,
}

/// The bytes that these objects gave up at least this long ago are to be erased.
#[derive(Default)]
struct Erasure {
    objects: HashSet<ObjectId>,
    died_by: Instant,
}

impl Census {
    fn note(&mut self, past: &Past, needed_by: NeededBy) {
        if self.current.as_ref().is_some_and(|(object, ..)| *object != past.object) {
            self.conclude_object();
        }
        let (_, line, weight) = self.current.get_or_insert((
            past.object,
            LastName::Object(past.object),
            ErasableBytes::default(),
        ));
        if past.field == Field::Back
            && let Ok(edge) = Edge::from_record(&past.key, &past.value)
        {
            *line = LastName::Name(edge.index, edge.name.to_vec());
        } else if sweep::is_erasable(past, needed_by) {
            // Four significant bits.
            let age = self.now.0.saturating_sub(past.death.0);
            let rough =
                age >> (60 - age.leading_zeros().min(60)) << (60 - age.leading_zeros().min(60));
            let bytes = past.cost_bytes().unwrap_or_default();
            *weight.by_age.entry(rough).or_default() += bytes;
            weight.bytes += bytes;
        }
    }

    fn conclude_object(&mut self) {
        let Some((object, line, own)) = self.current.take() else { return };
        if own.bytes > self.history_bytes / SHARE_NOTICED {
            let weight = self.lines.entry(line).or_default();
            weight.objects.insert(object);
            weight.bytes += own.bytes;
            own.by_age
                .into_iter()
                .for_each(|(age, bytes)| *weight.by_age.entry(age).or_default() += bytes);
        }
    }

    /// What to erase of the busiest name to free `wanted` bytes, if any name is busy.
    fn cull(mut self, wanted: u64, history_bytes: u64) -> Option<Erasure> {
        self.conclude_object();
        let (_, weight) =
            self.lines.into_iter().max_by(|a, b| (a.1.bytes, &a.0).cmp(&(b.1.bytes, &b.0)))?;
        let mut left = wanted.min(weight.bytes / 2).max(1);
        let (age, _) = weight.by_age.into_iter().rev().find(|(_, bytes)| {
            left = left.saturating_sub(*bytes);
            left == 0
        })?;
        let died_by = Instant(self.now.0.saturating_sub(age));
        (weight.bytes >= history_bytes / SHARE_BUSY)
            .then_some(Erasure { objects: weight.objects, died_by })
    }
}

/// Frees at least `bytes` and an eighth of automatic history, if it can. Says whether it freed any.
fn free_history(store: &Store, bytes: u64, proceed: Proceed<'_>) -> Result<bool> {
    let history = || store.state().totals().history;
    if history().yielding_bytes == 0 && history().unswept.is_none() {
        return Ok(false);
    }
    let goal = bytes.max(history().yielding_bytes / 8).max(1);
    let (mut freed, mut cull, mut eighths) = (0, Erasure::default(), 1);
    let mut grains = [Duration::from_secs(1), Duration::from_secs(60)].into_iter();
    thinning::thin(store, proceed)?;
    loop {
        let (now, mut stayed_bytes) = (store.state().totals().clock, 0);
        let mut survey = Census {
            now,
            history_bytes: history().yielding_bytes,
            current: None,
            lines: HashMap::default(),
        };
        let fate = |past: &Past| {
            if past.death <= cull.died_by && cull.objects.contains(&past.object) {
                SweepAction::Erase
            } else {
                SweepAction::Stay
            }
        };
        let freed_by_sweep = sweep::run(store, proceed, &fate, &mut |past, needed_by| {
            survey.note(past, needed_by);
            stayed_bytes += if needed_by == NeededBy::Pinned {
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
        let was_futile = !cull.objects.is_empty() && freed_by_sweep == 0;
        cull = survey.cull(goal - freed, stayed_bytes).filter(|_| !was_futile).unwrap_or_default();
        if !cull.objects.is_empty() {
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
        // Snapshots may hold the oldest, so the share grows until it is all of them.
        let mut spared = count - (count * eighths).div_ceil(8).min(count);
        let dropped =
            thinning::prune(store, Instant::NEVER, Sparing::Snapshots, proceed, |_, _| {
                spared.checked_sub(1).map(|left| spared = left).is_none()
            })?;
        freed += dropped;
        if dropped == 0 && eighths >= 8 && (freed_by_sweep == 0 || history().unswept.is_none()) {
            return Ok(freed > 0);
        }
        eighths = 8.min(2 * eighths);
    }
}

/// Makes history yield, unless it has just yielded for another. Says whether it has. Of two at once,
/// each would find the busiest name spent, and take everyone else's history.
pub(crate) fn take_turn(store: &Store, bytes: u64, proceed: Proceed<'_>) -> Result<bool> {
    let Some(_turn) = store.yields.try_lock() else {
        drop(store.yields.lock());
        return Ok(true);
    };
    free_history(store, bytes, proceed)
}

pub(crate) fn yield_to_writer(store: &Store, bytes: u64) -> Result<bool> {
    take_turn(store, bytes, &mut || true)
}
