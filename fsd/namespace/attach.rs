//! Carries out Tattach, which turns a credential and a path into a client's first handle.
//!
//! Invariants: the handle's root is the place that was attached, so `..` cannot leave it. The use
//! of a ticket (a one-use capability) is durable before the client hears of its success.

use super::{
    attachment::Attachment,
    call::Call,
    context::{Context, hold},
    handle::{Handle, Open},
    place::{Collector, Place},
    portals::{self, Crossing, RemoteView},
    walk::resolve_to_portal,
};
use crate::{
    base::{
        client::Attach,
        fault::{Fault, Result, require},
    },
    services::grants::authority::Authority,
};
use granta_store::{
    Instant, MemberId, ObjectId, RetainedBy, Slot, Uid, View,
    grant::{self, Use},
    history::{self, calendar, snapshot},
    index::{self, Edge},
    object,
    portal::{self, Portal},
    two_phase,
};
use granta_wire::{
    Errno, QId,
    capability::{Capability, Rights},
    collector,
};
use std::sync::{Arc, atomic::Ordering::Relaxed};

/// What a client shows in order to attach.
pub(crate) enum Credential {
    /// Nothing. The caller has checked that the client's listener is a trusted one.
    None,
    /// A capability, which the caller has checked is not forged.
    Capability(Capability),
    /// Another member's word for one of its clients.
    PeerClient(PeerClient),
    /// The secret of a referral, which stands for what the client has here through another member.
    Referral(Arc<Attachment>),
}

/// Attaches `path`, which starts at the credential's object, or without one at the store's root.
///
/// If the path reaches a portal, the handle is on that portal, and the [`RemoteAttach`] says what
/// the other member has left to do. `tickets` holds the tickets that this connection has spent,
/// which it alone may present again.
pub(crate) fn attach(
    call: &mut Call<'_>,
    mut attachment: Attachment,
    credential: &Credential,
    mut path: &[u8],
    tickets: &mut Vec<Authority>,
) -> Result<(Handle, QId, Option<RemoteAttach>)> {
    if matches!(credential, Credential::None) && path == collector::ANAME {
        require(attachment.is_administrator(), Errno::PERM)?;
        (attachment.authority.rights, path) = (Rights::COLLECT, b"");
    }
    let wants_empty = matches!(credential, Credential::PeerClient(peer) if peer.wants_empty);
    let (handle, qid, ticket, remote_attach) = call.step_as(&Arc::new(attachment), |cx| {
        let spent = match credential {
            Credential::None => false,
            Credential::Capability(capability) => cx.present_capability(capability, tickets)?,
            Credential::PeerClient(peer) => cx.enter_export(peer).map(|()| false)?,
            Credential::Referral(forwarded) => {
                let client = cx.attachment.client.clone();
                cx.reattach(Attachment { client, qid_mask: 0, ..Attachment::clone(forwarded) });
                cx.attachment.authority.confirm().map(|()| false)?
            }
        };
        let ticket = spent.then(|| cx.attachment.authority.clone());
        let root = cx.attachment.root;
        let (place, rest) = if cx.attachment.authority.rights == Rights::COLLECT {
            require(path.is_empty(), Errno::NOENT)
                .map(|()| (Place::Collector(Collector::Root), path))?
        } else if path.iter().all(|&byte| byte == b'/') {
            (Place::nameless(root, object::attr(cx.step, root)?.kind), &[][..])
        } else {
            require(object::attr(cx.step, root)?.is_index(), Errno::NOTDIR)?;
            let start = path.iter().position(|&byte| byte != b'/').unwrap_or_default();
            let (place, rest) = resolve_to_portal(cx, root, &path[start..])?;
            (Place::directory(place.index()?), rest)
        };
        let remote_attach = portals::crossing(cx, place)?.map(|crossing| RemoteAttach {
            crossing,
            path: rest.into(),
            wants_empty,
        });
        let root = place.anchor().unwrap_or(root);
        if wants_empty && remote_attach.is_none() {
            require(index::edges(cx.step, root, Slot::default(), 1)?.is_empty(), Errno::NOTEMPTY)?;
        }
        let attachment =
            Arc::new(Attachment { root, top: None, ..Attachment::clone(&cx.attachment) });
        let handle = Handle { attachment, place, hold: hold(cx, place)?, open: Open::No };
        Ok((handle, place.describe(cx)?.qid, ticket, remote_attach))
    })?;
    let Attachment { uid, root, ref authority, ref client, .. } = *handle.attachment;
    *client.attach.lock() = Some(Attach { uid, root, grant: authority.grants().last() });
    if let Some(ticket) = ticket {
        tickets.push(ticket);
        // Otherwise a crash could make the ticket usable a second time.
        call.hold_until_durable(1);
    }
    Ok((handle, qid, remote_attach))
}

