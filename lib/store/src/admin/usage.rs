//! What takes the space of a store, and what deleting it would free.
//!
//! One pass reads every record of objects, present and past, while clients work. It finds where each
//! object is, or last was, by climbing its edges, and asks who needs the record. A present record is
//! judged as if it had just been deleted.
//!
//! Invariants: what is said to be freed errs only on the low side.

use crate::base::block::BLOCK_BYTES;
use crate::base::error::{Error, Result};
use crate::base::proceed::Proceed;
use crate::base::units::{EdgeId, Instant, ObjectId};
use crate::format::attr::Kind;
use crate::format::edge::Edge;
use crate::format::extent::Ownership;
use crate::format::fork::{Fork, Stage};
use crate::format::key::{Field, Key, Space};
use crate::format::past::{NeededBy, Past, PastState};
use crate::mvcc::extent_map::ExtentMap;
use crate::mvcc::snapshot::{self, Snapshot};
use crate::mvcc::step::Step;
use crate::mvcc::{kept_versions, loans, needed_by, pins};
use crate::objects::{edge, paths};
use crate::store::handle::Store;
use foldhash::HashMap;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::{ControlFlow, Range};
use std::rc::Rc;

/// How many records one step looks at.
const RECORDS_PER_STEP: usize = if cfg!(test) { 5 } else { 128 };
/// A file with this many names is assumed to have one elsewhere.
const LINKS_MAX: usize = 64;

/// The space of one entry, snapshot or fork.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Share {
    /// What its present records and their blocks take.
    pub present_bytes: u64,
    /// For an entry, what its past takes. For a snapshot or a fork, the past that it needs.
    pub past_bytes: u64,
    /// What would be freed, or become automatic history, if it were deleted.
    pub frees_bytes: u64,
    /// For an entry, how much more its present and past would take without compression.
    pub saved_bytes: i64,
}

/// The result of [`measure`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Usage {
    /// What all present records and their blocks take.
    pub present_bytes: u64,
    /// The past that is not pinned.
    pub history_bytes: u64,
    /// The past that is.
    pub pinned_bytes: u64,
    /// The part of that which keeps need.
    pub kept_bytes: u64,
    /// The part of it which clones need.
    pub cloned_bytes: u64,
    /// How much more the present and the past would take without compression.
    pub saved_bytes: i64,
    /// The entries that the index has or has had, by name.
    pub entries: BTreeMap<Vec<u8>, Share>,
    /// Every snapshot, the oldest first.
    pub snapshots: Vec<(Snapshot, Share)>,
    /// The live forks, by their tops.
    pub forks: BTreeMap<ObjectId, Share>,
}

/// Where an object is, or last was.
#[derive(Clone, Default)]
struct Place {
    /// The entry of the measured index that it is in.
    entry: Option<Rc<[u8]>>,
    /// The top of the innermost live fork that it is in.
    fork: Option<ObjectId>,
    /// Whether another name may keep it alive when that entry, or that fork, has been deleted.
    outlives_entry: bool,
    outlives_fork: bool,
}

/// One record, and who needs it.
struct Finding {
    bytes: u64,
    saved_bytes: i64,
    is_present: bool,
    place: Place,
    /// The places in [`Usage::snapshots`] of the snapshots that see it.
    snapshots: Range<usize>,
    /// The tops of the forks that need it. For a present record, at most two are found.
    forks: BTreeSet<ObjectId>,
    is_kept: bool,
    is_cloned: bool,
}

struct Census {
    top: ObjectId,
    /// The places of indices.
    places: HashMap<ObjectId, Place>,
    /// The last object that was located, since its records are adjacent.
    last: Option<(ObjectId, Place)>,
    /// The tops of the live forks that nothing else would keep once they were discarded.
    releasable: BTreeSet<ObjectId>,
    /// For each of those, the past that only it needs.
    released: BTreeMap<ObjectId, u64>,
    usage: Usage,
}

/// The edges that lead to an object, a home first. If it has none, the last that it had.
fn edges_to(step: &mut Step<'_>, object: ObjectId) -> Result<Vec<Edge>> {
    let mut edges = edge::edges_to(step, object, EdgeId::default(), LINKS_MAX)?;
    edges.sort_by_key(|edge| (!edge.is_home, edge.grant.is_some()));
    if edges.is_empty() {
        edges.extend(paths::last_edge_to(step, object)?);
    }
    Ok(edges)
}

/// About how much of the image a record takes. One of the present takes less than the usual estimate
/// if its leaf is fuller than usual, as the compressor leaves them.
fn cost_bytes(step: &mut Step<'_>, record: &Past) -> Result<u64> {
    let (estimate, blocks) = (record.cost_bytes()?, record.own_blocks()? * BLOCK_BYTES);
    if record.death < Instant::NEVER {
        return Ok(estimate);
    }
    let (own, leaf) = (record.key.len() + record.value.len() + 4, step.leaf_bytes(&record.key)?);
    Ok(estimate.min(blocks + 2 * BLOCK_BYTES * own as u64 / leaf.max(1) as u64))
}

