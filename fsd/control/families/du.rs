//! `du`: says what takes the space, and what deleting it would free.

use crate::{
    base::fault::Result,
    control::family::{Family, Invocation, Next},
    namespace::{attachment::Attachment, rights},
};
use granta_store::{
    ObjectId,
    index::{self, printable},
    object,
    usage::{self, Share},
};
use granta_wire::{
    control::BadCommand,
    past::{Consumer, Usage},
};
use std::cmp::Reverse;

/// The most entries in an answer.
const ENTRIES_MAX: usize = 1000;

#[derive(Clone)]
pub(super) struct Command {
    path: Vec<u8>,
}

impl Family for Command {
    const USAGES: &[&str] = &["du [PATH]"];

    fn parse(words: &[&[u8]]) -> Result<Option<Self>, BadCommand> {
        Ok(match *words {
            [_] => Some(Self { path: b".".into() }),
            [_, path] => Some(Self { path: path.into() }),
            _ => None,
        })
    }

    fn authorize(&self, user: &Attachment) -> Result<()> {
        rights::administrator(user)
    }

    fn defers_check(&self) -> bool {
        true
    }

    fn run(self, invocation: &mut Invocation<'_, '_>) -> Result<Next> {
        let start = invocation.start();
        let top = invocation.step(|cx, gate| gate.resolve(cx, start, &self.path)?.index())?;
        Ok(Next::background(move |server, cancel, answer| {
            let store = server.store();
            let usage = usage::measure(store, top, &mut server.paced(cancel))?;
            let mut report = Usage::default();
            (report.present_bytes, report.history_bytes) =
                (usage.present_bytes, usage.history_bytes);
            (report.pinned_bytes, report.kept_bytes) = (usage.pinned_bytes, usage.kept_bytes);
            report.cloned_bytes = usage.cloned_bytes;
            report.saved_bytes = usage.saved_bytes.try_into().unwrap_or(0);
            for (snapshot, share) in usage.snapshots {
                report.snapshots.push(consumer(printable(&snapshot.name), share));
            }
            let above = store.run(|step| index::path_to(step, ObjectId::ROOT, top))?.to_string();
            let mut entries = Vec::from_iter(usage.entries);
            entries.sort_by_key(|(_, share)| Reverse(share.present_bytes + share.past_bytes));
            report.omitted = entries.len().saturating_sub(ENTRIES_MAX) as u64;
            for (name, share) in entries.into_iter().take(ENTRIES_MAX) {
                let path = format!("{}/{}", above.trim_end_matches('/'), printable(&name));
                report.entries.push(consumer(path, share));
            }
            for (fork, share) in usage.forks {
                let path = store.run(|step| {
                    let is_listed =
                        object::find(step, fork)?.is_some() && index::is_within(step, fork, top)?;
                    is_listed.then(|| index::path_to(step, ObjectId::ROOT, fork)).transpose()
                })?;
                report.forks.extend(path.map(|path| consumer(path.to_string(), share)));
            }
            report.forks.sort_by(|a, b| a.name.cmp(&b.name));
            answer.set(report);
            Ok(())
        }))
    }
}

fn consumer(name: String, share: Share) -> Consumer {
    let mut consumer = Consumer::default();
    (consumer.name, consumer.frees_bytes) = (name, share.frees_bytes);
    (consumer.present_bytes, consumer.past_bytes) = (share.present_bytes, share.past_bytes);
    consumer.saved_bytes = share.saved_bytes.try_into().unwrap_or(0);
    consumer
}
