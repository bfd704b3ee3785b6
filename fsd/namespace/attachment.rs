//! Who a fid acts for, and the part of the graph that it can see.
//!
//! Under a grant, a fid only ever moves down edges, or up to an index that lies within its root by
//! home edges. Following a stub starts a new attachment, rooted at the stub's target. So `..` cannot
//! reach the home of something that was only lent.

use super::{
    Collector, Context, Place,
    abroad::{self, Onward, Visitor},
    hold,
    open::Open,
    resolve_near,
};
use crate::{
    client::{Attach, Client},
    fault::{Fault, Result, require},
    grants::Authority,
    session::{Call, Handle, Origin, gate},
};
use granta_store::{
    Instant, Keeper, ObjectId, Slot, Uid, View,
    grant::{self, Grant, Use},
    history::Reader,
    index::{self, Edge},
    object, portal,
};
use granta_wire::{
    Dialect, Errno, NO_UID, QId,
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
    pub client: Arc<Client>,
    pub view: View,
    /// What names the view on other servers: the time that was asked for, or when the snapshot was made.
    pub moment: Option<Instant>,
    /// Sets its qids apart from those of the server that it has come through.
    pub qid_mask: u64,
    /// Keeps the view's instant from being thinned away.
    pub(super) _reader: Option<Reader>,
    pub(super) root: ObjectId,
    /// The objects of the grants that history is seen under. It is shown only from within them all.
    pub(super) fences: Arc<[ObjectId]>,
    /// The NAME, in `.granta/versions/NAME`.
    pub(super) versions_of: Option<Arc<[u8]>>,
    /// The attach itself, if this is the far side of a stub.
    pub(super) top: Option<Arc<Attachment>>,
}

impl Attachment {
    pub fn new(uid: Uid, dialect: Dialect, origin: Origin, client: Arc<Client>) -> Self {
        let authority = Authority::inherent(Rights::ALL);
        Self {
            uid,
            dialect,
            origin,
            authority,
            client,
            view: View::Present,
            moment: None,
            qid_mask: 0,
            _reader: None,
            root: ObjectId::ROOT,
            fences: Arc::default(),
            versions_of: None,
            top: None,
        }
    }

    #[must_use]
    pub fn as_user(&self, uid: Uid) -> Self {
        Self { uid, top: self.top.as_ref().map(|top| top.claimed_by(uid.0)), ..self.clone() }
    }

    /// The same for the user that a mount names in a request, who is heeded wherever no grant has
    /// fixed another.
    pub fn claimed_by(self: &Arc<Self>, uid: u32) -> Arc<Self> {
        let heeds = |own: &Self| uid != NO_UID && own.authority.uid.is_none() && own.uid.0 != uid;
        if !heeds(self) && !heeds(self.top()) {
            return self.clone();
        }
        let top = self.top.as_ref().map(|top| top.claimed_by(uid));
        Arc::new(Self { uid: self.authority.uid.unwrap_or(Uid(uid)), top, ..Self::clone(self) })
    }

    fn narrowed(&self, limit: &Authority) -> Result<Self> {
        Ok(Self { authority: self.authority.narrowed(limit)?, ..self.clone() })
    }

    pub fn is_superuser(&self) -> bool {
        self.uid == Uid(0)
    }

    /// Whether the user may look after the store itself: root or whoever runs fsd, by no grant.
    pub fn is_administrator(&self) -> bool {
        self.is_steward() && !self.authority.is_granted()
    }

    /// Whether the user may look after the tree that it is in: an administrator, also of the server that it has come from.
    pub fn is_steward(&self) -> bool {
        self.authority.steward.is_some_and(|steward| self.is_superuser() || self.uid == steward)
    }

    /// Whether the user's grants may name any user, or none.
    pub fn acts_for_all(&self) -> bool {
        self.is_superuser() || self.is_steward()
    }

    pub(super) fn top(self: &Arc<Self>) -> &Arc<Self> {
        self.top.as_ref().unwrap_or(self)
    }
}

impl Context<'_, '_> {
    pub(super) fn reattach(&mut self, mut attachment: Attachment) {
        attachment.uid = attachment.authority.uid.unwrap_or(attachment.uid);
        self.attachment = Cow::Owned(Arc::new(attachment));
    }

    /// Has the rest of the step act as an earlier attachment, in its view.
    pub(super) fn revert(&mut self, attachment: &Arc<Attachment>) -> Result<()> {
        self.attachment = Cow::Owned(attachment.clone());
        Ok(self.tx.enter(attachment.view)?)
    }

