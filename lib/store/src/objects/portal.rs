//! Edges between the members of a cluster.
//!
//! Such an edge has two halves. The member that holds it has a *portal*: an empty object whose
//! class names the other member. That member has an *export*: an edge to the real target from the
//! index [`ObjectId::EXPORTS`], named after the holder and the portal. Both halves are ordinary
//! objects and edges, so link counts, drafts and history need nothing special for them.
//!
//! Invariants: no snapshot shows a portal without its export. The halves change one after the
//! other, and the members take their parts of a snapshot at different moments. So each change to a
//! half waits while a snapshot is in doubt here. If the first change was too late for a snapshot,
//! the second then is too.

use crate::base::error::{Refusal, Result};
use crate::base::units::{EdgeId, Gid, GrantId, Instant, MemberId, ObjectId, Slot, Uid};
use crate::format::attr::{Attr, Class, Kind, Meta, Template};
use crate::format::edge::Edge;
use crate::format::key::{PREFIX_BYTES, attr_key};
use crate::format::record::birth_of;
use crate::mvcc::prepare;
use crate::mvcc::step::Step;
use crate::objects::index::{self, Removal};
use crate::objects::linking::Linking;
use crate::objects::{edge, object};
use borsh::{BorshDeserialize, BorshSerialize};

/// Names a portal throughout the cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub struct Portal {
    /// The member that has the portal.
    pub holder: MemberId,
    /// The portal's object number on that member.
    pub id: ObjectId,
}

impl Portal {
    /// The name of its export. The numbers have fixed widths, so one holder's exports sort
    /// together.
    pub fn name(self) -> Vec<u8> {
        format!("{:016x}-{:012x}", self.holder.0, self.id.0).into()
    }

    /// The portal that `edge` is the export of, or `None` if it is no export.
    pub fn of(edge: &Edge) -> Option<Self> {
        let name = str::from_utf8(&edge.name).ok().filter(|_| edge.index == ObjectId::EXPORTS)?;
        let (holder, id) = name.split_once('-')?;
        let [holder, id] = [holder, id].map(|number| u64::from_str_radix(number, 16).ok());
        Some(Self { holder: MemberId(holder?), id: ObjectId(id?) })
    }
}

/// The attributes that a portal copies from its target, to show without asking the other member.
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub struct TargetInfo {
    /// The target's kind.
    pub kind: Kind,
    /// The target's mode, owner and times, as they were when it was exported.
    pub meta: Meta,
}

/// Whether the store has ever been in a cluster.
pub fn is_enabled(step: &mut Step<'_>) -> Result<bool> {
    Ok(object::find(step, ObjectId::EXPORTS)?.is_some())
}

/// Makes the index of exports, unless it exists. That index is always held, and the only edge to it
/// is from itself, so no path from the root leads there.
pub fn enable(step: &mut Step<'_>) -> Result<()> {
    if is_enabled(step)? {
        return Ok(());
    }
    let attr = Attr::new(&Template::new(Kind::Index, 0o700, Uid(0), Gid(0)), step.begin_change()?);
    object::register(step, ObjectId::EXPORTS, Kind::Index)?;
    object::save(step, ObjectId::EXPORTS, &Attr { links: 1, ..attr })?;
    index::new_edge(step, ObjectId::EXPORTS, b"exports", ObjectId::EXPORTS, Kind::Index)?
        .add_to_index(step)
}

/// Picks the number for a new portal. The export is named after it, and must be made first.
pub fn reserve(step: &mut Step<'_>) -> Result<ObjectId> {
    step.fresh_number().map(ObjectId)
}

/// The member that the object `id` leads to, if it is a portal.
pub fn destination(step: &mut Step<'_>, id: ObjectId) -> Result<Option<MemberId>> {
    Ok(object::find(step, id)?.and_then(|attr| attr.class.destination()))
}

/// When a portal that has no home last changed. `None` for any other object. Such a portal was made
/// from a capability, or stands for an object inside a tree that has moved.
pub fn homeless_since(step: &mut Step<'_>, id: ObjectId) -> Result<Option<Instant>> {
    if !object::find(step, id)?.is_some_and(|attr| attr.class.is_portal() && attr.home().is_none())
    {
        return Ok(None);
    }
    step.record(&attr_key(id))?.map(birth_of).transpose()
}

