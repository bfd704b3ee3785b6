//! The local half of the walks and removals that the cluster's router makes across a portal (a
//! local object that stands for one on another member).
//!
//! ESTALE from here means that a tree has moved between members since the router last looked.

use super::{
    attachment::Attachment,
    context::{hold, run},
    entries,
    handle::{Handle, Open},
    listing,
    place::Place,
    portals::{Crossing, crossing, require_local},
    walk,
};
use crate::{base::fault::Result, services::server::Server};
use granta_store::index::{self, Edge, Removal};
use granta_wire::{Errno, Name, QId};
use std::sync::Arc;

/// Whether a handle is on the root of its attachment.
pub(crate) fn is_root(handle: &Handle) -> bool {
    handle.place == Place::directory(handle.attachment.root)
}

/// Walks one name, which may lead to a portal, or with `..` up from one. Returns the new handle,
/// its qid, and where it leads if it is a portal. This blocks.
pub(crate) fn walk_name(
    server: &Server,
    from: &Handle,
    name: Name<'_>,
) -> Result<(Handle, QId, Option<Crossing>)> {
    run(server, &from.attachment, |cx| {
        let place = match (crossing(cx, from.place)?, name) {
            (None, _) => walk::walk_name(cx, from.place, name)?,
            (Some(_), b"..") => listing::parent(cx, from.place)?,
            // The directory has moved to another member during the walk.
            (Some(_), _) => return Err(Errno::STALE.into()),
        };
        let handle = Handle {
            attachment: Arc::clone(&cx.attachment),
            place,
            hold: hold(cx, place)?,
            open: Open::No,
        };
        Ok((handle, place.qid(cx)?, crossing(cx, place)?))
    })
}

/// Finds the directory entry of a portal that is to be removed, and where the portal leads. That is
/// the entry `name` in `from`, or with no name the entry of `from` itself. This blocks.
pub(crate) fn find_home(
    server: &Server,
    from: &Handle,
    name: Option<Name<'_>>,
) -> Result<(Edge, Crossing)> {
    run(server, &from.attachment, |cx| {
        let edge = match name {
            Some(name) => require_local(cx, from.place)
                .or(Err(Errno::STALE.into()))
                .and_then(|place| entries::named(cx, place, name))?,
            None => entries::own_edge(cx, from.place)?,
        };
        let crossing = crossing(cx, Place::at(&edge))?.ok_or(Errno::STALE)?;
        Ok((edge, crossing))
    })
}

/// Removes the entry that [`find_home`] found, or gives ENOENT if it has changed since. This
/// blocks.
pub(crate) fn remove_home(server: &Server, user: &Arc<Attachment>, edge: &Edge) -> Result<()> {
    run(server, user, |cx| {
        let edge = index::find(cx.step, edge.index, &edge.name)?
            .filter(|found| found == edge)
            .ok_or(Errno::NOENT)?;
        entries::remove(cx, &edge, Removal::Force)
    })
}
