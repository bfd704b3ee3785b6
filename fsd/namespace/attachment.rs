//! Who a fid acts for, with what authority, and which part of the graph it can see.

use crate::{
    base::{
        client::{Client, Origin},
        fault::Result,
    },
    services::{grants::authority::Authority, transactions::Principal},
};
use granta_store::{Instant, ObjectId, Uid, View, history::Reader};
use granta_wire::{Dialect, NO_UID, capability::Rights};
use std::sync::Arc;

/// The user, the authority and the view that a fid acts with. The fids that are walked from one
/// attach share it, until a walk follows a stub or enters another view.
#[derive(Clone)]
pub(crate) struct Attachment {
    pub uid: Uid,
    pub dialect: Dialect,
    pub origin: Origin,
    pub authority: Authority,
    pub client: Arc<Client>,
    pub view: View,
    /// What names the view on other servers: the time that was asked for, or when the snapshot was made.
    pub view_time: Option<Instant>,
    /// Sets its qids apart from those of the server that it has come through.
    pub qid_mask: u64,
    /// Keeps the view's instant from being thinned away.
    pub(super) _reader: Option<Reader>,
    pub(super) root: ObjectId,
    /// The objects of the grants that history is seen under. It is shown only from within them all.
    pub(super) history_roots: Arc<[ObjectId]>,
    /// The NAME, in `.granta/versions/NAME`.
    pub(super) versions_of: Option<Arc<[u8]>>,
    /// The attach itself, if this is the far side of a stub.
    pub(super) top: Option<Arc<Attachment>>,
}

impl Attachment {
    pub(crate) fn new(uid: Uid, dialect: Dialect, origin: Origin, client: Arc<Client>) -> Self {
        let authority = Authority::inherent(Rights::ALL);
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

    /// The same for the user that a mount names in a request, who is heeded wherever no grant has
    /// fixed another.
    pub(crate) fn claimed_by(self: &Arc<Self>, uid: u32) -> Arc<Self> {
        let heeds = |own: &Self| uid != NO_UID && own.authority.uid.is_none() && own.uid.0 != uid;
        if !heeds(self) && !heeds(self.top()) {
            return self.clone();
        }
        let top = self.top.as_ref().map(|top| top.claimed_by(uid));
        Arc::new(Self { uid: self.authority.uid.unwrap_or(Uid(uid)), top, ..Self::clone(self) })
    }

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

    pub(crate) fn is_superuser(&self) -> bool {
        self.uid == Uid(0)
    }

    /// Whether the user may look after the store itself: root or whoever runs fsd, by no grant.
    pub(crate) fn is_administrator(&self) -> bool {
        self.is_tree_administrator() && !self.authority.is_granted()
    }

    /// Whether the user may look after the tree that it is in: an administrator, also of the server that it has come from.
    pub(crate) fn is_tree_administrator(&self) -> bool {
        self.authority
            .administrator
            .is_some_and(|administrator| self.is_superuser() || self.uid == administrator)
    }

    /// Whether the user's grants may name any user, or none.
    pub(crate) fn acts_for_all(&self) -> bool {
        self.is_superuser() || self.is_tree_administrator()
    }

    pub(super) fn top(self: &Arc<Self>) -> &Arc<Self> {
        self.top.as_ref().unwrap_or(self)
    }
}
