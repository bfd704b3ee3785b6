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

/// Walks the names of a Twalk. Returns the qids of as many as could be walked, and a handle if that
/// is all of them. As 9P requires, a name that is missing is an error only if it is the first.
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
            match walk_name(cx, place, name).and_then(|next| portals::require_local(cx, next)) {
                Ok(next) => place = next,
                // Clients take a short walk to mean "not found". That would be wrong for damage,
                // for a view that has gone, and for a name on another member.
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

/// Looks up one name, which may be `.`, `..` or `.granta`. A stub is returned, and not followed.
pub(crate) fn walk_name(cx: &mut Context<'_, '_>, from: Place, name: Name<'_>) -> Result<Place> {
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
        (Place::Control { index, file }, _) => control_files::walk_name(cx, index, file, name),
        _ => Ok(Place::Collector(
            Collector::named(name, cx.server.cluster().is_member()).ok_or(Errno::NOENT)?,
        )),
    }
}

/// What `..` leads to: the directory that holds the home entry of `index`. The root of the
/// attachment is its own parent.
pub(crate) fn parent(cx: &mut Context<'_, '_>, index: ObjectId) -> Result<Place> {
    if index == cx.attachment.root || index == ObjectId::ROOT {
        return Ok(Place::directory(index));
    }
    let home = Place::directory(index).edge(cx)?.ok_or(Errno::NOENT)?;
    Ok(Place::directory(home.index))
}

/// Walks a whole path from `start`, or from the attached root if it begins with `/`. Stubs are
/// followed, but real symlinks are not. Fails with EREMOTE if the path leads to another member.
pub(crate) fn resolve(cx: &mut Context<'_, '_>, start: ObjectId, path: &[u8]) -> Result<Place> {
    resolve_to_portal(cx, start, path).and_then(|(place, _)| portals::require_local(cx, place))
}

/// Like [`resolve`], but it stops at a portal. Also returns what is left of the path.
pub(crate) fn resolve_to_portal<'p>(
    cx: &mut Context<'_, '_>,
    start: ObjectId,
    mut path: &'p [u8],
) -> Result<(Place, &'p [u8])> {
    let mut place = Place::directory(start);
    if path.starts_with(b"/") {
        cx.return_to_top()?;
        place = Place::directory(cx.attachment.root);
        // The root may have been deleted, if no fid is on it any more.
        let attr = object::attr(cx.step, cx.attachment.root)?;
        require(object::is_alive(cx.step, cx.attachment.root, &attr)?, Errno::NOENT)?;
    }
    while let Some(begin) = path.iter().position(|&byte| byte != b'/') {
        if portals::crossing(cx, place)?.is_some() {
            return Ok((place, path));
        }
        let name = path[begin..].split(|&byte| byte == b'/').next().unwrap_or_default();
        (place, path) = (walk_name(cx, place, name)?, &path[begin + name.len()..]);
        if let Place::Stub { index, .. } = place {
            let stub = index::lookup(cx.step, index, name)?;
            place = cx.cross(&stub)?;
        }
    }
    require(path.is_empty() || place.is_directory(), Errno::NOTDIR)?;
    Ok((place, &[]))
}
