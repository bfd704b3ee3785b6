//! Tattach: turns a credential and a path into the first handle of a client.

use super::{
    attachment::Attachment,
    call::Call,
    context::{Context, hold},
    handle::{Handle, Open},
    place::{Collector, Place},
    portals::{self, Crossing, RemoteView},
    walk::resolve_near,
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

pub(crate) enum Credential {
    None,
    Capability(Capability),
    PeerClient(PeerClient),
}

/// Attaches what `path` names below the credential's object, or without one below the root. If the way
/// there comes to a portal, this attaches that, and says what is left to do.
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
            let (place, rest) = resolve_near(cx, root, &path[start..])?;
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
        // A crash must not make it good again.
        call.hold_until_durable(1);
    }
    Ok((handle, qid, remote_attach))
}

/// A client of another member, as that member describes it.
pub(crate) struct PeerClient {
    /// The member that it has come through.
    pub member: MemberId,
    /// That member's portal, whose export here is the root. `None` for the collector's tree.
    pub portal: Option<ObjectId>,
    pub uid: Uid,
    /// What it may do there. Its `since` is a time by the host's clock.
    pub authority: Authority,
    pub is_mount: bool,
    pub view: RemoteView,
    /// In a transaction, this server's part of it.
    pub draft: Option<View>,
    /// If set, the attach fails unless it is of an empty directory.
    pub wants_empty: bool,
}

/// The rest of an attach, which is another server's to do.
pub(crate) struct RemoteAttach {
    pub crossing: Crossing,
    pub path: Vec<u8>,
    pub wants_empty: bool,
}

impl Context<'_, '_> {
    /// Takes up the authority of a capability, and says whether that has spent a ticket.
    fn present_capability(
        &mut self,
        capability: &Capability,
        tickets: &[Authority],
    ) -> Result<bool> {
        let (id, grant) = self.server.grants().redeem(self.step, capability)?;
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

    /// Takes up the authority that both the other member and the export give, with the export's target as the root.
    fn enter_export(&mut self, peer: &PeerClient) -> Result<()> {
        let &PeerClient { member, uid, view, draft, .. } = peer;
        let mut authority = peer.authority.clone();
        if portals::is_a_time(authority.since) {
            authority.since = self.instant_of(authority.since)?;
        }
        self.attachment.client.is_mount.fetch_or(peer.is_mount, Relaxed);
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

    /// The instant here of a time on another member's clock, which may be ahead.
    fn instant_of(&mut self, time: Instant) -> Result<Instant> {
        Ok(calendar::instant_of(self.step, time)?.unwrap_or_else(|| history::now(self.step)))
    }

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