/// Makes a portal called `name` in `index`, with the number `id` from [`reserve`]. If its target is
/// an index, the new edge is a stub and not a home.
pub fn make(
    step: &mut Step<'_>,
    (index, name): (ObjectId, &[u8]),
    id: ObjectId,
    destination: MemberId,
    TargetInfo { kind, meta }: TargetInfo,
) -> Result<Edge> {
    prepare::await_snapshot(step)?;
    let edge = index::new_edge(step, index, name, id, kind)?;
    let (account, class) = (object::attr(step, index)?.account, Class::Portal(destination));
    let blank = Attr::new(&Template::new(kind, 0, meta.uid, meta.gid), step.begin_change()?);
    object::register(step, id, kind)?;
    object::save(step, id, &Attr { links: 1, meta, account, class, ..blank })?;
    edge.add_to_index(step).map(|()| edge)
}

/// Turns an object into a portal to `destination`, or points a portal there. This does not free the
/// data or edges that the object had; that is done afterwards.
pub fn redirect(step: &mut Step<'_>, id: ObjectId, destination: MemberId) -> Result<()> {
    prepare::await_snapshot(step)?;
    let attr = object::attr(step, id)?;
    if !object::is_alive(step, id, &attr)? {
        return Err(Refusal::NotFound.into());
    }
    object::save(step, id, &Attr { class: Class::Portal(destination), unfinished: false, ..attr })
}

/// The export that this store has for another member's portal, if any.
pub fn find_export(step: &mut Step<'_>, portal: Portal) -> Result<Option<Edge>> {
    index::find(step, ObjectId::EXPORTS, &portal.name())
}

/// Exports `target` for another member's portal, which keeps it alive. This replaces any other
/// export for that portal. With a `grant`, the export lasts only as long as the grant does.
pub fn export(
    step: &mut Step<'_>,
    portal: Portal,
    target: ObjectId,
    grant: Option<GrantId>,
) -> Result<TargetInfo> {
    prepare::await_snapshot(step)?;
    let (Attr { kind, meta, .. }, existing) =
        (object::attr(step, target)?, find_export(step, portal)?);
    if existing.as_ref().is_none_or(|existing| (existing.target, existing.grant) != (target, grant))
    {
        existing.map_or(Ok(()), |existing| index::remove(step, &existing, Removal::Force))?;
        index::preserve_under(step, ObjectId::EXPORTS, &portal.name(), target, grant)?;
    }
    Ok(TargetInfo { kind, meta })
}

/// Removes a portal's export, but only if it is still the edge `edge`. One that has been made again
/// since the caller saw it stays.
pub fn release(step: &mut Step<'_>, portal: Portal, edge: EdgeId) -> Result<()> {
    prepare::await_snapshot(step)?;
    let found = find_export(step, portal)?.filter(|found| found.id == edge);
    found.map_or(Ok(()), |found| index::remove(step, &found, Removal::Force))
}

/// Up to `most` of the exports for the portals of `first.holder`, in order from `first` on.
pub fn exports_from(
    step: &mut Step<'_>,
    first: Portal,
    most: usize,
) -> Result<Vec<(Portal, Edge)>> {
    let from = Edge::name_key(ObjectId::EXPORTS, &first.name());
    let edges = step.gather(&from, PREFIX_BYTES, most, Edge::from_record)?;
    let named = edges.into_iter().map_while(|edge| Some((Portal::of(&edge)?, edge)));
    Ok(named.take_while(|(portal, _)| portal.holder == first.holder).collect())
}

/// Keeps a portal alive for as long as a grant on it lasts, by an edge from the index of exports.
pub(crate) fn keep_for(step: &mut Step<'_>, id: ObjectId, grant: GrantId) -> Result<()> {
    let name = format!("grant {grant}");
    if index::find(step, ObjectId::EXPORTS, name.as_bytes())?.is_none() {
        index::preserve_under(step, ObjectId::EXPORTS, name.as_bytes(), id, Some(grant))?;
    }
    Ok(())
}

/// Up to `most` edges of the index of exports, from the slots after `after`. Besides exports, these
/// include the edges that keep portals alive for grants, and the index's edge to itself.
pub fn export_edges(step: &mut Step<'_>, after: Slot, most: usize) -> Result<Vec<Edge>> {
    edge::edges(step, ObjectId::EXPORTS, after, most)
}
