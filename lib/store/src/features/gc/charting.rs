//! Adds the indices that a fork has inherited to the collector's graph, when they may be garbage.
//!
//! A fork writes no record for what it inherits, so the graph lacks those indices, and a fork costs
//! a pass nothing. An index can be garbage only if its homes no longer lead up to the root. When
//! that happens to one in a fork, it is *charted* with all that it leads to.
//!
//! Invariants: an inherited index has its mark in the graph only if all its edges are there too.

use crate::base::encoding::decode;
use crate::base::error::Result;
use crate::base::units::{ObjectId, PassId};
use crate::format::attr::Kind;
use crate::format::fork::Stage;
use crate::format::key::{Field, Parts, graph_key};
use crate::format::record::payload;
use crate::mvcc::step::Step;
use crate::objects::linking::Linking;
use crate::objects::{edge, fork, index, object};
use std::ops::ControlFlow;

/// How many edges one step charts.
const EDGES_PER_STEP: usize = if cfg!(test) { 2 } else { 8 };
/// How many of the graph's records [`uncharted_successors`] reads. What it misses is proposed as
/// garbage, and then spared.
const RECORDS_SEARCHED: usize = 1 << 16;

/// Whether the graph has an index and all its edges.
pub(crate) fn is_charted(step: &mut Step<'_>, index: ObjectId) -> Result<bool> {
    Ok(!index.is_forked() || step.get_bytes(&graph_key(index, Field::Main))?.is_some())
}

/// The indices that have been made in, or moved to, an index that is not charted. No walk from the
/// root would find them.
pub(crate) fn uncharted_successors(step: &mut Step<'_>) -> Result<Vec<ObjectId>> {
    let (mut found, mut charted, mut left) = (Vec::new(), None, RECORDS_SEARCHED);
    step.raw_scan(&graph_key(ObjectId::FORKED, Field::Main), 1, |key, value| {
        match Parts::of(key) {
            Some(Parts { object, field: Field::Main, .. }) => charted = Some(object),
            Some(Parts { object, .. }) if charted != Some(object) => {
                found.push(decode(payload(value)?)?)
            }
            _ => {}
        }
        left -= 1;
        Ok(if left > 0 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
    })?;
    Ok(found)
}

/// Whether `index` is in a fork, and the homes above it end before they leave that fork.
fn may_be_garbage(step: &mut Step<'_>, index: ObjectId) -> Result<bool> {
    let Some(fork) = fork::enclosing(step, index)?.filter(|fork| fork.stage == Stage::Live) else {
        return Ok(false);
    };
    if !index::is_within(step, index, fork.top())? {
        return Ok(true);
    }
    // A top that has lost its last edge is discarded, without the collector.
    Ok(object::attr(step, fork.top())?.links > 0
        && !index::is_within(step, fork.top(), ObjectId::ROOT)?)
}

/// Charts a few edges of a queued index, if it may be garbage, and queues the indices that they
/// lead to. Says whether there is more to do.
pub(crate) fn chart_some(step: &mut Step<'_>, index: ObjectId) -> Result<bool> {
    if !may_be_garbage(step, index)? {
        step.tables.write()?.forks.charting.remove(&index);
        return Ok(false);
    }
    let after = step.tables.forks.charting.get(&index).copied().unwrap_or_default();
    let edges = edge::edges(step, index, after, EDGES_PER_STEP)?;
    for edge in edges.iter().filter(|edge| edge.kind == Kind::Index) {
        for key in edge.side_keys() {
            if step.get_bytes(&key)?.is_none() {
                step.put(key, &edge.target, &[])?;
            }
        }
        // What is charted may have gained entries that are not. Homes form no cycle, so this ends.
        if edge.is_home || !is_charted(step, edge.target)? {
            edge.chart_if_forked(step)?;
        }
    }
    if let Some(last) = edges.last() {
        // The place in the listing cannot be rolled back.
        step.effects.is_unconditional = true;
        step.tables.write()?.forks.charting.insert(index, last.slot);
        return Ok(true);
    } else if !is_charted(step, index)? {
        step.put(graph_key(index, Field::Main), &PassId::default(), &[])?;
        step.totals_mut()?.indices += 1;
    }
    step.tables.write()?.forks.charting.remove(&index);
    step.holds().set_pass_needed(true);
    Ok(false)
}
