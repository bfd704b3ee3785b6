//! One attempt at one request.

use super::{
    attachment::Attachment,
    context::Context,
    handle::{Handle, Open},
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

/// What a Tstamp has said of the request that follows it.
#[derive(Clone, Copy)]
pub(crate) struct Stamp {
    pub session: stamp::Session,
    /// 0 if it is not to be recorded.
    pub number: u64,
    /// Whether its sender needs no notice of it.
    pub is_quiet: bool,
}

/// One attempt at one request. It runs the request's steps, and takes its reply.
pub(crate) struct Call<'a> {
    pub server: &'a Arc<Server>,
    tag: Tag,
    output: &'a mut Output,
    retries: &'a mut RetryState,
    pub may_wait_for_lock: bool,
    /// The job that must succeed before the reply is sent.
    pub reply_after: Option<Job>,
    pub stamp: Option<Stamp>,
    has_stamped: bool,
}

impl Stamp {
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
        may_wait_for_lock: bool,
    ) -> Self {
        Self {
            server,
            tag,
            output,
            retries,
            may_wait_for_lock,
            reply_after: None,
            stamp: None,
            has_stamped: false,
        }
    }

    /// Runs `work` as one atomic step of the store, for the user of `handle`. It may be started
    /// several times, and if it fails its changes are undone.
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
            work(cx)
        })
    }

    pub(crate) fn step_as<T>(
        &mut self,
        attachment: &Arc<Attachment>,
        mut work: impl FnMut(&mut Context<'_, '_>) -> Result<T>,
    ) -> Result<T> {
        let (server, mut own) = (self.server, None);
        let (stamp, mut stamps) = (self.stamp, false);
        let outcome = server.store().try_run(self.retries, |step| {
            let value = Context::attempt(step, attachment, server, &mut own, &mut work);
            if let Some(stamp) = stamp.filter(|_| value.is_ok()) {
                stamps = step.has_changed();
                step.author = stamp.is_quiet.then_some(attachment.client.id);
                if stamps {
                    stamp.record(step)?;
                }
            }
            value
        });
        self.has_stamped |= stamps && outcome.is_ok();
        outcome.map_err(|error| own.unwrap_or(Fault::Store(error)))
    }

    /// Records the stamp of a request that has succeeded without a change. Failing that, a crash may
    /// make its client take it for lost.
    pub(crate) fn record_stamp(&mut self) {
        if let Some(stamp) = self.stamp.filter(|_| !self.has_stamped) {
            let _ = self.server.store().try_run(self.retries, |step| stamp.record(step));
        }
    }

    pub(crate) fn reply(&mut self, reply: &Reply<'_>) -> Result<()> {
        reply.encode(self.tag, &mut self.output.bytes);
        Ok(())
    }

    /// Replies with the data that `fill` appends, and returns how much that was.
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

    /// Holds the reply until every change so far is durable, on at least `replicas` replicas.
    pub(crate) fn hold_until_durable(&mut self, replicas: usize) {
        let store = self.server.store().clone();
        let ticket = store.unsynced();
        if ticket.is_some() || (replicas > 1 && store.healthy_replicas() < replicas) {
            self.reply_after = Some(Box::new(move |_| {
                let synced = ticket.is_none_or(|ticket| store.sync_to(ticket).is_ok());
                require(synced && store.healthy_replicas() >= replicas, Errno::IO)
            }));
        }
    }
}
