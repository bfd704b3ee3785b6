//! Edges between servers.
//!
//! Such an edge has two halves. Its holder has a *portal*: an empty object whose class names the other
//! server. That server has an *export*: an edge from the index [`ObjectId::EXPORTS`], named after the
//! holder and the portal. Both are ordinary records, so they are counted, drafted and remembered as any are.
//!
//! One half changes after the other, and the servers make their parts of a snapshot at different
//! moments. So each change to a half waits for a snapshot that is in doubt here. If the first change
//! came too late for a snapshot, then so does the second.

pub mod aliases;

use super::doubt::await_snapshot;
use crate::{
    EdgeId, Gid, GrantId, Instant, MemberId, ObjectId, Refusal, Result, Slot, Txn, Uid,
    catalog::{birth_of, key::PREFIX_BYTES},
    class::Class,
    file,
    index::{self, Edge, Removal},
    object::{self, Attr, Kind, Meta, Template},
    objects::reclaim::{self, Cause},
};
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
pub struct Likeness {
    pub kind: Kind,
    pub meta: Meta,
}

/// Whether the store has ever been in a cluster.
pub fn is_enabled(tx: &mut Txn<'_>) -> Result<bool> {
    Ok(object::find(tx, ObjectId::EXPORTS)?.is_some())
}

/// Makes the index of exports. It is always held, and its one edge is its own.
pub fn enable(tx: &mut Txn<'_>) -> Result<()> {
    if is_enabled(tx)? {
        return Ok(());
    }
    let attr = Attr::new(&Template::new(Kind::Index, 0o700, Uid(0), Gid(0)), tx.begin_change()?);
    object::register(tx, ObjectId::EXPORTS, Kind::Index)?;
    object::save(tx, ObjectId::EXPORTS, &Attr { links: 1, ..attr })?;
    index::vacant(tx, ObjectId::EXPORTS, b"exports", ObjectId::EXPORTS, Kind::Index)?.enter(tx)
}

/// A number for a portal, so that its export can be made first.
pub fn reserve(tx: &mut Txn<'_>) -> Result<ObjectId> {
    tx.fresh_number().map(ObjectId)
}

/// The server that an object stands for one of, if it is a portal.
pub fn destination(tx: &mut Txn<'_>, id: ObjectId) -> Result<Option<MemberId>> {
    Ok(object::find(tx, id)?.and_then(|attr| attr.class.destination()))
}

/// When a portal last changed, if it has no home. It was then made from a capability, or lay in a
/// tree that has moved.
pub fn homeless_since(tx: &mut Txn<'_>, id: ObjectId) -> Result<Option<Instant>> {
    if !object::find(tx, id)?.is_some_and(|attr| attr.class.is_portal() && attr.home().is_none()) {
        return Ok(None);
    }
    tx.record(&object::key(id))?.map(birth_of).transpose()
}

/// Makes a portal, which is a stub if its target is an index.
pub fn make(
    tx: &mut Txn<'_>,
    (index, name): (ObjectId, &[u8]),
    id: ObjectId,
    destination: MemberId,
    Likeness { kind, meta }: Likeness,
) -> Result<Edge> {
    await_snapshot(tx)?;
    let edge = index::vacant(tx, index, name, id, kind)?;
    let (account, class) = (object::attr(tx, index)?.account, Class::Portal(destination));
    let blank = Attr::new(&Template::new(kind, 0, meta.uid, meta.gid), tx.begin_change()?);
    object::register(tx, id, kind)?;
    object::save(tx, id, &Attr { links: 1, meta, account, class, ..blank })?;
    edge.enter(tx).map(|()| edge)
}

/// Makes an object a portal, or has one lead elsewhere. What it had is freed afterwards.
pub fn redirect(tx: &mut Txn<'_>, id: ObjectId, destination: MemberId) -> Result<()> {
    await_snapshot(tx)?;
    let attr = object::attr(tx, id)?;
    if !object::is_alive(tx, id, &attr)? {
        return Err(Refusal::NotFound.into());
    }
    object::save(tx, id, &Attr { class: Class::Portal(destination), unfinished: false, ..attr })
}

/// Frees a little of what a portal had before it was one, and says whether there was anything.
pub(crate) fn hollow(tx: &mut Txn<'_>, id: ObjectId, mut attr: Attr) -> Result<bool> {
    if attr.is_index() {
        return reclaim::shed_edges(tx, id, Cause::Dropped);
    } else if std::mem::take(&mut attr.size) == 0 {
        return Ok(false);
    }
    file::cut(tx, id, &mut attr)?;
    object::save(tx, id, &attr).map(|()| true)
}

pub fn find_export(tx: &mut Txn<'_>, portal: Portal) -> Result<Option<Edge>> {
    index::find(tx, ObjectId::EXPORTS, &portal.name())
}

/// Has `target` kept alive for a portal, in place of whatever was. With a grant, that lasts as long as it does.
pub fn export(
    tx: &mut Txn<'_>,
    portal: Portal,
    target: ObjectId,
    grant: Option<GrantId>,
) -> Result<Likeness> {
    await_snapshot(tx)?;
    let (Attr { kind, meta, .. }, known) = (object::attr(tx, target)?, find_export(tx, portal)?);
    if known.as_ref().is_none_or(|known| (known.target, known.grant) != (target, grant)) {
        known.map_or(Ok(()), |known| index::remove(tx, &known, Removal::Force))?;
        index::preserve_under(tx, ObjectId::EXPORTS, &portal.name(), target, grant)?;
    }
    Ok(Likeness { kind, meta })
}

/// Removes an export, unless it has been made anew since it was seen as `edge`.
pub fn release(tx: &mut Txn<'_>, portal: Portal, edge: EdgeId) -> Result<()> {
    await_snapshot(tx)?;
    let found = find_export(tx, portal)?.filter(|found| found.id == edge);
    found.map_or(Ok(()), |found| index::remove(tx, &found, Removal::Force))
}

/// Up to `most` of the exports to one holder, from that of `first` on.
pub fn exports_from(tx: &mut Txn<'_>, first: Portal, most: usize) -> Result<Vec<(Portal, Edge)>> {
    let from = Edge::name_key(ObjectId::EXPORTS, &first.name());
    let edges = tx.gather(&from, PREFIX_BYTES, most, Edge::from_record)?;
    let named = edges.into_iter().map_while(|edge| Some((Portal::of(&edge)?, edge)));
    Ok(named.take_while(|(portal, _)| portal.holder == first.holder).collect())
}

/// Keeps a portal alive for as long as a grant on it stands.
pub(super) fn keep_for(tx: &mut Txn<'_>, id: ObjectId, grant: GrantId) -> Result<()> {
    let name = format!("grant {grant}");
    if index::find(tx, ObjectId::EXPORTS, name.as_bytes())?.is_none() {
        index::preserve_under(tx, ObjectId::EXPORTS, name.as_bytes(), id, Some(grant))?;
    }
    Ok(())
}

/// Up to `most` of the edges of the index of exports, of whatever kind, in the slots after `after`.
pub fn kept(tx: &mut Txn<'_>, after: Slot, most: usize) -> Result<Vec<Edge>> {
    index::edges(tx, ObjectId::EXPORTS, after, most)
}
