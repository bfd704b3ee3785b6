//! Getting objects delegated, and deciding whether a change to them can be deferred.
//!
//! A deferred change is applied to the inode table and added to the session's log, and its program
//! goes on without waiting for the server. `predictions` has the changes themselves.
//!
//! Invariants:
//! - A change is deferred only while the lease holds, all its objects are delegated, and there is
//!   credit for it. So the server will make it, and no other client can tell that it came late.
//! - The table stays locked from that check until the change is in the log. A recall is handled
//!   under the same lock, so the mount's answer to it covers every deferred change.

use crate::{
    base::{
        caller::{self, User},
        error::Result,
        ino::Ino,
    },
    cache::table::InodeTable,
    metadata::inodes::Inodes,
    session::{
        batch::Retry,
        change_log::Subject,
        counters::{BatchSeq, Stamp},
        status::Deferrer,
        tenure::{Held, local_time},
    },
};
use granta_wire::{
    Errno,
    delegation::Edit,
    extension::Info,
    message::{Reply, Request},
};

/// What a change needs in order to be deferred.
#[derive(Clone, Copy)]
pub(super) struct Needs<'a> {
    pub(super) objects: &'a [Ino],
    pub(super) user: User,
    pub(super) cost: u64,
    /// Whether to ask the server for objects that are not delegated yet.
    pub(super) may_ask: bool,
}

/// A change that is being deferred.
pub(super) struct Deferral<'a> {
    pub(super) table: &'a mut InodeTable,
    pub(super) deferrer: Deferrer<'a>,
    pub(super) held: Held,
    /// Whom the server will act as.
    pub(super) user: User,
}

impl Deferral<'_> {
    pub(super) fn info(&mut self, ino: Ino) -> Option<Info> {
        self.table.get(ino).ok().map(|inode| *inode.info())
    }

    /// Whether the server will leave Unix permissions to our kernel, or has nothing to refuse.
    pub(super) fn is_trusted(&self) -> bool {
        !self.held.is_user_fixed || self.user == User::ROOT
    }

    /// Whether the server will treat the user as an object's owner, who has the permissions `bits`.
    pub(super) fn may(&self, info: &Info, bits: u32) -> bool {
        self.is_trusted() || (info.stat.uid == self.user.0 && info.stat.mode >> 6 & bits == bits)
    }

    pub(super) fn record(&mut self, object: u64, edit: Edit<'_>) -> (Stamp, BatchSeq) {
        let is_lock = matches!(edit, Edit::Lock { .. });
        let recorded =
            self.deferrer.record(Subject { object, user: self.user, term: self.held.term }, edit);
        if !is_lock {
            self.deferrer.touch(self.table.ino_of(object), false);
        }
        recorded
    }
}

/// Why a change cannot be deferred right now.
enum Lack {
    Object(Ino),
    Credit,
    /// Nothing can be done about it.
    Hope,
}

fn lack(table: &mut InodeTable, held: Option<Held>, needs: Needs<'_>) -> Option<Lack> {
    let mut lack = None;
    for &ino in needs.objects {
        let Some(inode) = table.get(ino).ok().filter(|inode| inode.is_plain()) else {
            return Some(Lack::Hope);
        };
        if held.is_some_and(|held| inode.is_delegated(held.term) && held.has_number) {
            continue;
        } else if inode.was_just_refused() || !needs.may_ask {
            return Some(Lack::Hope);
        }
        lack = Some(Lack::Object(ino));
    }
    match held {
        _ if !table.has_lease() => Some(Lack::Hope),
        Some(held) if lack.is_none() && held.credit < needs.cost => Some(Lack::Credit),
        _ => lack,
    }
}

/// Runs `change` if what it `needs` can be had. `None`, from either, means that nothing has been
/// done, and that the change must be sent in the ordinary way. Fails only with EINTR.
pub(super) fn defer<T>(
    inodes: &Inodes,
    needs: Needs<'_>,
    change: impl FnOnce(&mut Deferral<'_>) -> Option<T>,
) -> Result<Option<T>> {
    let (session, mut has_settled) = (inodes.session(), false);
    for _ in 0..needs.objects.len() + 2 {
        if !inodes.policy().defers {
            break;
        }
        let lack = {
            let (mut last_stamp, mut table) = (session.lock_stamps()?, inodes.table());
            let deferrer = session.status().deferrer(&mut last_stamp);
            match (lack(&mut table, deferrer.held(), needs), deferrer.held()) {
                (None, Some(held)) if session.may_defer() => {
                    let user = if held.is_user_fixed { User(deferrer.uid()) } else { needs.user };
                    return Ok(change(&mut Deferral { table: &mut table, deferrer, held, user }));
                }
                (lack, _) => lack.unwrap_or(Lack::Hope),
            }
        };
        let remedied = match lack {
            Lack::Object(ino) => ask_for(inodes, ino),
            // The replies to earlier changes bring more credit.
            Lack::Credit if !std::mem::replace(&mut has_settled, true) => session.settle(),
            _ => break,
        };
        if remedied.is_err() {
            break;
        }
    }
    caller::check_interrupted().map(|()| None)
}

/// Asks the server to delegate an inode's object.
fn ask_for(inodes: &Inodes, ino: Ino) -> Result<()> {
    let (session, object) = (inodes.session(), inodes.table().get(ino)?.info().qid.path);
    // The reply may bring new object numbers, and no older one may be used after those.
    let _pause = session.pause_deferring();
    let (gid, socket, sent) =
        (caller::current_group(), session.connector().socket_id(), local_time());
    let replies = session.exchange(Retry::Idempotent, |epoch| {
        // Notices come only while the session has a fid for the object.
        inodes.fid(ino, epoch).map(|_| Request::Delegate { object, gid, socket }.into())
    });
    let mut table = inodes.table();
    let replies = replies
        .inspect_err(|_| table.get(ino).into_iter().for_each(|it| it.set_delegated(None)))?;
    let Reply::Delegate { info, terms } = replies.main()? else { return Err(Errno::IO) };
    let is_held = session.status().accept_terms(terms, gid, sent, replies.epoch);
    table.update_attributes(ino, info, replies.seq);
    let is_current = table.is_newer_than_notices(replies.seq);
    let inode = table.get(ino)?;
    if is_held && is_current && *inode.info() == info {
        inode.set_delegated(Some(terms.term));
        inode.fork = terms.fork;
    }
    Ok(())
}

/// Adds an edit to the log that changes nothing in the cache, and whose failure would do no harm.
/// It needs no delegation.
pub(crate) fn send_later(inodes: &Inodes, ino: Ino, user: User, edit: Edit<'_>) -> Result<()> {
    let session = inodes.session();
    let (mut last_stamp, mut table) = (session.lock_stamps()?, inodes.table());
    let (mut deferrer, inode) = (session.status().deferrer(&mut last_stamp), table.get(ino)?);
    // If it relies on the delegation, a recall waits for it.
    let is_covered = |held: &Held| {
        inode.is_delegated(held.term) && held.credit >= edit.cost() && session.may_defer()
    };
    let term = deferrer.held().filter(is_covered).map_or(0, |held| held.term);
    deferrer.record(Subject { object: inode.info().qid.path, user, term }, edit);
    drop((deferrer, table));
    drop(last_stamp);
    if term == 0 {
        session.push()?;
    }
    inodes.wake_maintenance();
    Ok(())
}
