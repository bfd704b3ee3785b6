//! The one name space that both dialects present: places, and walking between them.
//!
//! Every rule about names, permissions and attributes is here, once.

mod access;
mod acl;
pub mod attributes;
mod control;
pub mod entries;
pub mod listing;
pub mod open;
mod place;
pub mod xattrs;

pub use access::Permission;
pub use open::Exclusions;
pub use place::{Collector, Control, Description, Place};

use crate::{
    fault::{Result, require},
    limits::Budget,
    session::{Call, Handle, Origin},
    users::Users,
};
use granta_store::{Hold, ObjectId, Txn, Uid, index, object};
use granta_wire::{Dialect, Errno, Name, QId, collector};
use std::sync::Arc;

/// Who a fid acts for, and the root of what it can see.
pub struct Attachment {
    pub uid: Uid,
    pub dialect: Dialect,
    origin: Origin,
    /// Bounds the connection's fids that keep bytes in memory.
    buffers: Budget,
    root: Option<Hold>,
}

impl Attachment {
    pub fn new(uid: Uid, dialect: Dialect, origin: Origin, buffers: Budget) -> Self {
        Self { uid, dialect, origin, buffers, root: None }
    }

    fn root(&self) -> ObjectId {
        self.root.as_ref().map_or(ObjectId::ROOT, Hold::object)
    }

    fn is_superuser(&self) -> bool {
        self.uid == Uid(0)
    }

    /// Whether the user may look after the store itself: root, or whoever runs fsd.
    fn is_administrator(&self) -> bool {
        self.is_superuser() || self.uid.0 == rustix::process::geteuid().as_raw()
    }
}

/// One step of the store, taken for one user.
pub struct Context<'a, 'store> {
    pub tx: &'a mut Txn<'store>,
    pub attachment: &'a Attachment,
    pub users: &'a Users,
}

/// Attaches the directory that `aname` names, or the collector's tree.
pub fn attach(
    call: &mut Call<'_>,
    mut attachment: Attachment,
    aname: Name<'_>,
) -> Result<(Handle, QId)> {
    let (place, hold, qid) = call.step_as(&attachment, |cx| {
        let place = if aname == collector::ANAME {
            require(cx.attachment.is_administrator(), Errno::PERM)?;
            Place::Collector(Collector::Root)
        } else {
            Place::directory(resolve(cx, ObjectId::ROOT, aname)?.index()?)
        };
        Ok((place, hold(cx, place)?, place.describe(cx)?.qid))
    })?;
    attachment.root.clone_from(&hold);
    Ok((Handle { attachment: Arc::new(attachment), place, hold, open: open::Open::No }, qid))
}

fn hold(cx: &mut Context<'_, '_>, place: Place) -> Result<Option<Hold>> {
    let Some(anchor) = place.anchor() else { return Ok(None) };
    let attr = object::attr(cx.tx, anchor)?;
    Ok(Some(object::hold(cx.tx, anchor, &attr)?))
}

/// Returns the qids of as many names as could be walked, and a handle if that is all of them.
pub fn walk(
    call: &mut Call<'_>,
    from: &Handle,
    names: &[Name<'_>],
) -> Result<(Vec<QId>, Option<Handle>)> {
    if names.is_empty() {
        return Ok((Vec::new(), Some(from.duplicate())));
    }
    call.step(from, |cx| {
        let (mut place, mut qids) = (from.place, Vec::with_capacity(names.len()));
        for name in names {
            match step(cx, place, name) {
                Ok(next) => place = next,
                // A short walk reads as "not found", so damage must not be reported as one.
                Err(fault) if qids.is_empty() || fault.errno() == Errno::IO => return Err(fault),
                Err(_) => return Ok((qids, None)),
            }
            qids.push(place.qid(cx)?);
        }
        let handle = Handle {
            attachment: from.attachment.clone(),
            place,
            hold: hold(cx, place)?,
            open: open::Open::No,
        };
        Ok((qids, Some(handle)))
    })
}

fn step(cx: &mut Context<'_, '_>, from: Place, name: Name<'_>) -> Result<Place> {
    match (from, name) {
        (Place::Object { id, .. }, _) => {
            access::directory(cx, from.index()?, Permission::EXECUTE)?;
            match name {
                b"." => Ok(from),
                b".." => parent(cx, id),
                granta_wire::control::DIRECTORY => {
                    Ok(Place::Control { index: id, file: Control::Directory })
                }
                _ => Ok(Place::at(&index::lookup(cx.tx, id, name)?)),
            }
        }
        _ if !from.is_directory() => Err(Errno::NOTDIR.into()),
        (_, b".") | (Place::Collector(_), b"..") => Ok(from),
        (Place::Control { index, file }, _) => control::step(cx, index, file, name),
        _ => Ok(Collector::FILES
            .iter()
            .find(|(own, _)| *own == name)
            .map(|(_, file)| Place::Collector(*file))
            .ok_or(Errno::NOENT)?),
    }
}

/// The directory above an index: the one that holds its home. The attach's root is its own.
fn parent(cx: &mut Context<'_, '_>, index: ObjectId) -> Result<Place> {
    if index == cx.attachment.root() || index == ObjectId::ROOT {
        return Ok(Place::directory(index));
    }
    let home = Place::directory(index).edge(cx)?.ok_or(Errno::NOENT)?;
    Ok(Place::directory(home.index))
}

/// Walks a whole path. Stubs are followed, as a mount would; other symlinks are not.
fn resolve(cx: &mut Context<'_, '_>, start: ObjectId, path: &[u8]) -> Result<Place> {
    let mut place =
        Place::directory(if path.starts_with(b"/") { cx.attachment.root() } else { start });
    for name in path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()) {
        place = match step(cx, place, name)? {
            Place::Stub { target, .. } => Place::directory(target),
            place => place,
        };
    }
    Ok(place)
}
