//! Keeps the holder of a capability inside what was granted. This is where a step's attachment
//! changes as it follows stubs and enters views, and where the limits on history are worked out.
//!
//! A stub is a directory entry that links to a directory whose real parent (its home) is elsewhere,
//! or that was made from a capability.
//!
//! Invariants:
//! - Under a grant, a fid only moves down entries, or up to a parent that is still within its root.
//! - Under a grant, following a stub starts a new attachment whose root is the stub's target. So
//!   `..` cannot reach the real parent of a directory that was only linked into the granted tree.
//! - Following a stub or entering a view never adds a right.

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
    /// Makes the rest of the step act as `attachment`, and as the user that its grant fixes, if
    /// any.
    pub(super) fn reattach(&mut self, mut attachment: Attachment) {
        attachment.uid = attachment.authority.uid.unwrap_or(attachment.uid);
        self.attachment = Cow::Owned(Arc::new(attachment));
    }

    /// Makes the rest of the step act as an earlier attachment again, in that attachment's view.
    pub(crate) fn act_as(&mut self, attachment: &Arc<Attachment>) -> Result<()> {
        self.attachment = Cow::Owned(attachment.clone());
        Ok(self.step.enter(attachment.view)?)
    }

    /// Goes back to the root and the user that the client attached with, as an absolute path must.
    /// Rights that were lost by following a stub stay lost.
    pub(super) fn return_to_top(&mut self) -> Result<()> {
        let (here, top) = (&self.attachment.authority, self.attachment.top());
        if here.grants().eq(top.authority.grants()) {
            return self.act_as(&top.clone());
        }
        let mut limit = Authority::without_grant(here.rights);
        limit.administrator = here.administrator;
        self.act_as(&Arc::new(top.narrowed(&limit)?))
    }

    /// Switches the rest of the step to `view`, in which only the tree at `root` can be seen, and
    /// returns the place of `root`. A view of the past is read-only.
    pub(crate) fn enter_view(&mut self, view: View, root: ObjectId) -> Result<Place> {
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
            let limit = Authority::without_grant(Rights(Rights::READ.0 | Rights::HISTORY.0));
            inside.authority = inside.authority.narrowed(&limit)?;
            inside._reader =
                (retained_by == RetainedBy::History).then(|| Reader::new(self.step, at));
        }
        debug_assert!(self.attachment.authority.rights.includes(inside.authority.rights));
        self.reattach(inside);
        Ok(Place::nameless(root, attr.kind))
    }

    /// Records the wall-clock time by which other members can find the current view.
    pub(super) fn set_view_time(&mut self, view_time: Option<Instant>) {
        self.reattach(Attachment { view_time, ..Attachment::clone(&self.attachment) });
    }

    /// Records that the step has walked into `.granta/versions/NAME`, for this `name`.
    pub(super) fn enter_versions(&mut self, name: &[u8]) {
        self.reattach(Attachment {
            versions_of: Some(name.into()),
            ..Attachment::clone(&self.attachment)
        });
    }

    /// The trees that limit which history a grant shows: its own object and, if it has the right
    /// `h`, the objects of the grants that it was derived from.
    pub(super) fn history_roots(&mut self, grant: &Grant) -> Result<Arc<[ObjectId]>> {
        let mut history_roots = vec![grant.object];
        for &id in grant.ancestors.iter().filter(|_| Rights(grant.rights).includes(Rights::HISTORY))
        {
            history_roots.extend(grant::find(self.step, id)?.map(|ancestor| ancestor.object));
        }
        Ok(history_roots.into())
    }

    /// Whether the user may know of a directory that it did not reach by walking down, such as a
    /// parent. Under a grant, the directory must be within the attachment's root.
    pub(super) fn may_see(&mut self, index: ObjectId) -> Result<bool> {
        Ok(!self.attachment.authority.is_granted()
            || index::is_within(self.step, index, self.attachment.root)?)
    }

    /// The instant since which a directory has been inside every tree that the user's grants cover.
    /// [`Instant::NEVER`] if it is outside one of them now.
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

    /// The instant from which the user may know what the directory `index` has held. Without the right
    /// `h`, that is when the user could first have looked.
    pub(crate) fn known_since(&mut self, index: ObjectId) -> Result<Instant> {
        let (mut since, user) = (self.shared_since(index)?, Arc::clone(&self.attachment));
        if rights::history(&user).is_err() {
            // It is not known when another member made a grant.
            if user.authority.forwarding.is_some() {
                return Ok(Instant::NEVER);
            }
            for id in user.authority.grants() {
                since = since.max(grant::made_at(self.step, id)?);
            }
        }
        Ok(since)
    }

    /// The earliest instant at which the user may see a directory. Fails if it may see no history.
    ///
    /// For example, if a directory was moved into a granted tree on Tuesday, the capability's
    /// holder cannot see what it held on Monday.
    pub(crate) fn earliest(&mut self, index: ObjectId) -> Result<Instant> {
        const HISTORY_NOT_GRANTED: &str = "the capability does not cover this directory's \
            history: its home is outside the granted tree, which only links to it, or it was \
            reached through a member that runs an older fsd; ask for a capability for the \
            directory itself, or upgrade that member";
        rights::history(&self.attachment)?;
        let since = self.shared_since(index)?;
        (since < Instant::NEVER)
            .then_some(since)
            .ok_or(Fault::Explained(Errno::ACCESS, HISTORY_NOT_GRANTED))
    }

    /// Follows a stub, and returns the place of its target. If the stub was made from a capability,
    /// the rest of the step has only the rights that the capability also gives.
    pub(super) fn cross(&mut self, stub: &Edge) -> Result<Place> {
        let Attachment { ref authority, view, .. } = **self.attachment;
        if stub.grant.is_none() && !authority.is_granted() {
            return Ok(Place::nameless(stub.target, stub.kind));
        }
        let limits_history = view == View::Present
            && authority.depends_on_grant()
            && authority.rights.includes(Rights::HISTORY)
            && stub.index != ObjectId::EXPORTS;
        // A stub that was made from a capability, of this server or another, shows its target's
        // history only from the time at which the stub was made or last moved.
        let (mut limit, history_roots) = match stub.grant {
            Some(id) => {
                let grant = grant::find(self.step, id)?.ok_or(Errno::KEYREVOKED)?;
                (self.server.grants().authority(id, &grant), Some(self.history_roots(&grant)?))
            }
            None => {
                let is_homeless_portal =
                    limits_history && portal::homeless_since(self.step, stub.target)?.is_some();
                (
                    Authority::without_grant(Rights::ALL),
                    is_homeless_portal.then(|| [stub.target].into()),
                )
            }
        };
        if limits_history && history_roots.is_some() {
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
        debug_assert!(self.attachment.authority.rights.includes(beyond.authority.rights));
        self.reattach(beyond);
        Ok(Place::nameless(stub.target, stub.kind))
    }
}
