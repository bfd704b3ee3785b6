//! Edges between servers.
//!
//! Such an edge has two halves. Its holder has a *portal*: an empty object whose class names the other
//! server. That server has an *export*: an edge from the index [`ObjectId::EXPORTS`], named after the
//! holder and the portal. Both are ordinary records, so they are counted, drafted and remembered as any are.
//!
//! One half changes after the other, and the servers make their parts of a snapshot at different
//! moments. So each change to a half waits for a snapshot that is in doubt here. If the first change
//! came too late for a snapshot, then so does the second.

use crate::base::error::{Refusal, Result};
use crate::base::units::{EdgeId, Gid, GrantId, Instant, MemberId, ObjectId, Slot, Uid};
use crate::format::key::{PREFIX_BYTES, attr_key};
use crate::format::record::birth_of;
use crate::mvcc::prepare;
use crate::mvcc::step::Step;
use crate::objects::attr::{Attr, Class, Kind, Meta, Template};
use crate::objects::edge::{self, Edge};
use crate::objects::index::{self, Removal};
use crate::objects::object;
use borsh::{BorshDeserialize, BorshSerialize};

/// A portal, as the whole cluster knows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub struct Portal {
    pub holder: MemberId,
    pub id: ObjectId,
}

impl Portal {
    /// The name of its export.
    pub fn name(self) -> Vec<u8> {
        format!("{:016x}-{:012x}", self.holder.0, self.id.0).into()
    }

    /// The portal that an edge is the export of.
    pub fn of(edge: &Edge) -> Option<Self> {
        let name = str::from_utf8(&edge.name).ok().filter(|_| edge.index == ObjectId::EXPORTS)?;
        let (holder, id) = name.split_once('-')?;
        let [holder, id] = [holder, id].map(|number| u64::from_str_radix(number, 16).ok());
        Some(Self { holder: MemberId(holder?), id: ObjectId(id?) })
    }
}

/// What a portal shows of its target, where the other server is not asked.
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub struct TargetInfo {
    pub kind: Kind,
    pub meta: Meta,
}

/// Whether the store has ever been in a cluster.
pub fn is_enabled(step: &mut Step<'_>) -> Result<bool> {
    Ok(object::find(step, ObjectId::EXPORTS)?.is_some())
}

/// Makes the index of exports. It is always held, and its one edge is its own.
pub fn enable(step: &mut Step<'_>) -> Result<()> {
    if is_enabled(step)? {
        return Ok(());
    }
    let attr = Attr::new(&Template::new(Kind::Index, 0o700, Uid(0), Gid(0)), step.begin_change()?);
    object::register(step, ObjectId::EXPORTS, Kind::Index)?;
    object::save(step, ObjectId::EXPORTS, &Attr { links: 1, ..attr })?;
    index::vacant(step, ObjectId::EXPORTS, b"exports", ObjectId::EXPORTS, Kind::Index)?.enter(step)
}

/// A number for a portal, so that its export can be made first.
pub fn reserve(step: &mut Step<'_>) -> Result<ObjectId> {
    step.fresh_number().map(ObjectId)
}

/// The server that an object stands for one of, if it is a portal.
pub fn destination(step: &mut Step<'_>, id: ObjectId) -> Result<Option<MemberId>> {
    Ok(object::find(step, id)?.and_then(|attr| attr.class.destination()))
}

/// When a portal last changed, if it has no home. It was then made from a capability, or lay in a
/// tree that has moved.
pub fn homeless_since(step: &mut Step<'_>, id: ObjectId) -> Result<Option<Instant>> {
    if !object::find(step, id)?.is_some_and(|attr| attr.class.is_portal() && attr.home().is_none())
    {
        return Ok(None);
    }
    step.record(&attr_key(id))?.map(birth_of).transpose()
}

/// Makes a portal, which is a stub if its target is an index.
pub fn make(
    step: &mut Step<'_>,
    (index, name): (ObjectId, &[u8]),
    id: ObjectId,
    destination: MemberId,
    TargetInfo { kind, meta }: TargetInfo,
) -> Result<Edge> {
    prepare::await_snapshot(step)?;
    let edge = index::vacant(step, index, name, id, kind)?;
    let (account, class) = (object::attr(step, index)?.account, Class::Portal(destination));
    let blank = Attr::new(&Template::new(kind, 0, meta.uid, meta.gid), step.begin_change()?);
    object::register(step, id, kind)?;
    object::save(step, id, &Attr { links: 1, meta, account, class, ..blank })?;
    edge.enter(step).map(|()| edge)
}

/// Makes an object a portal, or has one lead elsewhere. What it had is freed afterwards.
pub fn redirect(step: &mut Step<'_>, id: ObjectId, destination: MemberId) -> Result<()> {
    prepare::await_snapshot(step)?;
    let attr = object::attr(step, id)?;
    if !object::is_alive(step, id, &attr)? {
        return Err(Refusal::NotFound.into());
    }
    object::save(step, id, &Attr { class: Class::Portal(destination), unfinished: false, ..attr })
}

pub fn find_export(step: &mut Step<'_>, portal: Portal) -> Result<Option<Edge>> {
    index::find(step, ObjectId::EXPORTS, &portal.name())
}

/// Has `target` kept alive for a portal, in place of whatever was. With a grant, that lasts as long as it does.
pub fn export(
    step: &mut Step<'_>,
    portal: Portal,
    target: ObjectId,
    grant: Option<GrantId>,
) -> Result<TargetInfo> {
    prepare::await_snapshot(step)?;
    let (Attr { kind, meta, .. }, known) =
        (object::attr(step, target)?, find_export(step, portal)?);
    if known.as_ref().is_none_or(|known| (known.target, known.grant) != (target, grant)) {
        known.map_or(Ok(()), |known| index::remove(step, &known, Removal::Force))?;
        index::preserve_under(step, ObjectId::EXPORTS, &portal.name(), target, grant)?;
    }
    Ok(TargetInfo { kind, meta })
}

/// Removes an export, unless it has been made anew since it was seen as `edge`.
pub fn release(step: &mut Step<'_>, portal: Portal, edge: EdgeId) -> Result<()> {
    prepare::await_snapshot(step)?;
    let found = find_export(step, portal)?.filter(|found| found.id == edge);
    found.map_or(Ok(()), |found| index::remove(step, &found, Removal::Force))
}

/// Up to `most` of the exports to one holder, from that of `first` on.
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

/// Keeps a portal alive for as long as a grant on it stands.
pub(crate) fn keep_for(step: &mut Step<'_>, id: ObjectId, grant: GrantId) -> Result<()> {
    let name = format!("grant {grant}");
    if index::find(step, ObjectId::EXPORTS, name.as_bytes())?.is_none() {
        index::preserve_under(step, ObjectId::EXPORTS, name.as_bytes(), id, Some(grant))?;
    }
    Ok(())
}

/// Up to `most` of the edges of the index of exports, of whatever kind, in the slots after `after`.
pub fn kept(step: &mut Step<'_>, after: Slot, most: usize) -> Result<Vec<Edge>> {
    edge::edges(step, ObjectId::EXPORTS, after, most)
}