    /// Goes back to the root of the attach, as its user, but regains no right that a stub has taken.
    pub(super) fn return_to_top(&mut self) -> Result<()> {
        let (here, top) = (&self.attachment.authority, self.attachment.top());
        if here.grants().eq(top.authority.grants()) {
            return self.revert(&top.clone());
        }
        let mut limit = Authority::inherent(here.rights);
        limit.steward = here.steward;
        self.revert(&Arc::new(top.narrowed(&limit)?))
    }

    /// Goes on in another view, with `root` as all that can be seen of it. The past is read-only.
    pub(super) fn enter_view(&mut self, view: View, root: ObjectId) -> Result<Place> {
        self.tx.enter(view)?;
        let attr = object::attr(self.tx, root)?;
        let mut inside = Attachment {
            view,
            root,
            top: None,
            versions_of: None,
            moment: None,
            ..Attachment::clone(&self.attachment)
        };
        if let View::Past(at, keeper) = view {
            let limit = Authority::inherent(Rights(Rights::READ.0 | Rights::HISTORY.0));
            inside.authority = inside.authority.narrowed(&limit)?;
            inside._reader = (keeper == Keeper::History).then(|| Reader::new(self.tx, at));
        }
        self.reattach(inside);
        Ok(Place::nameless(root, attr.kind))
    }

    pub(super) fn set_moment(&mut self, moment: Option<Instant>) {
        self.reattach(Attachment { moment, ..Attachment::clone(&self.attachment) });
    }

    pub(super) fn enter_versions(&mut self, name: &[u8]) {
        self.reattach(Attachment {
            versions_of: Some(name.into()),
            ..Attachment::clone(&self.attachment)
        });
    }

    fn fences(&mut self, grant: &Grant) -> Result<Arc<[ObjectId]>> {
        let mut fences = vec![grant.object];
        for &id in grant.ancestors.iter().filter(|_| Rights(grant.rights).includes(Rights::HISTORY))
        {
            fences.extend(grant::find(self.tx, id)?.map(|ancestor| ancestor.object));
        }
        Ok(fences.into())
    }

    /// Whether the user may know of an index that was not reached by walking down to it.
    pub(super) fn may_see(&mut self, index: ObjectId) -> Result<bool> {
        Ok(!self.attachment.authority.is_granted()
            || index::is_within(self.tx, index, self.attachment.root)?)
    }

    /// Since when an index has been within all that the user was granted, or [`Instant::NEVER`].
    pub(super) fn shared_since(&mut self, index: ObjectId) -> Result<Instant> {
        let mut since = self.attachment.authority.since;
        for &fence in self.attachment.fences.clone().iter() {
            since = since.max(match index::within_since(self.tx, index, fence)? {
                Some(entered) => entered,
                None => portal::homeless_since(self.tx, index)?.unwrap_or(Instant::NEVER),
            });
        }
        Ok(since)
    }

    /// From when on the user may see the past of an index. Before it came into a granted tree, its
    /// contents were not the holder's.
    pub(super) fn earliest(&mut self, index: ObjectId) -> Result<Instant> {
        const UNSHARED: &str = "its history is not the capability's: it has its home outside the granted tree, or was reached through a member that runs an older fsd";
        gate::history(&self.attachment)?;
        let since = self.shared_since(index)?;
        (since < Instant::NEVER).then_some(since).ok_or(Fault::Explained(Errno::ACCESS, UNSHARED))
    }

    /// Follows a stub. From here on, the step has no more authority than the edge gives.
    pub(super) fn cross(&mut self, stub: &Edge) -> Result<Place> {
        let Attachment { ref authority, view, .. } = **self.attachment;
        if stub.grant.is_none() && !authority.is_granted() {
            return Ok(Place::nameless(stub.target, stub.kind));
        }
        let has_horizon = view == View::Present
            && authority.is_borrowed()
            && authority.rights.includes(Rights::HISTORY)
            && stub.index != ObjectId::EXPORTS;
        // An edge made from a capability, of this server or another, shares history from its own time on.
        let (mut limit, fences) = match stub.grant {
            Some(id) => {
                let grant = grant::find(self.tx, id)?.ok_or(Errno::KEYREVOKED)?;
                (self.server.grants.authority(id, &grant), Some(self.fences(&grant)?))
            }
            None => {
                let is_lent =
                    has_horizon && portal::homeless_since(self.tx, stub.target)?.is_some();
                (Authority::inherent(Rights::ALL), is_lent.then(|| [stub.target].into()))
            }
        };
        if has_horizon && fences.is_some() {
            limit.since = self.shared_since(stub.index)?.max(grant::lent_since(self.tx, stub)?);
        }
        let beyond = Attachment {
            root: stub.target,
            top: Some(self.attachment.top().clone()),
            fences: fences.unwrap_or_else(|| self.attachment.fences.clone()),
            ..self.attachment.narrowed(&limit)?
        };
        if let (View::Past(..), Some(_)) = (view, stub.grant) {
            gate::history(&beyond)?;
        }
        self.reattach(beyond);
        Ok(Place::nameless(stub.target, stub.kind))
    }

