//! The deferred changes that the server has not answered yet.
//!
//! A deferred change is one that a program has been told is made before the server has it. Each
//! becomes a Tchange. It is kept until it is answered, and is sent again on each new connection.
//! The server knows by its stamp whether it has seen it before.
//!
//! Invariants:
//! - Stamps rise along the log, and changes are sent in that order.
//! - A change that has been sent is never added to.

use crate::{base::caller::User, session::counters::Stamp};
use granta_client::{Connection, Frame};
use granta_wire::{
    Data, Errno, Time, Wire,
    delegation::Edit,
    message::{Reply, Request},
};
use std::{
    collections::VecDeque,
    pin::Pin,
    task::{Context, Poll, Waker},
};

/// The most edits that one Tchange gets.
const EDITS_MAX: usize = 8;
/// A Tchange gets no further edit if that would make it longer than this.
const MERGED_BYTES_MAX: usize = 256 << 10;

/// Whose change it is, and to what.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Subject {
    pub(crate) object: u64,
    pub(crate) user: User,
    /// The delegation that it relies on, or 0.
    pub(crate) term: u64,
}

type PendingReply = Pin<Box<dyn Future<Output = granta_client::Result<Frame>> + Send>>;

struct Change {
    stamp: Stamp,
    subject: Subject,
    edits: Vec<u8>,
    /// How many more edits it may get.
    room: usize,
    /// Whether its failure would lose a change to the store that a program has asked for.
    is_vital: bool,
    /// The reply, once it has been sent on the current connection.
    reply: Option<PendingReply>,
}

/// What the server has said to one change.
pub(super) struct Answer {
    pub(super) stamp: Stamp,
    pub(super) subject: Subject,
    pub(super) is_vital: bool,
    /// The credit that comes with success.
    pub(super) result: Result<u64, Errno>,
}

#[derive(Default)]
pub(super) struct ChangeLog {
    changes: VecDeque<Change>,
    /// How many of them have been sent on the current connection.
    sent: usize,
    unsent_bytes: usize,
}

impl ChangeLog {
    /// Adds an edit, and returns the stamp of its change. `last` is the last stamp given out.
    pub(super) fn push(
        &mut self,
        last: &mut Stamp,
        subject: Subject,
        (time, edit): (Time, Edit<'_>),
    ) -> Stamp {
        let may_join = edit.is_combinable() && !matches!(edit, Edit::Create { .. });
        let joins = |tail: &Change| {
            (tail.subject, tail.stamp) == (subject, *last)
                && tail.room > 0
                && tail.edits.len() + edit.cost() as usize <= MERGED_BYTES_MAX
        };
        if !may_join || !self.changes.back().is_some_and(joins) {
            last.0 += 1;
            self.changes.push_back(Change {
                stamp: *last,
                subject,
                edits: Vec::with_capacity(256),
                room: if edit.is_combinable() { EDITS_MAX } else { 1 },
                is_vital: !matches!(edit, Edit::Close {} | Edit::Access {} | Edit::Lock { .. }),
                reply: None,
            });
        }
        if let Some(tail) = self.changes.back_mut() {
            let before = tail.edits.len();
            time.put(&mut tail.edits);
            edit.put(&mut tail.edits);
            tail.room -= 1;
            self.unsent_bytes += tail.edits.len() - before;
        }
        *last
    }

    /// Queues on the connection the changes that it has not had.
    pub(super) fn send(&mut self, connection: &Connection) {
        for change in self.changes.range_mut(self.sent..) {
            let (Subject { object, user, term }, stamp) = (change.subject, change.stamp.0);
            let request =
                Request::Change { stamp, term, uid: user.0, object, edits: Data(&change.edits) };
            change.reply = Some(Box::pin(connection.request(&request)));
            change.room = 0;
        }
        (self.sent, self.unsent_bytes) = (self.changes.len(), 0);
    }

    /// Removes the oldest change, if it has been answered.
    pub(super) fn pop_answered(&mut self) -> Option<Answer> {
        let oldest = self.changes.front_mut()?;
        let polled = oldest.reply.as_mut()?.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        let Poll::Ready(reply) = polled else { return None };
        oldest.reply = None;
        let result = match reply.ok()?.decode() {
            Ok(Reply::Change { credit }) => Ok(credit),
            Ok(_) => Err(Errno::IO),
            Err(error) => Err(error.errno().unwrap_or(Errno::IO)),
        };
        let Change { stamp, subject, is_vital, .. } = self.changes.pop_front()?;
        self.sent -= 1;
        Some(Answer { stamp, subject, is_vital, result })
    }

    /// Has every change sent again, because there is a new connection.
    pub(super) fn rewind(&mut self) {
        self.changes.iter_mut().for_each(|change| change.reply = None);
        self.sent = 0;
    }

    /// Empties the log, and says that each change has failed.
    pub(super) fn abandon(&mut self) -> impl Iterator<Item = Answer> + use<> {
        std::mem::take(self).changes.into_iter().map(
            |Change { stamp, subject, is_vital, .. }| Answer {
                stamp,
                subject,
                is_vital,
                result: Err(Errno::IO),
            },
        )
    }

    pub(super) fn len(&self) -> usize {
        self.changes.len()
    }

    pub(super) fn has_unsent(&self) -> bool {
        self.sent < self.changes.len()
    }

    /// Whether a change that has not been sent would be a loss if it were never made.
    pub(super) fn has_unsent_vital(&self) -> bool {
        self.changes.range(self.sent..).any(|change| change.is_vital)
    }

    pub(super) fn unsent_bytes(&self) -> usize {
        self.unsent_bytes
    }

    /// The stamps of the oldest and of the newest change.
    pub(super) fn stamps(&self) -> Option<(Stamp, Stamp)> {
        Some((self.changes.front()?.stamp, self.changes.back()?.stamp))
    }
}
