//! Who a fid acts for, with what authority, and which part of the store it can see.
//!
//! Invariants: an attachment never changes once fids share it. Code that needs a different one
//! makes a copy. The attachment in `top` has no `top` of its own.

use crate::{
    base::{
        client::{Client, Origin},
        fault::Result,
    },
    services::{grants::authority::Authority, transactions::Principal},
};
use granta_store::{Instant, ObjectId, Uid, View, history::Reader};
use granta_wire::{Dialect, NO_UID, capability::Rights};
use std::sync::{Arc, atomic::Ordering::Relaxed};

/// The user, the authority and the view that a fid acts with. The fids that are walked from one
/// attach share it, until a walk follows a stub or enters another view.
#[derive(Clone)]
pub(crate) struct Attachment {
    /// The user whose permissions are checked, and who owns what is created.
    pub uid: Uid,
    pub dialect: Dialect,
    /// Which listener the client came by.
    pub origin: Origin,
    /// The rights that the client has, and the grants that they depend on.
    pub authority: Authority,
    /// The state that all the fids of the connection share.
    pub client: Arc<Client>,
    /// The state of the store that is seen: the present, an instant or a transaction's draft.
    pub view: View,
    /// For a view of the past, the wall-clock time by which other members can find the same view:
    /// the time that was asked for, or when the snapshot was made.
    pub view_time: Option<Instant>,
    /// Is XORed into qid paths for a client of another member, so that they differ from the qid
    /// paths of that member's own files. 0 for other clients.
    pub qid_mask: u64,
    /// Stops the retention policy from dropping the view's instant while it is being read.
    pub(super) _reader: Option<Reader>,
    /// The object that `..` stops at.
    pub(super) root: ObjectId,
    /// The objects of the grants that the client depends on. It may see a directory's history only
    /// from the time at which the directory was inside all of them.
    pub(super) history_roots: Arc<[ObjectId]>,
    /// NAME, for a fid in `.granta/versions/NAME`. A `Place` is too small to hold it.
    pub(super) versions_of: Option<Arc<[u8]>>,
    /// The attachment that the client started with, if this one was made by following a stub.
    pub(super) top: Option<Arc<Attachment>>,
}

impl Attachment {
    /// An attachment to the store's root in the present, with all rights. A credential narrows it.
    pub(crate) fn new(uid: Uid, dialect: Dialect, origin: Origin, client: Arc<Client>) -> Self {
        let authority = Authority::without_grant(Rights::ALL);
        Self {
            uid,
            dialect,
            origin,
            authority,
            client,
            view: View::Present,
            view_time: None,
            qid_mask: 0,
            _reader: None,
            root: ObjectId::ROOT,
            history_roots: Arc::default(),
            versions_of: None,
            top: None,
        }
    }

    /// This attachment, acting as `uid`. A mount serves many users, and names one in each lookup.
    /// The claim is ignored if it is `NO_UID`, or if a grant has fixed the user.
    pub(crate) fn claimed_by(self: &Arc<Self>, uid: u32) -> Arc<Self> {
        let would_change =
            |it: &Self| uid != NO_UID && it.authority.uid.is_none() && it.uid.0 != uid;
        if !would_change(self) && !would_change(self.top()) {
            return self.clone();
        }
        let top = self.top.as_ref().map(|top| top.claimed_by(uid));
        Arc::new(Self { uid: self.authority.uid.unwrap_or(Uid(uid)), top, ..Self::clone(self) })
    }

    /// This attachment, with only the authority that `limit` also allows.
    pub(super) fn narrowed(&self, limit: &Authority) -> Result<Self> {
        Ok(Self { authority: self.authority.narrowed(limit)?, ..self.clone() })
    }

    /// The directory that `/` and `..` stop at.
    pub(crate) fn root(&self) -> ObjectId {
        self.root
    }

    /// What decides which transactions this attachment can see.
    pub(crate) fn principal(&self) -> Principal {
        Principal {
            client: self.client.id,
            uid: self.uid,
            view: self.view,
            authority: self.authority.clone(),
        }
    }

    /// Whether the user is root, who passes Unix permission checks but gains no rights by that.
    pub(crate) fn is_superuser(&self) -> bool {
        self.uid == Uid(0)
    }

    /// Whether the client is a mount that is trusted to check Unix permissions on real objects.
    ///
    /// Only its kernel knows a process's groups and Linux capabilities. Trusting it gives nothing
    /// away, since a client whose user no grant fixes could as well claim to be root.
    pub(crate) fn checks_permissions(&self) -> bool {
        self.authority.uid.is_none() && self.client.checks_permissions.load(Relaxed)
    }

    /// Whether the user may administer the whole store. That is root or the user who runs fsd,
    /// connected to this server directly and without a capability.
    pub(crate) fn is_administrator(&self) -> bool {
        self.is_tree_administrator() && !self.authority.is_granted()
    }

    /// Whether the user may administer the tree that it is in. Unlike [`Self::is_administrator`],
    /// this includes the administrator of the member through which the client has come.
    pub(crate) fn is_tree_administrator(&self) -> bool {
        self.authority
            .administrator
            .is_some_and(|administrator| self.is_superuser() || self.uid == administrator)
    }

    /// Whether the user may make grants that act as another user, or that fix no user at all.
    pub(crate) fn acts_for_all(&self) -> bool {
        self.is_superuser() || self.is_tree_administrator()
    }

    /// The attachment that the client had before it followed any stub.
    pub(super) fn top(self: &Arc<Self>) -> &Arc<Self> {
        debug_assert!(self.top.as_ref().is_none_or(|top| top.top.is_none()));
        self.top.as_ref().unwrap_or(self)
    }
}
