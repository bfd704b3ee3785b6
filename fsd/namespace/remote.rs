//! The local half of the walks and removals that the cluster's router makes across a portal.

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

pub(crate) fn is_root(handle: &Handle) -> bool {
    handle.place == Place::directory(handle.attachment.root)
}

/// Walks one name, which may lead to a portal, or up from one. This blocks.
pub(crate) fn step(
    server: &Server,
    from: &Handle,
    name: Name<'_>,
) -> Result<(Handle, QId, Option<Crossing>)> {
    run(server, &from.attachment, |cx| {
        let place = match (crossing(cx, from.place)?, name) {
            (None, _) => walk::step(cx, from.place, name)?,
            (Some(_), b"..") => listing::parent(cx, from.place)?,
            // It has moved during the walk.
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

/// The home edge of a portal: one in a directory, or with no name the handle's own. This blocks.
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

/// This blocks.
pub(crate) fn remove_home(server: &Server, user: &Arc<Attachment>, edge: &Edge) -> Result<()> {
    run(server, user, |cx| {
        let edge = index::find(cx.step, edge.index, &edge.name)?
            .filter(|found| found == edge)
            .ok_or(Errno::NOENT)?;
        entries::remove(cx, &edge, Removal::Force)
    })
}
