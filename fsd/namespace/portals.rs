//! Recognizes portals: local objects that stand for an object on another member of the cluster.
//!
//! The name space never talks to other members about a file. It fails with `Refusal::REMOTE`, and
//! the cluster's router, which called it, takes the request from there.

use super::{
    context::Context,
    place::{Collector, Place},
};
use crate::base::fault::Result;
use borsh::{BorshDeserialize, BorshSerialize};
use granta_store::{
    Error, Instant, MemberId, ObjectId, Refusal, View, freeze, portal, two_phase::TransactionId,
};

/// Where a portal leads.
#[derive(Clone, Copy)]
pub(crate) struct Crossing {
    /// The member that has the object.
    pub member: MemberId,
    /// The portal's own number, by which that member finds the object. `None` for the way to that
    /// member's collector files.
    pub portal: Option<ObjectId>,
    /// The earliest instant at which the client may see the history of what lies beyond.
    pub since: Instant,
}

/// The view that a client is in, in terms that mean the same on every member.
#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
pub(crate) enum RemoteView {
    Present,
    /// Automatic history, at this wall-clock time.
    Time(Instant),
    /// The snapshot that was made at this time.
    Snapshot(Instant),
    /// An open transaction.
    Transaction(TransactionId),
}

/// Whether `since` is a real time. The least value means "all history", and the greatest "none".
pub(crate) fn is_a_time(since: Instant) -> bool {
    Instant::default() < since && since < Instant::NEVER
}

/// Where `place` leads, if it is a portal. The step waits while the object is being moved to
/// another member.
pub(crate) fn crossing(cx: &mut Context<'_, '_>, place: Place) -> Result<Option<Crossing>> {
    Ok(match place {
        _ if !cx.server.federation().is_enabled() => None,
        Place::Object { id, .. } => {
            freeze::await_thaw(cx.step, id)?;
            let Some(member) = portal::destination(cx.step, id)? else { return Ok(None) };
            let is_bounded =
                cx.attachment.view == View::Present && cx.attachment.authority.depends_on_grant();
            let since = if is_bounded { cx.shared_since(id)? } else { Instant::default() };
            Some(Crossing { member, portal: Some(id), since })
        }
        Place::Collector(Collector::Member(member)) => {
            Some(Crossing { member, portal: None, since: Instant::default() })
        }
        _ => None,
    })
}

/// Returns `place`, or fails with EREMOTE if it is a portal.
pub(crate) fn require_local(cx: &mut Context<'_, '_>, place: Place) -> Result<Place> {
    if crossing(cx, place)?.is_some() {
        Err(Error::from(Refusal::REMOTE).into())
    } else {
        Ok(place)
    }
}
