//! Who a fid acts for, and the part of the graph that it can see.
//!
//! Under a grant, a fid only ever moves down edges, or up to an index that lies within its root by
//! home edges. Following a stub starts a new attachment, rooted at the stub's target. So `..` cannot
//! reach the home of something that was only lent.

use super::{Collector, Context, Place, hold, open::Open, resolve};
use crate::{
    fault::{Result, require},
    grants::Authority,
    limits::Budget,
    session::{Call, Handle, Origin},
};
use granta_store::{
    ObjectId, Uid,
    grant::{self, Use},
    index::{self, Edge},
    object,
};
use granta_wire::{
    Dialect, Errno, QId,
    capability::{Capability, Rights},
    collector,
};
use std::{borrow::Cow, sync::Arc};

#[derive(Clone)]
pub struct Attachment {
    pub uid: Uid,
    pub dialect: Dialect,
    pub origin: Origin,
    pub authority: Authority,
    /// Bounds the connection's fids that keep bytes in memory.
    pub(super) buffers: Budget,
    pub(super) root: ObjectId,
    /// The attach itself, if this is the far side of a stub.
    top: Option<Arc<Attachment>>,
}

impl Attachment {
    pub fn new(uid: Uid, dialect: Dialect, origin: Origin, buffers: Budget) -> Self {
        let authority = Authority::inherent(Rights::ALL);
        Self { uid, dialect, origin, authority, buffers, root: ObjectId::ROOT, top: None }
    }

    pub(super) fn is_superuser(&self) -> bool {
        self.uid == Uid(0)
    }

    /// Whether the user may look after the store itself: root or whoever runs fsd, by no grant.
    pub fn is_administrator(&self) -> bool {
        !self.authority.is_granted()
            && (self.is_superuser() || self.uid.0 == rustix::process::geteuid().as_raw())
    }

    /// Whether the user's grants may name any user, or none.
    pub fn acts_for_all(&self) -> bool {
        self.is_superuser() || self.is_administrator()
    }

    pub(super) fn top(self: &Arc<Self>) -> &Arc<Self> {
        self.top.as_ref().unwrap_or(self)
    }
}

impl Context<'_, '_> {
    fn reattach(&mut self, mut attachment: Attachment) {
        attachment.uid = attachment.authority.uid.unwrap_or(attachment.uid);
        self.attachment = Cow::Owned(Arc::new(attachment));
    }

    /// Whether the user may know of an index that was not reached by walking down to it.
    pub(super) fn may_see(&mut self, index: ObjectId) -> Result<bool> {
        Ok(!self.attachment.authority.is_granted()
            || index::is_within(self.tx, index, self.attachment.root)?)
    }

    /// Follows a stub. From here on, the step has no more authority than the edge gives.
    pub(super) fn cross(&mut self, stub: &Edge) -> Result<Place> {
        if stub.grant.is_some() || self.attachment.authority.is_granted() {
            let top = Some(self.attachment.top().clone());
            let mut beyond =
                Attachment { root: stub.target, top, ..Attachment::clone(&self.attachment) };
            if let Some(id) = stub.grant {
                let grant = grant::find(self.tx, id)?.ok_or(Errno::KEYREVOKED)?;
                self.grants.narrow(&mut beyond.authority, id, &grant)?;
            }
            self.reattach(beyond);
        }
        Ok(Place::nameless(stub.target, stub.kind))
    }

    /// Takes up the authority of a capability, and says whether that has spent a ticket.
    fn present(&mut self, capability: &Capability, tickets: &[Authority]) -> Result<bool> {
        let (id, grant) = self.grants.redeem(self.tx, capability)?;
        match grant.usable {
            Use::Unlimited => {}
            Use::Once => grant::spend(self.tx, id, &grant)?,
            Use::Spent => require(
                tickets.iter().any(|ticket| ticket.grants().last() == Some(id)),
                Errno::KEYREVOKED,
            )?,
        }
        let mut authority = Authority::inherent(Rights(grant.rights));
        self.grants.narrow(&mut authority, id, &grant)?;
        self.reattach(Attachment {
            authority,
            root: grant.object,
            ..Attachment::clone(&self.attachment)
        });
        Ok(grant.usable == Use::Once)
    }
}

/// Attaches what `path` names below the capability's object, or without one below the root.
pub fn attach(
    call: &mut Call<'_>,
    mut attachment: Attachment,
    capability: Option<Capability>,
    mut path: &[u8],
    tickets: &mut Vec<Authority>,
) -> Result<(Handle, QId)> {
    if capability.is_none() && path == collector::ANAME {
        require(attachment.is_administrator(), Errno::PERM)?;
        (attachment.authority.rights, path) = (Rights::COLLECT, b"");
    }
    let (handle, qid, ticket) = call.step_as(&Arc::new(attachment), |cx| {
        let spent =
            capability.as_ref().map_or(Ok(false), |capability| cx.present(capability, tickets))?;
        let ticket = spent.then(|| cx.attachment.authority.clone());
        let root = cx.attachment.root;
        let place = if cx.attachment.authority.rights == Rights::COLLECT {
            require(path.is_empty(), Errno::NOENT).map(|()| Place::Collector(Collector::Root))?
        } else if path.iter().all(|&byte| byte == b'/') {
            Place::nameless(root, object::attr(cx.tx, root)?.kind)
        } else {
            require(object::attr(cx.tx, root)?.is_index(), Errno::NOTDIR)?;
            Place::directory(resolve(cx, root, path)?.index()?)
        };
        let root = place.anchor().unwrap_or(root);
        let attachment =
            Arc::new(Attachment { root, top: None, ..Attachment::clone(&cx.attachment) });
        Ok((
            Handle { attachment, place, hold: hold(cx, place)?, open: Open::No },
            place.describe(cx)?.qid,
            ticket,
        ))
    })?;
    if let Some(ticket) = ticket {
        tickets.push(ticket);
        // A crash must not make it good again.
        call.hold_until_durable(1);
    }
    Ok((handle, qid))
}
