//! What a mount's session remembers of its Tchange requests.
//!
//! A mount has many in flight, and sends them all again after it has lost its connection. So the
//! session must know which it has seen, and which of those failed.

use crate::{base::limits, services::server::Server};
use foldhash::HashSet;
use granta_store::{ObjectId, class, object};
use granta_wire::Errno;
use std::{collections::VecDeque, sync::Arc};

/// How many failures are remembered. It is more than a mount has changes in flight.
const FAILURES_MAX: usize = 4096;

#[derive(Default)]
pub(crate) struct Changes {
    /// The latest failures, by stamp, in order.
    failures: VecDeque<(u64, Errno)>,
    /// The files that have been written, and not closed since.
    unclosed: HashSet<ObjectId>,
}

impl Changes {
    /// How a change ended, if it has been seen. `applied` is the last stamp that has succeeded.
    pub(crate) fn outcome(&self, stamp: u64, applied: u64) -> Option<Result<(), Errno>> {
        match self.failures.binary_search_by_key(&stamp, |&(stamp, _)| stamp) {
            Ok(position) => Some(Err(self.failures[position].1)),
            Err(_) => (stamp <= applied).then_some(Ok(())),
        }
    }

    pub(crate) fn note_failure(&mut self, stamp: u64, errno: Errno) {
        if self.failures.back().is_none_or(|&(last, _)| last < stamp) {
            self.failures.drain(..self.failures.len().saturating_sub(FAILURES_MAX));
            self.failures.push_back((stamp, errno));
        }
    }

    pub(crate) fn note_written(&mut self, file: ObjectId) {
        if self.unclosed.len() < limits::FIDS_PER_CONNECTION {
            self.unclosed.insert(file);
        }
    }

    pub(crate) fn is_unclosed(&self, file: ObjectId) -> bool {
        self.unclosed.contains(&file)
    }

    pub(crate) fn note_closed(&mut self, file: ObjectId) {
        self.unclosed.remove(&file);
    }

    /// Makes a version of each file that is still unclosed, in the background.
    pub(crate) fn close_all(&mut self, server: &Arc<Server>) {
        let (files, store) = (std::mem::take(&mut self.unclosed), server.store().clone());
        if files.is_empty() {
            return;
        }
        tokio::task::spawn_blocking(move || {
            for file in files {
                // There is nobody to tell if this fails.
                let _ = store.run(|step| match object::attr(step, file)? {
                    attr if attr.class.is_atomic() => Ok(()),
                    _ => class::finish(step, file),
                });
            }
        });
    }
}
