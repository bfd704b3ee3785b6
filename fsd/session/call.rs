//! One attempt at one request.

use super::Handle;
use crate::{
    fault::{Fault, Job, Result},
    namespace::{Attachment, Context},
    output::Output,
    server::Server,
};
use granta_store::Patience;
use granta_wire::{Errno, Reply, Tag};
use std::sync::Arc;

pub struct Call<'a> {
    pub server: &'a Arc<Server>,
    tag: Tag,
    output: &'a mut Output,
    patience: &'a mut Patience,
    pub may_wait_for_lock: bool,
    /// The job that must succeed before the reply is sent.
    pub held_for: Option<Job>,
}

impl<'a> Call<'a> {
    pub fn new(
        server: &'a Arc<Server>,
        tag: Tag,
        output: &'a mut Output,
        patience: &'a mut Patience,
        may_wait_for_lock: bool,
    ) -> Self {
        Self { server, tag, output, patience, may_wait_for_lock, held_for: None }
    }

    /// Runs `work` as one atomic step of the store, for the user of `handle`. It may be started
    /// several times, and if it fails its changes are undone.
    pub fn step<T>(
        &mut self,
        handle: &Handle,
        work: impl FnMut(&mut Context<'_, '_>) -> Result<T>,
    ) -> Result<T> {
        self.step_as(&handle.attachment, work)
    }

    pub fn step_as<T>(
        &mut self,
        attachment: &Arc<Attachment>,
        mut work: impl FnMut(&mut Context<'_, '_>) -> Result<T>,
    ) -> Result<T> {
        let (server, mut own) = (self.server, None);
        let outcome = server.store.try_run(self.patience, |tx| {
            Context::attempt(tx, attachment, server, &mut own, &mut work)
        });
        outcome.map_err(|error| own.unwrap_or(Fault::Store(error)))
    }

    pub fn reply(&mut self, reply: &Reply<'_>) -> Result<()> {
        reply.encode(self.tag, &mut self.output.bytes);
        Ok(())
    }

    /// Replies with the data that `fill` appends, and returns how much that was.
    pub fn data_reply(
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
    pub fn hold_until_durable(&mut self, replicas: usize) {
        let store = self.server.store.clone();
        let ticket = store.unsynced();
        if ticket.is_some() || (replicas > 1 && store.healthy_replicas() < replicas) {
            self.held_for = Some(Box::new(move |_| {
                let synced = ticket.is_none_or(|ticket| store.sync_to(ticket).is_ok());
                crate::fault::require(synced && store.healthy_replicas() >= replicas, Errno::IO)
            }));
        }
    }
}
