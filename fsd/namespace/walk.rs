//! Walking from one place to another: by one name, by the names of a Twalk, or by a whole path.

use super::{
    access,
    call::Call,
    context::{Context, hold},
    control_files,
    handle::{Handle, Open},
    permission::Permission,
    place::{Collector, Control, Place},
    portals,
};
use crate::base::fault::{Result, require};
use granta_store::{ObjectId, index, object};
use granta_wire::{Errno, Name, QId};
use std::sync::Arc;

/// Returns the qids of as many names as could be walked, and a handle if that is all of them.
pub(crate) fn walk(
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
            match step(cx, place, name).and_then(|next| portals::require_local(cx, next)) {
                Ok(next) => place = next,
                // A short walk reads as "not found", so damage must not be reported as one.
                Err(fault)
                    if qids.is_empty()
                        || matches!(fault.errno(), Errno::IO | Errno::STALE | Errno::REMOTE) =>
                {
                    return Err(fault);
                }
                Err(_) => return Ok((qids, None)),
            }
            qids.push(place.qid(cx)?);
        }
        let handle = Handle {
            attachment: Arc::clone(&cx.attachment),
            place,
            hold: hold(cx, place)?,
            open: Open::No,
        };
        Ok((qids, Some(handle)))
    })
}

pub(crate) fn step(cx: &mut Context<'_, '_>, from: Place, name: Name<'_>) -> Result<Place> {
    match (from, name) {
        (Place::Object { id, .. }, _) => {
            access::directory(cx, from.index()?, Permission::EXECUTE)?;
            match name {
                b"." => Ok(from),
                b".." => parent(cx, id),
                granta_wire::control::DIRECTORY => {
                    Ok(Place::Control { index: id, file: Control::Directory })
                }
                _ => Ok(Place::at(&cx.lookup(id, name)?)),
            }
        }
        _ if !from.is_directory() => Err(Errno::NOTDIR.into()),
        (_, b".") | (Place::Collector(_), b"..") => Ok(from),
        (Place::Control { index, file }, _) => control_files::step(cx, index, file, name),
        _ => Ok(Place::Collector(
            Collector::named(name, cx.server.cluster().is_member()).ok_or(Errno::NOENT)?,
        )),
    }
}

/// The directory above an index: the one that holds its home. The attach's root is its own.
pub(crate) fn parent(cx: &mut Context<'_, '_>, index: ObjectId) -> Result<Place> {
    if index == cx.attachment.root || index == ObjectId::ROOT {
        return Ok(Place::directory(index));
    }
    let home = Place::directory(index).edge(cx)?.ok_or(Errno::NOENT)?;
    Ok(Place::directory(home.index))
}

/// Walks a whole path. Stubs are followed, as a mount would; other symlinks are not.
pub(crate) fn resolve(cx: &mut Context<'_, '_>, start: ObjectId, path: &[u8]) -> Result<Place> {
    resolve_near(cx, start, path).and_then(|(place, _)| portals::require_local(cx, place))
}

/// Like [`resolve`], but it stops at a portal. Also returns what is left of the path.
pub(crate) fn resolve_near<'p>(
    cx: &mut Context<'_, '_>,
    start: ObjectId,
    mut path: &'p [u8],
) -> Result<(Place, &'p [u8])> {
    let mut place = Place::directory(start);
    if path.starts_with(b"/") {
        cx.return_to_top()?;
        place = Place::directory(cx.attachment.root);
        // No fid need be holding the root any more.
        let attr = object::attr(cx.step, cx.attachment.root)?;
        require(object::is_alive(cx.step, cx.attachment.root, &attr)?, Errno::NOENT)?;
    }
    while let Some(begin) = path.iter().position(|&byte| byte != b'/') {
        if portals::crossing(cx, place)?.is_some() {
            return Ok((place, path));
        }
        let name = path[begin..].split(|&byte| byte == b'/').next().unwrap_or_default();
        (place, path) = (step(cx, place, name)?, &path[begin + name.len()..]);
        if let Place::Stub { index, .. } = place {
            let stub = index::lookup(cx.step, index, name)?;
            place = cx.cross(&stub)?;
        }
    }
    require(path.is_empty() || place.is_directory(), Errno::NOTDIR)?;
    Ok((place, &[]))
}
