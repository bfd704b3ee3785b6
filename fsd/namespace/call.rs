//! One attempt at one request: the steps that it runs, and the reply that it writes.
//!
//! A request that has to wait fails with a [`Fault`] that says what for. Its connection then runs
//! it again from the start, with a new [`Call`].

use super::{
    attachment::Attachment,
    context::Context,
    handle::{Handle, Open},
    place::Place,
    portals,
};
use crate::{
    base::{
        fault::{Fault, Job, Result, require},
        output::Output,
    },
    services::server::Server,
};
use granta_store::{RetryState, Step, stamp};
use granta_wire::{Errno, Tag, message::Reply};
use std::sync::Arc;

/// The number that a mount has given to its next request, with Tstamp. It is stored in the same
/// step as the request's change, so that after a reconnection the mount can tell whether that was
/// made.
#[derive(Clone, Copy)]
pub(crate) struct Stamp {
    /// The mount's session, under which the number is stored.
    pub session: stamp::Session,
    /// 0 means that no number is to be stored.
    pub number: u64,
    /// Whether the mount wants no notice of this change, because it updates its own cache.
    pub is_quiet: bool,
}

/// How a client is using the server, which decides how its wait for the disk is arranged.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Load {
    /// This request is all that the server has to do.
    Alone,
    /// It has written little since it last waited for the disk.
    Light,
    /// It has written much, or nothing is known.
    #[default]
    Heavy,
}

/// One attempt at one request. It runs the request's steps, and takes its reply.
pub(crate) struct Call<'a> {
    pub server: &'a Arc<Server>,
    /// The request's tag, which the reply repeats.
    tag: Tag,
    /// The connection's unsent replies.
    output: &'a mut Output,
    /// What the store remembers from the earlier attempts at this request.
    retries: &'a mut RetryState,
    /// Whether the request may still wait in the server for a lock, a notice or a watched change.
    pub may_wait: bool,
    pub load: Load,
    /// A job that must succeed before the reply is sent, such as a wait for the disk.
    pub reply_after: Option<Job>,
    /// The request's stamp, if a Tstamp came before it.
    pub stamp: Option<Stamp>,
    /// Whether a step has stored the stamp already.
    has_stamped: bool,
}

impl Stamp {
    /// Stores the number as the last that the session has applied.
    pub(crate) fn record(self, step: &mut Step<'_>) -> granta_store::Result<()> {
        if self.number == 0 { Ok(()) } else { stamp::set(step, &self.session, self.number) }
    }
}

impl<'a> Call<'a> {
    pub(crate) fn new(
        server: &'a Arc<Server>,
        tag: Tag,
        output: &'a mut Output,
        retries: &'a mut RetryState,
        may_wait: bool,
    ) -> Self {
        Self {
            server,
            tag,
            output,
            retries,
            may_wait,
            load: Load::default(),
            reply_after: None,
            stamp: None,
            has_stamped: false,
        }
    }

    /// Runs `work` as one atomic step of the store, for the user of `handle`. `work` may be started
    /// several times, and if it fails its changes are undone.
    ///
    /// Fails with EREMOTE if the handle's object has moved to another member.
    pub(crate) fn step<T>(
        &mut self,
        handle: &Handle,
        mut work: impl FnMut(&mut Context<'_, '_>) -> Result<T>,
    ) -> Result<T> {
        let server = self.server;
        self.step_as(&handle.attachment, |cx| {
            if server.federation().has_moved() && !matches!(handle.open, Open::Remote { .. }) {
                portals::require_local(cx, handle.place)?;
            }
            cx.is_checked = matches!(handle.place, Place::Object { .. })
                && handle.attachment.checks_permissions();
            work(cx)
        })
    }

    /// Like [`Self::step`], for an attachment and no particular place.
    pub(crate) fn step_as<T>(
        &mut self,
        attachment: &Arc<Attachment>,
        mut work: impl FnMut(&mut Context<'_, '_>) -> Result<T>,
    ) -> Result<T> {
        let (server, mut own_fault) = (self.server, None);
        let (stamp, mut is_stamped) = (self.stamp, false);
        let outcome = server.store().try_run(self.retries, |step| {
            let value = Context::attempt(step, attachment, server, &mut own_fault, &mut work);
            if let Some(stamp) = stamp.filter(|_| value.is_ok()) {
                is_stamped = step.has_changed();
                step.author = stamp.is_quiet.then_some(attachment.client.id);
                if is_stamped {
                    stamp.record(step)?;
                }
            }
            value
        });
        self.has_stamped |= is_stamped && outcome.is_ok();
        outcome.map_err(|error| own_fault.unwrap_or(Fault::Store(error)))
    }

    /// Stores the stamp of a request that has succeeded without changing anything, and so has not
    /// stored it yet. An error is ignored: at worst, after a crash the mount thinks the request
    /// lost.
    pub(crate) fn record_stamp(&mut self) {
        if let Some(stamp) = self.stamp.filter(|_| !self.has_stamped) {
            let _ = self.server.store().try_run(self.retries, |step| stamp.record(step));
        }
    }

    /// Encodes the reply. It never fails, and returns a `Result` so that a handler can end with it.
    pub(crate) fn reply(&mut self, reply: &Reply<'_>) -> Result<()> {
        reply.encode(self.tag, &mut self.output.bytes);
        Ok(())
    }

    /// Replies to the request of type `kind` with the data that `fill` appends. Returns its length.
    pub(crate) fn data_reply(
        &mut self,
        kind: u8,
        fill: impl FnOnce(&mut Self, &mut Output) -> Result<()>,
    ) -> Result<usize> {
        let mut output = std::mem::take(self.output);
        let sent = output.data_reply(kind, self.tag, |output| fill(self, output));
        *self.output = output;
        sent
    }

    /// Delays the reply until every change so far is durable. The reply becomes EIO if that fails,
    /// or if fewer than `replicas` replicas are healthy.
    pub(crate) fn hold_until_durable(&mut self, replicas: usize) {
        let store = self.server.store();
        let unsynced = store.unsynced();
        if let Some(change) = unsynced.filter(|_| self.load == Load::Alone)
            && self.server.lone_sync().try_sync(store, change)
            && store.replicas_at_last_check() >= replicas
        {
            return;
        }
        if unsynced.is_some() && self.load == Load::Light {
            store.hurry_commits();
        }
        if unsynced.is_some() || (replicas > 1 && store.healthy_replicas() < replicas) {
            let store = store.clone();
            self.reply_after = Some(Box::new(move |_| {
                let synced = unsynced.is_none_or(|change| store.sync_to(change).is_ok());
                require(synced && store.replicas_at_last_check() >= replicas, Errno::IO)
            }));
        }
    }
}
