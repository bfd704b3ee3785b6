//! How a step's attachment changes as it follows stubs and enters views, and what it may then see.
//!
//! Invariants: under a grant, a fid only ever moves down edges, or up to an index that lies within
//! its root by home edges. Following a stub starts a new attachment, rooted at the stub's target.
//! So `..` cannot reach the home of something that was only lent.

use super::{attachment::Attachment, context::Context, place::Place, rights};
use crate::{
    base::fault::{Fault, Result},
    services::grants::authority::Authority,
};
use granta_store::{
    Instant, ObjectId, RetainedBy, View,
    grant::{self, Grant},
    history::Reader,
    index::{self, Edge},
    object, portal,
};
use granta_wire::{Errno, capability::Rights};
use std::{borrow::Cow, sync::Arc};

impl Context<'_, '_> {
    pub(super) fn reattach(&mut self, mut attachment: Attachment) {
        attachment.uid = attachment.authority.uid.unwrap_or(attachment.uid);
        self.attachment = Cow::Owned(Arc::new(attachment));
    }

    /// Has the rest of the step act as an earlier attachment, in its view.
    pub(crate) fn revert(&mut self, attachment: &Arc<Attachment>) -> Result<()> {
        self.attachment = Cow::Owned(attachment.clone());
        Ok(self.step.enter(attachment.view)?)
    }

    /// Goes back to the root of the attach, as its user, but regains no right that a stub has taken.
    pub(super) fn return_to_top(&mut self) -> Result<()> {
        let (here, top) = (&self.attachment.authority, self.attachment.top());
        if here.grants().eq(top.authority.grants()) {
            return self.revert(&top.clone());
        }
        let mut limit = Authority::inherent(here.rights);
        limit.administrator = here.administrator;
        self.revert(&Arc::new(top.narrowed(&limit)?))
    }

    /// Goes on in another view, with `root` as all that can be seen of it. The past is read-only.
    pub(super) fn enter_view(&mut self, view: View, root: ObjectId) -> Result<Place> {
        self.step.enter(view)?;
        let attr = object::attr(self.step, root)?;
        let mut inside = Attachment {
            view,
            root,
            top: None,
            versions_of: None,
            view_time: None,
            ..Attachment::clone(&self.attachment)
        };
        if let View::Past(at, retained_by) = view {
            let limit = Authority::inherent(Rights(Rights::READ.0 | Rights::HISTORY.0));
            inside.authority = inside.authority.narrowed(&limit)?;
            inside._reader =
                (retained_by == RetainedBy::History).then(|| Reader::new(self.step, at));
        }
        self.reattach(inside);
        Ok(Place::nameless(root, attr.kind))
    }

    pub(super) fn set_view_time(&mut self, view_time: Option<Instant>) {
        self.reattach(Attachment { view_time, ..Attachment::clone(&self.attachment) });
    }

    pub(super) fn enter_versions(&mut self, name: &[u8]) {
        self.reattach(Attachment {
            versions_of: Some(name.into()),
            ..Attachment::clone(&self.attachment)
        });
    }

    pub(super) fn history_roots(&mut self, grant: &Grant) -> Result<Arc<[ObjectId]>> {
        let mut history_roots = vec![grant.object];
        for &id in grant.ancestors.iter().filter(|_| Rights(grant.rights).includes(Rights::HISTORY))
        {
            history_roots.extend(grant::find(self.step, id)?.map(|ancestor| ancestor.object));
        }
        Ok(history_roots.into())
    }

    /// Whether the user may know of an index that was not reached by walking down to it.
    pub(super) fn may_see(&mut self, index: ObjectId) -> Result<bool> {
        Ok(!self.attachment.authority.is_granted()
            || index::is_within(self.step, index, self.attachment.root)?)
    }

    /// Since when an index has been within all that the user was granted, or [`Instant::NEVER`].
    pub(crate) fn shared_since(&mut self, index: ObjectId) -> Result<Instant> {
        let mut since = self.attachment.authority.since;
        for &history_root in self.attachment.history_roots.clone().iter() {
            since = since.max(match index::within_since(self.step, index, history_root)? {
                Some(entered) => entered,
                None => portal::homeless_since(self.step, index)?.unwrap_or(Instant::NEVER),
            });
        }
        Ok(since)
    }

    /// From when on the user may see the past of an index. Before it came into a granted tree, its
    /// contents were not the holder's.
    pub(crate) fn earliest(&mut self, index: ObjectId) -> Result<Instant> {
        const UNSHARED: &str = "its history is not the capability's: it has its home outside the granted tree, or was reached through a member that runs an older fsd";
        rights::history(&self.attachment)?;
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
        let (mut limit, history_roots) = match stub.grant {
            Some(id) => {
                let grant = grant::find(self.step, id)?.ok_or(Errno::KEYREVOKED)?;
                (self.server.grants().authority(id, &grant), Some(self.history_roots(&grant)?))
            }
            None => {
                let is_lent =
                    has_horizon && portal::homeless_since(self.step, stub.target)?.is_some();
                (Authority::inherent(Rights::ALL), is_lent.then(|| [stub.target].into()))
            }
        };
        if has_horizon && history_roots.is_some() {
            limit.since = self.shared_since(stub.index)?.max(grant::lent_since(self.step, stub)?);
        }
        let beyond = Attachment {
            root: stub.target,
            top: Some(self.attachment.top().clone()),
            history_roots: history_roots.unwrap_or_else(|| self.attachment.history_roots.clone()),
            ..self.attachment.narrowed(&limit)?
        };
        if let (View::Past(..), Some(_)) = (view, stub.grant) {
            rights::history(&beyond)?;
        }
        self.reattach(beyond);
        Ok(Place::nameless(stub.target, stub.kind))
    }
}
