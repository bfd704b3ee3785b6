//! The indices that a path has led through, including those that are deleted or replaced.

use crate::base::encoding::decode;
use crate::base::error::Result;
use crate::base::units::{Instant, MemberId, ObjectId};
use crate::format::key::attr_key;
use crate::format::name::check_name;
use crate::format::record::payload;
use crate::mvcc::needed_by;
use crate::mvcc::step::Step;
use crate::objects::attr::{Attr, Kind};
use crate::objects::edge::Edge;
use crate::objects::object;
use crate::store::handle::Store;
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
pub struct Binding {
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
    pub bindings: Vec<Binding>,
    pub exits: Vec<Exit>,
}

/// The edges that a name of an index has been during `window`, the oldest first.
fn bindings(
    store: &Store,
    index: ObjectId,
    name: &[u8],
    window: &Range<Instant>,
) -> Result<Vec<Binding>> {
    check_name(name)?;
    let (key, mut found) = (Edge::name_key(index, name), Vec::<Binding>::new());
    loop {
        let from = found.last().map_or(window.start, |last| last.life.end);
        let more = store.run(|step| {
            let (mut more, mut at) = (Vec::new(), from);
            while more.len() < BINDINGS_PER_STEP
                && at < window.end
                && let Some(binding) = needed_by::outliving(step, &key, at)?
                && binding.birth < window.end
            {
                let life = binding.birth.max(at)..binding.death.min(window.end);
                at = life.end;
                more.push(Binding { edge: Edge::from_record(&binding.key, &binding.value)?, life });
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
fn destination(
    step: &mut Step<'_>,
    id: ObjectId,
    life: &Range<Instant>,
) -> Result<Option<MemberId>> {
    let attr = match needed_by::outliving(step, &attr_key(id), life.end.previous())? {
        Some(then) => Some(decode::<Attr>(payload(&then.value)?)?),
        None => None,
    };
    let attrs = object::find(step, id)?.into_iter().chain(attr);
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
            for binding in bindings(store, index, name, &window)? {
                let Binding { edge: Edge { target, kind, grant, .. }, life } = &binding;
                if grant.is_some() || (!rest.is_empty() && *kind != Kind::Index) {
                    continue;
                } else if let Some(member) = store.run(|step| destination(step, *target, life))? {
                    lineage.exits.push(Exit { portal: *target, member, names: rest.to_vec() });
                }
                if rest.is_empty() {
                    lineage.bindings.push(binding);
                } else {
                    indices.push((*target, binding.life));
                }
            }
        }
    }
    Ok(lineage)
}
