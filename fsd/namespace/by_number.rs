//! Finds an object by its number, for a client that has no name for it.
//!
//! Invariants: the client gets only what it could have walked to from its root, without following a
//! stub. So guessing numbers gains it nothing, and it cannot tell why a number fails.

use super::{access, context::Context, permission::Permission, place::Place, portals};
use crate::base::fault::{Result, require};
use granta_store::{
    EdgeId, ObjectId, View, class,
    index::{self, Edge},
    object,
};
use granta_wire::Errno;

/// How many of a file's names are tried.
const NAMES_MAX: usize = 256;
/// How far below the root an object may be.
const DEPTH_MAX: usize = 1 << 16;

/// The place of the object `id`. Fails with ESTALE if the client could not walk to it.
pub(crate) fn find(cx: &mut Context<'_, '_>, id: ObjectId) -> Result<Place> {
    require(cx.attachment.view == View::Present && id <= ObjectId::MAX, Errno::STALE)?;
    let attr = object::find(cx.step, id)?.ok_or(Errno::STALE)?;
    if id == cx.attachment.root {
        return Ok(Place::nameless(id, attr.kind));
    }
    require(class::is_shown(cx.step, id, Some(cx.attachment.client.id))?, Errno::STALE)?;
    let names = match attr.home() {
        Some(home) => Vec::from_iter(index::locate(cx.step, id, home.edge)?),
        None => index::edges_to(cx.step, id, EdgeId::default(), NAMES_MAX)?,
    };
    for edge in names {
        if !edge.is_stub() && is_reachable(cx, &edge)? {
            let place = Place::at(&edge);
            return require(portals::crossing(cx, place)?.is_none(), Errno::STALE).map(|()| place);
        }
    }
    Err(Errno::STALE.into())
}

/// Whether the user may search every directory from the root down to the one that has `edge`.
fn is_reachable(cx: &mut Context<'_, '_>, edge: &Edge) -> Result<bool> {
    let mut index = edge.index;
    for _ in 0..DEPTH_MAX {
        let attr = object::attr(cx.step, index)?;
        if !access::allows(cx, index, &attr, Permission::EXECUTE)? {
            break;
        } else if index == cx.attachment.root {
            return Ok(true);
        }
        let Some(home) = attr.home() else { break };
        index = home.index;
    }
    Ok(false)
}