    /// Takes up the authority of a capability, and says whether that has spent a ticket.
    fn present(&mut self, capability: &Capability, tickets: &[Authority]) -> Result<bool> {
        let (id, grant) = self.server.grants.redeem(self.tx, capability)?;
        match grant.usable {
            Use::Unlimited => {}
            Use::Once => grant::spend(self.tx, id, &grant)?,
            Use::Spent => require(
                tickets.iter().any(|ticket| ticket.grants().last() == Some(id)),
                Errno::KEYREVOKED,
            )?,
        }
        let authority = self.server.grants.authority(id, &grant);
        authority.confirm()?;
        let fences = self.fences(&grant)?;
        self.reattach(Attachment {
            fences,
            authority,
            root: grant.object,
            ..Attachment::clone(&self.attachment)
        });
        Ok(grant.usable == Use::Once)
    }
}

pub enum Credential {
    None,
    Capability(Capability),
    Visitor(Visitor),
}

/// Attaches what `path` names below the credential's object, or without one below the root. If the way
/// there comes to a portal, this attaches that, and says what is left to do.
pub fn attach(
    call: &mut Call<'_>,
    mut attachment: Attachment,
    credential: &Credential,
    mut path: &[u8],
    tickets: &mut Vec<Authority>,
) -> Result<(Handle, QId, Option<Onward>)> {
    if matches!(credential, Credential::None) && path == collector::ANAME {
        require(attachment.is_administrator(), Errno::PERM)?;
        (attachment.authority.rights, path) = (Rights::COLLECT, b"");
    }
    let wants_empty =
        matches!(credential, Credential::Visitor(visitor) if visitor.passport.wants_empty);
    let (handle, qid, ticket, onward) = call.step_as(&Arc::new(attachment), |cx| {
        let spent = match credential {
            Credential::None => false,
            Credential::Capability(capability) => cx.present(capability, tickets)?,
            Credential::Visitor(visitor) => cx.admit(visitor).map(|()| false)?,
        };
        let ticket = spent.then(|| cx.attachment.authority.clone());
        let root = cx.attachment.root;
        let (place, rest) = if cx.attachment.authority.rights == Rights::COLLECT {
            require(path.is_empty(), Errno::NOENT)
                .map(|()| (Place::Collector(Collector::Root), path))?
        } else if path.iter().all(|&byte| byte == b'/') {
            (Place::nameless(root, object::attr(cx.tx, root)?.kind), &[][..])
        } else {
            require(object::attr(cx.tx, root)?.is_index(), Errno::NOTDIR)?;
            let start = path.iter().position(|&byte| byte != b'/').unwrap_or_default();
            let (place, rest) = resolve_near(cx, root, &path[start..])?;
            (Place::directory(place.index()?), rest)
        };
        let onward = abroad::crossing(cx, place)?.map(|crossing| Onward {
            crossing,
            path: rest.into(),
            wants_empty,
        });
        let root = place.anchor().unwrap_or(root);
        if wants_empty && onward.is_none() {
            require(index::edges(cx.tx, root, Slot::default(), 1)?.is_empty(), Errno::NOTEMPTY)?;
        }
        let attachment =
            Arc::new(Attachment { root, top: None, ..Attachment::clone(&cx.attachment) });
        let handle = Handle { attachment, place, hold: hold(cx, place)?, open: Open::No };
        Ok((handle, place.describe(cx)?.qid, ticket, onward))
    })?;
    let Attachment { uid, root, ref authority, ref client, .. } = *handle.attachment;
    *client.attach.lock() = Some(Attach { uid, root, grant: authority.grants().last() });
    if let Some(ticket) = ticket {
        tickets.push(ticket);
        // A crash must not make it good again.
        call.hold_until_durable(1);
    }
    Ok((handle, qid, onward))
}
