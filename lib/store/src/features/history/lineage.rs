//! Follows a path through history: through every edge that each of its names has been. So it also
//! finds what was in directories that have since been deleted or replaced.

use crate::base::encoding::decode;
use crate::base::error::Result;
use crate::base::units::{Instant, MemberId, ObjectId};
use crate::format::attr::{Attr, Kind};
use crate::format::edge::Edge;
use crate::format::key::attr_key;
use crate::format::name::check_name;
use crate::format::record::payload;
use crate::mvcc::needed_by;
use crate::mvcc::step::Step;
use crate::objects::object;
use crate::store::handle::Store;
use std::ops::Range;

/// How many of a name's edges one step reads.
const BINDINGS_PER_STEP: usize = if cfg!(test) { 2 } else { 64 };

/// A path to follow through history.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Route {
    /// The index from which the path leads down. It need not exist any more.
    pub start: ObjectId,
    /// The components of the path.
    pub names: Vec<Vec<u8>>,
}

impl Route {
    /// The path `names`, below the index `start`.
    pub fn new(start: ObjectId, names: Vec<Vec<u8>>) -> Self {
        Self { start, names }
    }
}

/// One edge that a name has been, and when.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Binding {
    /// The edge, which may have been removed since.
    pub edge: Edge,
    /// When the whole route led over this edge. It ends at `Instant::NEVER` if it still does.
    pub life: Range<Instant>,
}

/// A place where a route has led on to another member of the cluster.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Exit {
    /// The local object that stands, or stood, for the remote one.
    pub portal: ObjectId,
    /// The member that the portal leads to.
    pub member: MemberId,
    /// The rest of the route, below the portal.
    pub names: Vec<Vec<u8>>,
}

/// All that a route has ever led to.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Lineage {
    /// The edges that the route's last name has been.
    pub bindings: Vec<Binding>,
    /// The portals that the route has met, at any depth.
    pub exits: Vec<Exit>,
}

/// The edges that a name of an index has been during `window`, the oldest first.
pub fn bindings(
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
                && let Some(binding) = needed_by::first_alive_after(step, &key, at)?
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

/// The member that an object leads to, if it is a portal now or was one at the end of `life`.
fn portal_destination(
    step: &mut Step<'_>,
    id: ObjectId,
    life: &Range<Instant>,
) -> Result<Option<MemberId>> {
    let attr = match needed_by::first_alive_after(step, &attr_key(id), life.end.previous())? {
        Some(then) => Some(decode::<Attr>(payload(&then.value)?)?),
        None => None,
    };
    let attrs = object::find(step, id)?.into_iter().chain(attr);
    Ok(attrs.filter_map(|attr| attr.class.destination()).next())
}

/// Follows a route through every edge that its names have been. An edge made from a capability is
/// not followed, because what lies beyond it belongs to someone else.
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
                } else if let Some(member) =
                    store.run(|step| portal_destination(step, *target, life))?
                {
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
