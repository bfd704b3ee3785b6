//! What every object has: its attributes.

use super::{Hold, account, class::Class, graph_key};
use crate::{
    ClientId, EdgeId, Gid, ObjectId, PassId, Refusal, Result, Timestamp, Txn, Uid,
    catalog::{Key, key::Field},
};
use borsh::{BorshDeserialize, BorshSerialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Kind {
    File,
    Index,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

/// The modes that Plan 9 has and POSIX lacks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Flags {
    pub append: bool,
    pub exclusive: bool,
    pub temporary: bool,
}

/// The attributes that clients set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Meta {
    /// The permission, setuid, setgid and sticky bits.
    pub mode: u16,
    pub flags: Flags,
    pub uid: Uid,
    pub gid: Gid,
    pub atime: Timestamp,
    pub mtime: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Device {
    pub major: u32,
    pub minor: u32,
}

/// The edge by which an index appears as a directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Home {
    pub index: ObjectId,
    pub edge: EdgeId,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Listing {
    pub home: Option<Home>,
    pub edges: u64,
    /// How many of its edges are homes.
    pub homes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Attr {
    pub kind: Kind,
    pub meta: Meta,
    pub ctime: Timestamp,
    pub created: Timestamp,
    /// Changes whenever the contents do.
    pub version: u32,
    /// The edges that lead here.
    pub links: u32,
    pub size: u64,
    /// The pages that are not holes.
    pub pages: u64,
    /// Whether the file's first bytes are in the catalog. It then has no pages.
    pub inline: bool,
    /// Whether extents past the end are still waiting to be freed.
    pub(crate) trimming: bool,
    pub class: Class,
    /// Whether it has been written since it was last closed.
    pub unfinished: bool,
    /// The client that is making it. Until that closes it, no other sees it.
    pub unborn: Option<ClientId>,
    /// What its extended attributes count against their limit.
    pub xattr_bytes: u32,
    /// The index whose quota account it is charged to.
    pub account: Option<ObjectId>,
    pub device: Option<Device>,
    /// Present for an index, and only for one.
    pub listing: Option<Listing>,
}

/// What a new object is to be.
#[derive(Clone, Copy, Debug)]
pub struct Template {
    pub kind: Kind,
    pub mode: u16,
    pub flags: Flags,
    pub uid: Uid,
    pub gid: Gid,
    pub device: Option<Device>,
}

impl Template {
    pub fn new(kind: Kind, mode: u16, uid: Uid, gid: Gid) -> Self {
        Self { kind, mode, flags: Flags::default(), uid, gid, device: None }
    }
}

impl Attr {
    pub fn new(template: &Template, now: Timestamp) -> Self {
        let Template { kind, mode, flags, uid, gid, device } = *template;
        Self {
            kind,
            meta: Meta { mode, flags, uid, gid, atime: now, mtime: now },
            ctime: now,
            created: now,
            version: 1,
            links: 0,
            size: 0,
            pages: 0,
            inline: false,
            trimming: false,
            class: Class::Normal,
            unfinished: false,
            unborn: None,
            xattr_bytes: 0,
            account: None,
            device,
            listing: (kind == Kind::Index).then(Listing::default),
        }
    }

    pub fn is_index(&self) -> bool {
        self.listing.is_some()
    }

    /// Whether it is a file that can never change again.
    pub(crate) fn is_sealed(&self) -> bool {
        self.class == Class::Immutable && !self.is_index()
    }

    pub fn home(&self) -> Option<Home> {
        self.listing?.home
    }

    /// Records a change of contents.
    pub(crate) fn touch(&mut self, now: Timestamp) {
        (self.meta.mtime, self.ctime) = (now, now);
        self.version = self.version.checked_add(1).unwrap_or(1);
    }
}

impl Class {
    /// The class without what holds only for one object of one store.
    pub(crate) fn portable(self) -> Self {
        if let Self::Scratch { .. } = self { Self::SCRATCH } else { self }
    }
}

pub(crate) fn key(object: ObjectId) -> Key {
    Key::object(object, Field::Main)
}

pub fn find(tx: &mut Txn<'_>, object: ObjectId) -> Result<Option<Attr>> {
    tx.get(&key(object))
}

pub fn attr(tx: &mut Txn<'_>, object: ObjectId) -> Result<Attr> {
    Ok(find(tx, object)?.ok_or(Refusal::NotFound)?)
}

pub(crate) fn save(tx: &mut Txn<'_>, object: ObjectId, attr: &Attr) -> Result<()> {
    account::recharge(tx, object, Some(attr))?;
    if let Some(draft) = tx.draft() {
        return crate::draft::save_attr(tx, draft, object, attr);
    }
    let value = tx.newborn(attr, &[])?;
    set_record(tx, object, attr, Some(&value))
}

/// Sets or removes the record of an object's attributes. A shadow has no history.
pub(crate) fn set_record(
    tx: &mut Txn<'_>,
    object: ObjectId,
    attr: &Attr,
    value: Option<&[u8]>,
) -> Result<()> {
    if attr.class.is_shadow() { tx.write(key(object), value) } else { tx.set(key(object), value) }
}

/// Changes an object's attributes. `change` is given the time.
pub(crate) fn update(
    tx: &mut Txn<'_>,
    object: ObjectId,
    change: impl FnOnce(&mut Attr, Timestamp) -> Result<()>,
) -> Result<Attr> {
    let mut attr = attr(tx, object)?;
    change(&mut attr, tx.begin_change()?)?;
    save(tx, object, &attr)?;
    Ok(attr)
}

/// Changes what clients may set. `change` is given the time, which becomes the ctime.
pub fn set_meta(
    tx: &mut Txn<'_>,
    object: ObjectId,
    change: impl FnOnce(&mut Meta, Timestamp),
) -> Result<Attr> {
    update(tx, object, |attr, now| {
        change(&mut attr.meta, now);
        attr.ctime = now;
        Ok(())
    })
}

/// Counts a new object, and enters an index in the collector's graph.
pub(crate) fn register(tx: &mut Txn<'_>, object: ObjectId, kind: Kind) -> Result<()> {
    if tx.draft().is_some() {
        return Ok(());
    }
    let totals = tx.totals_mut()?;
    totals.objects = totals.objects.saturating_add(1);
    if kind == Kind::Index {
        totals.indices = totals.indices.saturating_add(1);
        tx.put(graph_key(object, Field::Main), &PassId::default(), &[])?;
    }
    Ok(())
}

pub(crate) fn create_root(tx: &mut Txn<'_>, template: &Template) -> Result<()> {
    let attr = Attr::new(&Template { kind: Kind::Index, ..*template }, tx.begin_change()?);
    register(tx, ObjectId::ROOT, Kind::Index)?;
    save(tx, ObjectId::ROOT, &attr)
}

/// Whether an object may be held or given an edge: it is neither being freed nor condemned.
pub fn is_alive(tx: &mut Txn<'_>, object: ObjectId, attr: &Attr) -> Result<bool> {
    if tx.view() != crate::View::Present {
        return Ok(attr.links > 0 || object == ObjectId::ROOT);
    } else if attr.links == 0 && object != ObjectId::ROOT && !tx.store.holds.is_held(object) {
        return Ok(false);
    }
    let verdict = tx.state.totals.verdict;
    match verdict {
        Some(verdict)
            if attr.is_index() && tx.get(&graph_key(object, Field::Main))? == Some(verdict) =>
        {
            let doubt = tx.state.doubt.as_ref().filter(|doubt| doubt.is_verdict());
            doubt.map_or(Ok(false), |doubt| Err(doubt.stall()))
        }
        _ => Ok(true),
    }
}

/// Keeps an object, and all that it reaches, alive until the hold is dropped.
pub fn hold(tx: &mut Txn<'_>, object: ObjectId, attr: &Attr) -> Result<Hold> {
    crate::freeze::await_thaw(tx, object)?;
    if !is_alive(tx, object, attr)? {
        return Err(Refusal::NotFound.into());
    }
    if attr.is_index() {
        tx.state.watch.note(object);
    }
    Ok(tx.store.holds.acquire(object, attr.is_index()))
}
