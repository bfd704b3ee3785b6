//! Which forks need a past record.
//!
//! A fork pins one tree at one instant, and nothing else of the past. So a record is needed if a
//! pin's instant is within its life, and the pin's top led to its object at that instant. That is
//! found by climbing from the object through every edge that has ever led to it, so the time that
//! it takes does not depend on the number of forks.

use crate::base::block::BLOCK_BYTES;
use crate::base::error::Result;
use crate::base::sabotage::Sabotage;
use crate::base::units::{Instant, ObjectId};
use crate::format::attr::EDGE_BYTES;
use crate::format::edge::Edge;
use crate::format::extent::Extent;
use crate::format::fork::Fork;
use crate::format::key::{Field, Key, PREFIX_BYTES};
use crate::format::past::{NeededBy, Past};
use crate::format::record::birth_of;
use crate::mvcc::step::Step;
use crate::tables::forks::{Ancestry, Forks};
use foldhash::HashMap;
use std::collections::BTreeSet;
use std::ops::{ControlFlow, Range};

fn overlap(a: &Range<Instant>, b: &Range<Instant>) -> Range<Instant> {
    a.start.max(b.start)..a.end.min(b.end)
}

/// The indices that had an edge to `object` at the instant of some pin within `span`, each with the
/// part of `span` in which it did.
fn holders(
    step: &mut Step<'_>,
    object: ObjectId,
    span: &Range<Instant>,
) -> Result<Vec<(ObjectId, Range<Instant>)>> {
    let from = Key::object(object, Field::Back);
    let mut edges = step.gather(&from, PREFIX_BYTES, usize::MAX, |key, value| {
        Ok((Edge::from_record(key, value)?, birth_of(value)?..Instant::NEVER))
    })?;
    step.scan_past(&from, PREFIX_BYTES, |past| {
        edges.push((Edge::from_record(&past.key, &past.value)?, past.life()));
        Ok(ControlFlow::Continue(()))
    })?;
    let plain = edges.into_iter().filter(|(edge, _)| edge.grant.is_none());
    let holders = plain.map(|(edge, life)| (edge.index, overlap(&life, span)));
    Ok(holders.filter(|(_, span)| step.tables.forks.any_pin_in(span)).collect())
}

/// The pinned tops that have led to an index, or are it.
fn ancestry(step: &mut Step<'_>, index: ObjectId) -> Result<Ancestry> {
    if let Some(known) = step.tables.forks.ancestries.get(&index) {
        return Ok(known);
    }
    let (mut found, mut pending) = (Vec::new(), vec![(index, Instant::default()..Instant::NEVER)]);
    let mut climbed = HashMap::<ObjectId, Vec<Range<Instant>>>::default();
    while let Some((above, span)) = pending.pop() {
        let earlier = climbed.entry(above).or_default();
        if earlier.iter().any(|earlier| overlap(earlier, &span) == span) {
            continue;
        }
        earlier.push(span.clone());
        if let Some(known) = step.tables.forks.ancestries.get(&above) {
            found.extend(known.iter().map(|(top, when)| (*top, overlap(when, &span))));
        } else {
            pending.extend(holders(step, above, &span)?);
            found.push((above, span));
        }
    }
    found.retain(|(top, span)| step.tables.forks.pinning(*top, span.clone()).next().is_some());
    let found = Ancestry::from(found);
    step.tables.forks.ancestries.insert(index, found.clone());
    Ok(found)
}

/// Calls `visit` with the start of the range of each fork that needs `past`, until it breaks. A
/// fork may come more than once.
pub(crate) fn each_fork(
    step: &mut Step<'_>,
    past: &Past,
    mut visit: impl FnMut(&Forks, ObjectId) -> ControlFlow<()>,
) -> Result<()> {
    let life = past.life();
    if !step.tables.forks.any_pin_in(&life) || Sabotage::NoPins.is_on() {
        return Ok(());
    }
    step.in_present(|step| {
        let mut tops = Vec::new();
        // An edge is in a tree if its index is, whichever of its records this is.
        let indices = if matches!(past.field, Field::Back | Field::Name | Field::Edge) {
            vec![(Edge::from_record(&past.key, &past.value)?.index, life)]
        } else {
            tops.push((past.object, life.clone()));
            holders(step, past.object, &life)?
        };
        for (index, span) in indices {
            tops.extend(
                ancestry(step, index)?.iter().map(|(top, when)| (*top, overlap(when, &span))),
            );
        }
        let forks = &step.tables.forks;
        let mut pinning = tops.into_iter().flat_map(|(top, span)| forks.pinning(top, span));
        let _ = pinning.try_for_each(|first| visit(forks, first));
        Ok(())
    })
}

/// The strongest need that any fork has for a past record.
pub(crate) fn need(step: &mut Step<'_>, past: &Past) -> Result<NeededBy> {
    let mut need = NeededBy::Nobody;
    each_fork(step, past, |forks, first| {
        need = need.max(forks.need(first));
        if need == NeededBy::Pinned { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })?;
    Ok(need)
}

/// The strongest need that any fork has for a tree that held `index` at some time within `span`.
pub(crate) fn need_for_index(
    step: &mut Step<'_>,
    index: ObjectId,
    span: &Range<Instant>,
) -> Result<NeededBy> {
    if !step.tables.forks.any_pin_in(span) {
        return Ok(NeededBy::Nobody);
    }
    let (tops, forks) = (ancestry(step, index)?, &step.tables.forks);
    let pinning = tops.iter().flat_map(|(top, when)| forks.pinning(*top, overlap(when, span)));
    Ok(pinning.map(|first| forks.need(first)).max().unwrap_or(NeededBy::Nobody))
}

/// Notes the forks that must pay for keeping a record of their source, which has just moved to the
/// past.
pub(crate) fn note_kept(step: &mut Step<'_>, past: &Past) -> Result<()> {
    let bytes = match past.field {
        Field::Extent => {
            let own = past.extent()?.filter(Extent::is_original);
            own.map_or(0, |extent| extent.sums.len() as u64) * BLOCK_BYTES
        }
        Field::Inline | Field::Xattr => past.value.len() as u64,
        Field::Name => EDGE_BYTES,
        Field::Main | Field::Back | Field::Edge => 0,
    };
    let mut payers = BTreeSet::new();
    if bytes > 0 && step.tables.forks.payers > 0 {
        each_fork(step, past, |forks, first| {
            let pays = |fork: &Fork| fork.kept_bytes.is_some() && past.life().contains(&fork.at);
            payers.extend(forks.of(first).filter(pays).map(|_| first));
            ControlFlow::Continue(())
        })?;
    }
    step.effects.kept.extend(payers.into_iter().map(|first| (first, past.object, bytes)));
    Ok(())
}
