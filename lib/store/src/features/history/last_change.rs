//! Finds when a tree last changed, so that just that change can be undone.

use crate::base::error::{Error, Result};
use crate::base::proceed::Proceed;
use crate::base::units::{Instant, ObjectId};
use crate::format::key::attr_key;
use crate::format::record::birth_of;
use crate::mvcc::step::Step;
use crate::objects::edge;
use crate::store::handle::Store;
use std::collections::BTreeSet;

const EDGES_PER_STEP: usize = 128;

/// When an object's attributes were written. They are with every change to its contents or entries.
fn changed_at(step: &mut Step<'_>, object: ObjectId) -> Result<Instant> {
    Ok(step.peek(&attr_key(object))?.map(birth_of).transpose()?.unwrap_or_default())
}

/// The time of the latest change to `top` or to anything below it. This reads the whole tree, and
/// blocks.
pub fn last_change(store: &Store, top: ObjectId, proceed: Proceed<'_>) -> Result<Instant> {
    let mut last = store.run(|step| changed_at(step, top))?;
    let (mut pending, mut seen) = (vec![(top, Default::default())], BTreeSet::from([top]));
    while let Some((index, after)) = pending.pop() {
        proceed().then_some(()).ok_or(Error::Abandoned)?;
        let edges = store.run(|step| {
            let edges = edge::edges(step, index, after, EDGES_PER_STEP)?;
            for edge in edges.iter().filter(|edge| !edge.is_stub()) {
                last = last.max(changed_at(step, edge.target)?);
            }
            Ok(edges)
        })?;
        let next = edges.get(EDGES_PER_STEP - 1).filter(|edge| edge.slot > after);
        pending.extend(next.map(|edge| (index, edge.slot)));
        let below = edges.iter().filter(|edge| edge.is_home && seen.insert(edge.target));
        pending.extend(below.map(|edge| (edge.target, Default::default())));
    }
    Ok(last)
}
