//! `activity`: the counts that `granta top` shows.

use crate::{
    base::{
        client::Client,
        fault::{Job, Result},
    },
    control::family::{Family, Invocation, Next},
    namespace::{
        attachment::Attachment,
        ctl::{Ctl, Stream, Written},
        rights,
    },
    services::{activity::Watch, server::Server, status},
};
use granta_store::{ObjectId, history, index};
use granta_wire::{
    control::BadCommand,
    report::{self, Outcome},
};
use std::sync::{Arc, atomic::Ordering::Relaxed};

#[derive(Clone)]
pub(super) struct Command;

impl Family for Command {
    const USAGES: &[&str] = &["activity"];

    fn parse(words: &[&[u8]]) -> Result<Option<Self>, BadCommand> {
        Ok((words.len() == 1).then_some(Self))
    }

    fn authorize(&self, user: &Attachment) -> Result<()> {
        rights::administrator(user)
    }

    fn run(self, invocation: &mut Invocation<'_, '_>) -> Result<Next> {
        let activity = Some(gather(invocation)?);
        invocation.answer(Outcome { activity, ..Outcome::default() });
        Ok(Next::Stream(Arc::new(invocation.server().activity().watch())))
    }
}

/// This stream carries no data. The server times requests while a `Watch` exists, and making it the
/// stream keeps it alive for as long as the `ctl` is in use.
impl Stream for Watch {
    fn refill(self: Arc<Self>, _: &Arc<Server>, _: &Ctl) -> Option<Job> {
        None
    }

    fn write(self: Arc<Self>, _: &Arc<Server>, _: &[u8]) -> Written {
        Written::Command
    }
}

fn describe(invocation: &mut Invocation<'_, '_>, client: &Client) -> Result<report::Client> {
    let attach = *client.attach.lock();
    let path = invocation.step(|cx, _| {
        Ok(attach.map(|attach| index::path_to(cx.step, ObjectId::ROOT, attach.root)).transpose()?)
    })?;
    Ok(report::Client {
        id: client.id.0,
        peer: client.peer.clone(),
        uid: attach.map(|attach| attach.uid.0),
        path: path.map(|path| path.to_string()),
        grant: attach.and_then(|attach| Some(attach.grant?.0)),
        requests: client.requests.load(Relaxed),
        read_bytes: client.read_bytes.load(Relaxed),
        written_bytes: client.written_bytes.load(Relaxed),
    })
}

fn gather(invocation: &mut Invocation<'_, '_>) -> Result<report::Activity> {
    let (server, mut clients) = (invocation.server(), Vec::new());
    for client in server.activity().clients() {
        clients.push(describe(invocation, &client)?);
    }
    let oldest = invocation.step(|cx, _| Ok(history::oldest(cx.step)?))?;
    let (status, stats) = (status::summary(server, oldest), server.store().stats());
    Ok(report::Activity {
        status,
        operations: server.activity().operations(),
        clients,
        cache_hits: stats.events.cache_hits,
        cache_misses: stats.events.cache_misses,
        commits: stats.events.commits,
        checkpoints: stats.events.checkpoints,
        awaits_collector: stats.awaits_collector,
        collector_passes: stats.events.verdicts,
        collected_objects: stats.events.collected_objects,
        freed_objects: stats.events.freed_objects,
    })
}