impl Census {
    /// The place of what an edge leads to, given that of the index which holds it.
    fn below(&self, step: &Step<'_>, mut place: Place, edge: &Edge) -> Place {
        if edge.index == self.top {
            (place.entry, place.outlives_entry) = (Some(edge.name[..].into()), false);
        }
        if step.tables.forks.with_top(edge.target).is_some() {
            (place.fork, place.outlives_fork) = (Some(edge.target), false);
        }
        place
    }

    fn locate_index(&mut self, step: &mut Step<'_>, index: ObjectId) -> Result<Place> {
        let (mut way, mut seen, mut above) = (Vec::new(), BTreeSet::new(), index);
        while !self.places.contains_key(&above)
            && above != ObjectId::ROOT
            && seen.insert(above)
            && let [edge, others @ ..] = &edges_to(step, above)?[..]
        {
            above = edge.index;
            way.push((edge.clone(), !others.is_empty()));
        }
        let mut place = self.places.get(&above).cloned().unwrap_or_default();
        for (edge, has_others) in way.into_iter().rev() {
            place = self.below(step, place, &edge);
            // No edge leads into a fork from outside, except to its top.
            place.outlives_fork |= has_others && place.fork == Some(edge.target);
            place.outlives_entry |= has_others;
            self.places.insert(edge.target, place.clone());
        }
        Ok(place)
    }

    fn locate(&mut self, step: &mut Step<'_>, object: ObjectId) -> Result<Place> {
        if let Some((_, place)) = self.last.as_ref().filter(|(last, _)| *last == object) {
            return Ok(place.clone());
        }
        let (edges, mut places) = (edges_to(step, object)?, Vec::new());
        if edges.first().is_none_or(|edge| edge.kind == Kind::Index) {
            places.push(self.locate_index(step, object)?);
        } else {
            for edge in &edges {
                let above = self.locate_index(step, edge.index)?;
                places.push(self.below(step, above, edge));
            }
        }
        let mut place = places.iter().find(|it| it.entry.is_some()).unwrap_or(&places[0]).clone();
        place.outlives_entry = places.len() == LINKS_MAX
            || places.iter().any(|other| other.outlives_entry || other.entry != place.entry);
        Ok(self.last.insert((object, place)).1.clone())
    }

