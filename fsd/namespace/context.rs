//! One step of the store, taken for one user. Every rule of the name space runs in a [`Context`].
//!
//! Invariants: [`Context::attempt`] starts work only in the attachment's view, and only if its
//! grants are still valid. If the work fails, the step's changes are undone.

use super::{attachment::Attachment, place::Place};
use crate::{
    base::{
        client::{Client, Origin},
        fault::{Cancel, Fault, Result, require},
        users::Users,
    },
    services::server::Server,
};
use granta_store::{
    Error, Gid, Hold, ObjectId, Step, Uid, View, class, delegation,
    index::{self, Edge},
    object,
};
use granta_wire::{Errno, Name};
use std::{borrow::Cow, sync::Arc};

/// What a rule needs in order to run: the store's step, and who it is taken for.
pub(crate) struct Context<'a, 'store> {
    /// The atomic operation on the store that is in progress.
    pub step: &'a mut Step<'store>,
    /// Who the step is taken for. It is replaced when the step follows a stub or enters a view.
    pub attachment: Cow<'a, Arc<Attachment>>,
    /// The host's users and groups.
    pub users: &'a Users,
    pub server: &'a Server,
    /// Whether the client's kernel has checked the request's Unix permissions. See
    /// [`Attachment::checks_permissions`].
    pub is_checked: bool,
}

impl<'a, 'store> Context<'a, 'store> {
    /// Runs `work` inside a step. The store knows only its own errors, so any other fault is left
    /// in `own_fault`, and the store is given `Error::Abandoned`, which makes it undo the step.
    pub(crate) fn attempt<T>(
        step: &'a mut Step<'store>,
        attachment: &'a Arc<Attachment>,
        server: &'a Server,
        own_fault: &mut Option<Fault>,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> granta_store::Result<T> {
        let mut cx = Self::new(step, attachment, server);
        // The request's grants were checked when it arrived, but one may have been revoked since.
        let outcome = attachment.authority.confirm().and_then(|()| {
            cx.step.enter(attachment.view)?;
            work(&mut cx)
        });
        outcome.map_err(|fault| match fault {
            Fault::Store(error) => error,
            fault => {
                *own_fault = Some(fault);
                Error::Abandoned
            }
        })
    }

    /// Unlike [`Self::attempt`], this neither checks the grants nor enters the attachment's view.
    pub(crate) fn new(
        step: &'a mut Step<'store>,
        attachment: &'a Arc<Attachment>,
        server: &'a Server,
    ) -> Self {
        delegation::serve(step, attachment.client.id);
        let attachment = Cow::Borrowed(attachment);
        Self { step, attachment, users: server.users(), server, is_checked: false }
    }

    /// Runs `work` in another view, for the same user. If `work` fails, the step stays in that
    /// view.
    pub(crate) fn within<T>(
        &mut self,
        view: View,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let outer = self.step.view();
        self.step.enter(view)?;
        let outcome = work(self)?;
        self.step.enter(outer)?;
        Ok(outcome)
    }

    /// Whether no Unix permission can refuse the request.
    pub(crate) fn passes_checks(&self) -> bool {
        self.is_checked || self.attachment.is_superuser()
    }

    /// Whether the user may act as a member of a group.
    pub(crate) fn is_in_group(&self, gid: Gid) -> Result<bool> {
        Ok(self.passes_checks() || self.users.is_member(self.attachment.uid, gid)?)
    }

    /// Fails if another client's enforced lock (a claim) forbids reading `file`, or with `writes`
    /// writing it. Only the present is checked: a transaction is checked when it commits.
    pub(crate) fn respect_claims(&self, file: ObjectId, writes: bool) -> Result<()> {
        if self.attachment.view != View::Present {
            return Ok(());
        }
        self.server.locks().claims().check(file, self.attachment.client.id, writes)
    }

    /// Finds a name in a directory. A file that is hidden from this client, such as an immutable
    /// file that another client is still creating, gives ENOENT.
    pub(crate) fn lookup(&mut self, index: ObjectId, name: Name<'_>) -> Result<Edge> {
        let edge = index::lookup(self.step, index, name)?;
        if class::may_hide(self.step)? {
            // Read the object, so that a transaction conflicts if the file is published later.
            object::find(self.step, edge.target)?;
            require(
                class::is_shown(self.step, edge.target, Some(self.attachment.client.id))?,
                Errno::NOENT,
            )?;
        }
        Ok(edge)
    }
}

/// Runs `work` as one step, waiting and retrying as often as it needs. This blocks.
pub(crate) fn run<T>(
    server: &Server,
    attachment: &Arc<Attachment>,
    mut work: impl FnMut(&mut Context<'_, '_>) -> Result<T>,
) -> Result<T> {
    loop {
        let mut own_fault = None;
        let outcome = server
            .store()
            .run(|step| Context::attempt(step, attachment, server, &mut own_fault, &mut work));
        match own_fault {
            Some(Fault::RetryAfter(job)) => job(&Cancel::default())?,
            Some(fault) => return Err(fault),
            None => return Ok(outcome?),
        }
    }
}

/// Like [`run`], for fsd's own work. It acts as root, with all rights.
pub(crate) fn run_as_server<T>(
    server: &Server,
    work: impl FnMut(&mut Context<'_, '_>) -> Result<T>,
) -> Result<T> {
    let client = Client::new("fsd".into());
    let attachment = Attachment::new(Uid(0), granta_wire::Dialect::Linux, Origin::Local, client);
    run(server, &Arc::new(attachment), work)
}

/// Keeps a place's object from being reclaimed while a fid is on it, even if it loses its last
/// name. Only the present needs that: in any other view, the view itself keeps its objects.
pub(crate) fn hold(cx: &mut Context<'_, '_>, place: Place) -> Result<Option<Hold>> {
    let Some(anchor) = place.anchor().filter(|_| cx.attachment.view == View::Present) else {
        return Ok(None);
    };
    let attr = object::attr(cx.step, anchor)?;
    Ok(Some(object::hold(cx.step, anchor, &attr)?))
}

/// Runs `work` in the view that shows this connection's own writes to `file`. The writes to a
/// special file wait in a draft until it is closed or synced, but their writer must see them.
pub(crate) fn as_written<T>(
    cx: &mut Context<'_, '_>,
    file: ObjectId,
    work: impl FnOnce(&mut Context<'_, '_>) -> Result<T>,
) -> Result<T> {
    let writing = cx.attachment.client.writing((cx.step.view(), file));
    match writing.and_then(|writing| writing.view()) {
        Some(view) => cx.within(view, work),
        None => work(cx),
    }
}