/// A client of another member, as that member describes it.
pub(crate) struct PeerClient {
    /// The member that it has come through.
    pub member: MemberId,
    /// The portal on that member through which the client came. The object that this server exports
    /// to that portal becomes the client's root. `None` for the collector's files.
    pub portal: Option<ObjectId>,
    /// The user that the client acts as on that member.
    pub uid: Uid,
    /// What the client may do on that member. Its `since` is a wall-clock time, because one
    /// member's instants mean nothing to another.
    pub authority: Authority,
    /// Whether the client is a `granta mount`.
    pub is_mount: bool,
    /// Whether the client has said that its kernel checks Unix permissions.
    pub checks_permissions: bool,
    /// Whether the client is in the present, the past or a transaction.
    pub view: RemoteView,
    /// If the client is in a transaction, the view of this server's part of it.
    pub draft: Option<View>,
    /// If set, the attach fails with ENOTEMPTY unless the directory is empty.
    pub wants_empty: bool,
}

/// What is left of an attach whose path has reached a portal. Another member must finish it.
pub(crate) struct RemoteAttach {
    pub crossing: Crossing,
    /// The part of the path that lies beyond the portal.
    pub path: Vec<u8>,
    /// As in [`PeerClient`].
    pub wants_empty: bool,
}

impl Context<'_, '_> {
    /// Switches to the authority and the root of a capability. Returns whether that spent a ticket.
    fn present_capability(
        &mut self,
        capability: &Capability,
        tickets: &[Authority],
    ) -> Result<bool> {
        let (id, grant) = self.server.grants().redeem(self.step, capability)?;
        require(Rights(grant.rights) != Rights::STANDBY, Errno::ACCESS)?;
        match grant.usable {
            Use::Unlimited => {}
            Use::Once => grant::spend(self.step, id, &grant)?,
            Use::Spent => require(
                tickets.iter().any(|ticket| ticket.grants().last() == Some(id)),
                Errno::KEYREVOKED,
            )?,
        }
        let authority = self.server.grants().authority(id, &grant);
        authority.confirm()?;
        let history_roots = self.history_roots(&grant)?;
        self.reattach(Attachment {
            history_roots,
            authority,
            root: grant.object,
            ..Attachment::clone(&self.attachment)
        });
        Ok(grant.usable == Use::Once)
    }

    /// Makes the object that is exported to `peer`'s portal the root. The client gets only the
    /// rights that both its own member and the export allow. EIDRM means that the export is gone.
    fn enter_export(&mut self, peer: &PeerClient) -> Result<()> {
        let &PeerClient { member, uid, view, draft, .. } = peer;
        let mut authority = peer.authority.clone();
        if portals::is_a_time(authority.since) {
            authority.since = self.instant_of(authority.since)?;
        }
        self.attachment.client.is_mount.fetch_or(peer.is_mount, Relaxed);
        self.attachment.client.checks_permissions.fetch_or(peer.checks_permissions, Relaxed);
        self.reattach(Attachment { uid, authority, ..Attachment::clone(&self.attachment) });
        let Some(id) = peer.portal else {
            return require(peer.authority.rights == Rights::COLLECT, Errno::PERM);
        };
        let gone =
            |fault: Fault| if fault.errno() == Errno::NOENT { Errno::IDRM.into() } else { fault };
        let export = self.find_export(Portal { holder: member, id }, view, draft).map_err(gone)?;
        self.reattach(Attachment {
            history_roots: [export.target].into(),
            ..Attachment::clone(&self.attachment)
        });
        let attr = object::attr(self.step, export.target)?;
        require(object::is_alive(self.step, export.target, &attr)?, Errno::IDRM)?;
        self.cross(&export).map(drop)
    }

    /// Converts a time from another member to an instant of this store. That member's clock may be
    /// ahead of ours, so a time in the future is taken as now.
    fn instant_of(&mut self, time: Instant) -> Result<Instant> {
        Ok(calendar::instant_of(self.step, time)?.unwrap_or_else(|| history::now(self.step)))
    }

    /// Enters the local view that matches `view`, and finds the edge exported to `portal` in it.
    fn find_export(
        &mut self,
        portal: Portal,
        view: RemoteView,
        draft: Option<View>,
    ) -> Result<Edge> {
        let (view, view_time) = match view {
            RemoteView::Present => (View::Present, None),
            RemoteView::Transaction(_) => (draft.ok_or(Errno::STALE)?, None),
            RemoteView::Time(time) => {
                let at = self.instant_of(time)?;
                two_phase::await_time(self.step, at)?;
                (View::Past(history::at(self.step, at)?, RetainedBy::History), Some(time))
            }
            RemoteView::Snapshot(made) => {
                two_phase::await_snapshot(self.step)?;
                let found =
                    snapshot::list(self.step)?.into_iter().find(|snapshot| snapshot.made == made);
                (View::Past(found.ok_or(Errno::NOENT)?.at, RetainedBy::Snapshot), Some(made))
            }
        };
        self.enter_view(view, ObjectId::EXPORTS)?;
        self.set_view_time(view_time);
        Ok(portal::find_export(self.step, portal)?.ok_or(Errno::NOENT)?)
    }
}
