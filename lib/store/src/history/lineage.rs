//! The indices that a path has led through, including those that are deleted or replaced.

use super::versions::outliving;
use crate::{
    Instant, MemberId, ObjectId, Result, Store, Txn,
    block::decode,
    index::{self, Edge},
    object::{self, Attr, Kind},
    txn::payload,
};
use std::ops::Range;

const BINDINGS_PER_STEP: usize = if cfg!(test) { 2 } else { 64 };

/// Names that lead down from an index, which need not exist any more.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Route {
    pub start: ObjectId,
    pub names: Vec<Vec<u8>>,
}

impl Route {
    pub fn new(start: ObjectId, names: Vec<Vec<u8>>) -> Self {
        Self { start, names }
    }
}

/// An edge, for as long as a route led over it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Tenure {
    pub edge: Edge,
    pub life: Range<Instant>,
}

/// Where a route has gone on to another server.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Exit {
    pub portal: ObjectId,
    pub member: MemberId,
    /// What is left of the route.
    pub names: Vec<Vec<u8>>,
}

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Lineage {
    /// The edges that the route's last name has been.
    pub tenures: Vec<Tenure>,
    pub exits: Vec<Exit>,
}

/// The edges that a name of an index has been during `window`, the oldest first.
fn tenures(
    store: &Store,
    index: ObjectId,
    name: &[u8],
    window: &Range<Instant>,
) -> Result<Vec<Tenure>> {
    index::check_name(name)?;
    let (key, mut found) = (Edge::name_key(index, name), Vec::<Tenure>::new());
    loop {
        let from = found.last().map_or(window.start, |last| last.life.end);
        let more = store.run(|tx| {
            let (mut more, mut at) = (Vec::new(), from);
            while more.len() < BINDINGS_PER_STEP
                && at < window.end
                && let Some(binding) = outliving(tx, &key, at)?
                && binding.birth < window.end
            {
                let life = binding.birth.max(at)..binding.death.min(window.end);
                at = life.end;
                more.push(Tenure { edge: Edge::from_record(&binding.key, &binding.value)?, life });
            }
            Ok(more)
        })?;
        let is_last = more.len() < BINDINGS_PER_STEP;
        found.extend(more);
        if is_last {
            return Ok(found);
        }
    }
}

/// The server that an object leads to, or led to at the end of `life`.
fn destination(tx: &mut Txn<'_>, id: ObjectId, life: &Range<Instant>) -> Result<Option<MemberId>> {
    let attr = match outliving(tx, &object::key(id), life.end.previous())? {
        Some(then) => Some(decode::<Attr>(payload(&then.value)?)?),
        None => None,
    };
    let attrs = object::find(tx, id)?.into_iter().chain(attr);
    Ok(attrs.filter_map(|attr| attr.class.destination()).next())
}

/// Follows a route through every edge that its names have been. An edge made from a capability is
/// not followed: what lies beyond it is someone else's.
pub fn trace(store: &Store, route: &Route) -> Result<Lineage> {
    let mut lineage = Lineage::default();
    let mut indices = vec![(route.start, Instant::default()..Instant::NEVER)];
    for (depth, name) in route.names.iter().enumerate() {
        let rest = &route.names[depth + 1..];
        for (index, window) in std::mem::take(&mut indices) {
            for tenure in tenures(store, index, name, &window)? {
                let Tenure { edge: Edge { target, kind, grant, .. }, life } = &tenure;
                if grant.is_some() || (!rest.is_empty() && *kind != Kind::Index) {
                    continue;
                } else if let Some(member) = store.run(|tx| destination(tx, *target, life))? {
                    lineage.exits.push(Exit { portal: *target, member, names: rest.to_vec() });
                }
                if rest.is_empty() {
                    lineage.tenures.push(tenure);
                } else {
                    indices.push((*target, tenure.life));
                }
            }
        }
    }
    Ok(lineage)
}