    fn examine(&mut self, step: &mut Step<'_>, record: &Past) -> Result<Finding> {
        let (is_present, mut forks) = (record.death == Instant::NEVER, BTreeSet::new());
        pins::each_fork(step, record, |table, first| {
            let fork = table.of(first).filter(|_| table.need(first) == NeededBy::Pinned);
            forks.extend(fork.map(|fork| fork.top()));
            if is_present && forks.len() > 1 {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        })?;
        let is_cloned = match record.extent()?.filter(|extent| extent.ownership == Ownership::Own) {
            Some(extent) => {
                needed_by::any_borrower(step, record.object, &extent)? == NeededBy::Pinned
            }
            None => false,
        };
        let first_from =
            |at| self.usage.snapshots.partition_point(|(snapshot, _)| snapshot.at < at);
        Ok(Finding {
            bytes: cost_bytes(step, record)?,
            saved_bytes: record.saved_blocks()? * BLOCK_BYTES.cast_signed(),
            is_present,
            snapshots: first_from(record.birth)..first_from(record.death),
            forks,
            is_kept: kept_versions::needs(step, record)?,
            is_cloned,
            place: self.locate(step, record.object)?,
        })
    }

    /// Like [`Self::examine`]. But past blocks that only one present file has borrowed, as after an
    /// undelete, count as that file's.
    fn attribute(&mut self, step: &mut Step<'_>, record: &Past) -> Result<Finding> {
        let own = self.examine(step, record)?;
        let is_lent = own.is_cloned && !own.is_present;
        let Some(extent) = record.extent()?.filter(|_| is_lent) else { return Ok(own) };
        let (mut borrowers, mut from) = (Vec::new(), ObjectId::default());
        while borrowers.len() < 2
            && let Some(next) = loans::borrower(step, record.object, from)?
        {
            let is_needed = needed_by::one_borrower(step, next, &extent)? == NeededBy::Pinned;
            borrowers.extend(is_needed.then_some(next));
            from = next.next();
        }
        let [heir] = borrowers[..] else { return Ok(own) };
        let extents = ExtentMap::present(heir).recorded(step, extent.reach(), usize::MAX)?;
        let borrowed = extents.iter().filter(|other| other.shares_blocks(&extent));
        let Some(oldest) = borrowed.min_by_key(|other| other.birth) else { return Ok(own) };
        let record =
            Past::new(oldest.key(heir), oldest.value(), Instant::NEVER, PastState::Automatic)?;
        let finding = self.examine(step, &record)?;
        let is_needed_anyway = own.is_kept || !own.snapshots.is_empty() || !own.forks.is_empty();
        Ok(Finding {
            bytes: own.bytes,
            saved_bytes: own.saved_bytes,
            is_cloned: is_needed_anyway,
            ..finding
        })
    }

    fn count(&mut self, finding: Finding) {
        let Finding { bytes, saved_bytes, is_present, place, snapshots, forks, is_kept, is_cloned } =
            finding;
        let (usage, mut unplaced) = (&mut self.usage, Share::default());
        let entry = match &place.entry {
            Some(name) => usage.entries.entry(name.to_vec()).or_default(),
            None => &mut unplaced,
        };
        entry.saved_bytes += saved_bytes;
        usage.saved_bytes += saved_bytes;
        let needs = snapshots.len() + forks.len() + usize::from(is_kept) + usize::from(is_cloned);
        let only_fork = forks.first().filter(|top| needs == 1 && self.releasable.contains(top));
        if is_present {
            let is_freed = needs == 0 || (only_fork.is_some() && only_fork == place.fork.as_ref());
            let freed = |outlives: bool| if is_freed && !outlives { bytes } else { 0 };
            usage.present_bytes += bytes;
            entry.present_bytes += bytes;
            entry.frees_bytes += freed(place.outlives_entry);
            if let Some(fork) = place.fork.and_then(|top| usage.forks.get_mut(&top)) {
                fork.present_bytes += bytes;
                fork.frees_bytes += freed(place.outlives_fork);
            }
            return;
        }
        entry.past_bytes += bytes;
        *if needs == 0 { &mut usage.history_bytes } else { &mut usage.pinned_bytes } += bytes;
        usage.kept_bytes += if is_kept { bytes } else { 0 };
        usage.cloned_bytes += if is_cloned { bytes } else { 0 };
        for (_, snapshot) in usage.snapshots.get_mut(snapshots).unwrap_or_default() {
            snapshot.past_bytes += bytes;
            snapshot.frees_bytes += if needs == 1 { bytes } else { 0 };
        }
        for top in &forks {
            usage.forks.entry(*top).and_modify(|fork| fork.past_bytes += bytes);
        }
        if let Some(top) = only_fork {
            *self.released.entry(*top).or_default() += bytes;
        }
    }

    fn begin(step: &mut Step<'_>, top: ObjectId) -> Result<Self> {
        let mut snapshots = snapshot::list(step)?;
        snapshots.sort_by_key(|snapshot| snapshot.at);
        let forks = &step.tables.forks;
        let live = || forks.from(ObjectId::FORKED).filter(|fork| fork.stage == Stage::Live);
        // A discarded fork still pins its source for a snapshot that sees it, or a fork made of it.
        let is_releasable = |fork: &&Fork| {
            snapshots.last().is_none_or(|last| last.at < fork.born)
                && !forks.from(ObjectId::FORKED).any(|other| other.builds_on(fork))
        };
        let releasable = live().filter(is_releasable).map(Fork::top).collect();
        let usage = Usage {
            forks: live().map(|fork| (fork.top(), Share::default())).collect(),
            snapshots: snapshots.into_iter().map(|it| (it, Share::default())).collect(),
            ..Usage::default()
        };
        let (places, last, released) = Default::default();
        Ok(Self { top, places, last, releasable, released, usage })
    }
}

/// Measures the store, and each entry of the index `top`. It reads the whole catalog. Fails with
/// `Abandoned` if `proceed` returns false.
pub fn measure(store: &Store, top: ObjectId, proceed: Proceed<'_>) -> Result<Usage> {
    // Data that has just been written has no extent until it is committed. If that cannot be done,
    // the rest can still be measured.
    let _ = store.sync();
    let mut census = store.run(|step| Census::begin(step, top))?;
    for space in [Space::Object, Space::Past] {
        let mut from = Some(Key::new(space, ObjectId::default(), Field::Main));
        while let Some(start) = from {
            let findings;
            (findings, from) = store.run(|step| {
                let (mut records, mut next) = (Vec::new(), None);
                step.raw_scan(&start, 1, |key, value| {
                    records.push(match space {
                        Space::Past => Past::from_record(key, value)?,
                        _ => Past::new(
                            key.into(),
                            value.into(),
                            Instant::NEVER,
                            PastState::Automatic,
                        )?,
                    });
                    next = (records.len() == RECORDS_PER_STEP).then(|| Key::from(key).successor());
                    Ok(if next.is_some() {
                        ControlFlow::Break(())
                    } else {
                        ControlFlow::Continue(())
                    })
                })?;
                let findings = records.iter().map(|record| census.attribute(step, record));
                Ok((findings.collect::<Result<Vec<_>>>()?, next.filter(|next| **next > *start)))
            })?;
            findings.into_iter().for_each(|finding| census.count(finding));
            proceed().then_some(()).ok_or(Error::Abandoned)?;
        }
    }
    for (fork, bytes) in std::mem::take(&mut census.released) {
        let place = store.run(|step| census.locate_index(step, fork))?;
        let entry = place.entry.filter(|_| !place.outlives_entry);
        let shares = [
            census.usage.forks.get_mut(&fork).filter(|_| !place.outlives_fork),
            entry.and_then(|name| census.usage.entries.get_mut(&name[..])),
        ];
        shares.into_iter().flatten().for_each(|share| share.frees_bytes += bytes);
    }
    Ok(census.usage)
}
