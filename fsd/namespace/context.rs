//! One step of the store, taken for one user. Every rule of the name space runs in a [`Context`].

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
    Error, Gid, Hold, ObjectId, Step, Uid, View, class,
    index::{self, Edge},
    object,
};
use granta_wire::{Errno, Name};
use std::{borrow::Cow, sync::Arc};

/// What a rule needs in order to run: the store's step, and who it is taken for.
pub(crate) struct Context<'a, 'store> {
    pub step: &'a mut Step<'store>,
    /// It changes as the step follows stubs.
    pub attachment: Cow<'a, Arc<Attachment>>,
    pub users: &'a Users,
    pub server: &'a Server,
}

impl<'a, 'store> Context<'a, 'store> {
    /// Runs `work` inside a step. A fault that is not the store's undoes the step, and is left in `own`.
    pub(crate) fn attempt<T>(
        step: &'a mut Step<'store>,
        attachment: &'a Arc<Attachment>,
        server: &'a Server,
        own: &mut Option<Fault>,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> granta_store::Result<T> {
        let mut cx = Self::new(step, attachment, server);
        // The gate has confirmed the grants, but one may have been revoked since.
        let outcome = attachment.authority.confirm().and_then(|()| {
            cx.step.enter(attachment.view)?;
            work(&mut cx)
        });
        outcome.map_err(|fault| match fault {
            Fault::Store(error) => error,
            fault => {
                *own = Some(fault);
                Error::Abandoned
            }
        })
    }

    pub(crate) fn new(
        step: &'a mut Step<'store>,
        attachment: &'a Arc<Attachment>,
        server: &'a Server,
    ) -> Self {
        Self { step, attachment: Cow::Borrowed(attachment), users: server.users(), server }
    }

    /// Runs `work` in another view, for the same user.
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

    /// Whether the user belongs to a group. Root counts as belonging to all.
    pub(crate) fn is_in_group(&self, gid: Gid) -> Result<bool> {
        Ok(self.attachment.is_superuser() || self.users.is_member(self.attachment.uid, gid)?)
    }

    /// A transaction meets claims at its commit instead.
    pub(crate) fn respect_claims(&self, file: ObjectId, writes: bool) -> Result<()> {
        if self.attachment.view != View::Present {
            return Ok(());
        }
        self.server.locks().claims().check(file, self.attachment.client.id, writes)
    }

    /// The edge with this name, unless its file is hidden from the user.
    pub(crate) fn lookup(&mut self, index: ObjectId, name: Name<'_>) -> Result<Edge> {
        let edge = index::lookup(self.step, index, name)?;
        if class::may_hide(self.step)? {
            // A transaction that found it hidden depends on that.
            object::find(self.step, edge.target)?;
            require(
                class::is_shown(self.step, edge.target, Some(self.attachment.client.id))?,
                Errno::NOENT,
            )?;
        }
        Ok(edge)
    }
}

/// Runs `work` as one step, on a thread that may block.
pub(crate) fn run<T>(
    server: &Server,
    attachment: &Arc<Attachment>,
    mut work: impl FnMut(&mut Context<'_, '_>) -> Result<T>,
) -> Result<T> {
    loop {
        let mut own = None;
        let outcome = server
            .store()
            .run(|step| Context::attempt(step, attachment, server, &mut own, &mut work));
        match own {
            Some(Fault::RetryAfter(job)) => job(&Cancel::default())?,
            Some(fault) => return Err(fault),
            None => return Ok(outcome?),
        }
    }
}

/// Like [`run`], for no client.
pub(crate) fn run_as_server<T>(
    server: &Server,
    work: impl FnMut(&mut Context<'_, '_>) -> Result<T>,
) -> Result<T> {
    let client = Client::new("fsd".into());
    let own = Attachment::new(Uid(0), granta_wire::Dialect::Linux, Origin::Local, client);
    run(server, &Arc::new(own), work)
}

/// What is in a view cannot be freed from under it, and needs no hold.
pub(crate) fn hold(cx: &mut Context<'_, '_>, place: Place) -> Result<Option<Hold>> {
    let Some(anchor) = place.anchor().filter(|_| cx.attachment.view == View::Present) else {
        return Ok(None);
    };
    let attr = object::attr(cx.step, anchor)?;
    Ok(Some(object::hold(cx.step, anchor, &attr)?))
}

/// Runs `work` on a file as it is with the changes that this connection is holding back.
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
