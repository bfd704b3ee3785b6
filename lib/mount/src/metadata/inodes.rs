//! Getting from an inode number to a fid and to attributes, from the cache or from the server.
//!
//! Invariants:
//! - The table is never locked while waiting for the server, or for the kernel.
//! - An inode always refers to the same object. If that cannot be found again in a new session,
//!   the inode gives ESTALE, even if another object now has its name.

use crate::{
    base::{error::Result, ino::Ino},
    cache::{inode::Entry, kernel::KernelCache, table::InodeTable},
    session::{
        batch::{Batch, Replies, Retry, getattr},
        counters::Epoch,
        exchange::Session,
        fid::FidSlot,
    },
};
use granta_wire::{
    Errno, Fid, NO_UID,
    extension::{Info, traits},
    message::Request,
};
use parking_lot::{Mutex, MutexGuard};
use std::sync::{Arc, OnceLock, mpsc};

/// How many directories up to go when finding an inode again. Out-of-date names can form a cycle.
const REBIND_DEPTH_MAX: usize = 512;

/// The inodes of one tree, with the server behind them and the kernel's cache in front.
pub(crate) struct Inodes {
    session: Session,
    table: Mutex<InodeTable>,
    kernel: KernelCache,
    policy: Policy,
    wake_maintenance: mpsc::SyncSender<()>,
    /// Wakes the thread that reads the mount's watch, if there is one.
    wake_listener: OnceLock<mpsc::SyncSender<()>>,
}

/// What the user's options mean for the cache.
#[derive(Clone, Copy)]
pub(crate) struct Policy {
    /// How many inodes the table may have before some are evicted.
    pub(crate) inodes_max: usize,
    /// Whether the mount asks for delegations.
    pub(crate) defers: bool,
    /// Whether the kernel asks us about each open of a file.
    pub(crate) hears_opens: bool,
}

impl Inodes {
    /// `wake_maintenance` is signalled when there is work for the background.
    pub(crate) fn new(
        (session, root): (Session, Info),
        kernel: KernelCache,
        policy: Policy,
        wake_maintenance: mpsc::SyncSender<()>,
    ) -> Self {
        let table = Mutex::new(InodeTable::new(root, kernel.clone(), policy.hears_opens));
        Self { session, table, kernel, policy, wake_maintenance, wake_listener: OnceLock::new() }
    }

    pub(crate) fn policy(&self) -> Policy {
        self.policy
    }

    pub(crate) fn wake_maintenance(&self) {
        let _ = self.wake_maintenance.try_send(());
    }

    /// Returns what [`Self::announce_lines`] signals. Only the first call's result ever is.
    pub(crate) fn subscribe_to_lines(&self) -> mpsc::Receiver<()> {
        let (sender, receiver) = mpsc::sync_channel(1);
        self.wake_listener.get_or_init(|| sender);
        receiver
    }

    /// Says that the mount's watch may have lines to read.
    pub(super) fn announce_lines(&self) {
        let _ = self.wake_listener.get().map(|sender| sender.try_send(()));
    }

    /// Whether our server, and the one that has the inode, know the messages from Tallocate on.
    pub(crate) fn is_extended(&self, ino: Ino) -> bool {
        let mut table = self.table();
        [Ino::ROOT, ino]
            .iter()
            .all(|&ino| table.get(ino).is_ok_and(|it| it.info().has(traits::EXTENDED)))
    }

    /// Call this before serving a request about an inode. If the inode has been evicted, or comes
    /// from a file handle, this finds it by its number. Returns whether it is cached.
    pub(crate) fn recall_to_table(&self, ino: Ino) -> Result<bool> {
        let object = {
            let mut table = self.table();
            if table.len() > self.policy.inodes_max {
                self.wake_maintenance();
            }
            if let Ok(inode) = table.touch(ino) {
                return Ok(inode.is_cached());
            }
            table.ino_of(ino.0).0
        };
        let slot = self.session.new_fid();
        let replies = self.find(object, &slot)?;
        let mut table = self.table();
        let is_new = table.get(ino).is_err();
        table.insert(None, slot, replies.main_info()?, (replies.epoch, replies.seq))?;
        if is_new {
            table.get(ino)?.suspect_kernel();
        }
        Ok(true)
    }

    /// Binds `slot` to the object that has a number. Fails with ESTALE if that cannot be done.
    fn find(&self, object: u64, slot: &FidSlot) -> Result<Replies> {
        if object >= Ino::OBJECTS_END || !self.is_cached(Ino::ROOT) || !self.is_extended(Ino::ROOT)
        {
            return Err(Errno::STALE);
        }
        self.session.exchange(Retry::Idempotent, |epoch| {
            Ok(Request::Find { fid: self.fid(Ino::ROOT, epoch)?, newfid: slot.fid(), object }
                .into())
        })
    }

    pub(crate) fn session(&self) -> &Session {
        &self.session
    }

    pub(crate) fn kernel(&self) -> &KernelCache {
        &self.kernel
    }

    /// Locks the table. Drop the guard before anything that may wait.
    pub(crate) fn table(&self) -> MutexGuard<'_, InodeTable> {
        self.table.lock()
    }

    /// Whether the server's notices cover an inode, so that it may be cached.
    pub(crate) fn is_cached(&self, ino: Ino) -> bool {
        self.table().get(ino).is_ok_and(|inode| inode.is_cached())
    }

    /// How to retry a change to an inode, if its reply is lost.
    pub(crate) fn retry_for_change(&self, ino: Ino) -> Retry {
        // Only our own server stores stamps, so one cannot show what another member has done.
        let is_remote = self.table().get(ino).is_ok_and(|inode| inode.is_remote());
        if is_remote { Retry::Never } else { Retry::Stamped { is_quiet: self.is_cached(ino) } }
    }

    /// The inode's own fid, which all threads share and none may open or clunk. In a new epoch,
    /// this first looks the inode up again, by its names or its number.
    pub(crate) fn fid(&self, ino: Ino, epoch: Epoch) -> Result<Fid> {
        self.slot(ino, epoch).map(|slot| slot.fid())
    }

    /// Like [`Self::fid`], for a caller that needs the fid to outlast the inode's use of it.
    pub(crate) fn slot(&self, ino: Ino, epoch: Epoch) -> Result<Arc<FidSlot>> {
        self.bound_slot(ino, epoch, 0)
    }

    fn bound_slot(&self, ino: Ino, epoch: Epoch, depth: usize) -> Result<Arc<FidSlot>> {
        let (slot, names, qid_path) = match self.table().get(ino)? {
            inode if inode.slot().is_bound(epoch) => return Ok(inode.slot().clone()),
            inode => {
                (Arc::new(self.session.new_fid()), inode.names().to_vec(), inode.info().qid.path)
            }
        };
        let by_name =
            names.iter().rev().filter(|_| depth < REBIND_DEPTH_MAX).map(|(parent, name)| {
                self.session.exchange(Retry::Idempotent, |epoch| {
                    let fid = self.bound_slot(*parent, epoch, depth + 1)?.fid();
                    Ok(Request::Look { fid, newfid: slot.fid(), uid: NO_UID, name }.into())
                })
            });
        let by_number = self.is_cached(ino).then_some(qid_path).into_iter();
        for found in by_name.chain(by_number.map(|object| self.find(object, &slot))) {
            match found {
                Ok(replies) if replies.main_info()?.qid.path == qid_path => {
                    slot.set_bound(replies.epoch);
                    let mut table = self.table();
                    let inode = table.get(ino)?;
                    // Another thread may have found it meanwhile, and be using the fid that it got.
                    if !inode.slot().is_bound(replies.epoch) {
                        inode.set_slot(slot.clone());
                    }
                    return Ok(inode.slot().clone());
                }
                Err(errno @ (Errno::IO | Errno::INTR)) => return Err(errno),
                // This name is gone, or now leads to another object.
                _ => {}
            }
        }
        Err(Errno::STALE)
    }

    /// An inode's entry from the table, if it may be used without asking the server. That is so if
    /// it is fresh and the lease holds, or if the server is down and the inode is usable offline.
    pub(super) fn cached_entry(&self, table: &mut InodeTable, ino: Ino) -> Option<Entry> {
        let entry = table.entry(ino)?;
        let is_usable_offline = table.get(ino).is_ok_and(|inode| inode.is_usable_offline());
        let is_usable = (entry.is_fresh && table.has_lease())
            || (is_usable_offline && self.session.status().is_down());
        is_usable.then_some(entry)
    }

    /// An inode's current attributes. It asks the server only if the cached ones cannot be used.
    pub(crate) fn attributes(&self, ino: Ino) -> Result<Entry> {
        self.session.connector().confirm_outage();
        if let Some(entry) = self.cached_entry(&mut self.table(), ino) {
            return Ok(entry);
        }
        let replies = self
            .session
            .exchange(Retry::Idempotent, |epoch| Ok(getattr(self.fid(ino, epoch)?).into()))?;
        let mut table = self.table();
        table.update_attributes(ino, replies.main_info()?, replies.seq);
        table.entry(ino).ok_or(Errno::STALE)
    }

    /// Makes a change to one inode, and fetches its new attributes in the same round trip.
    ///
    /// `request` returns the change. It may push requests that must come before it onto its vector.
    pub(crate) fn modify<'a>(
        &self,
        ino: Ino,
        request: impl Fn(Epoch, &mut Vec<Request<'a>>) -> Result<Request<'a>>,
    ) -> Result<Replies> {
        let replies = self.session.exchange(self.retry_for_change(ino), |epoch| {
            let mut before = Vec::new();
            let main = request(epoch, &mut before)?;
            Ok(Batch { before, main, after: vec![getattr(self.fid(ino, epoch)?)] })
        })?;
        self.note_change(&mut self.table(), ino, &replies, 0);
        Ok(replies)
    }

    /// Drops `count` of the kernel's references to an inode, and says whether that was the last. It
    /// never waits for the server.
    pub(crate) fn forget(&self, ino: Ino, count: u64) -> bool {
        let mut table = self.table();
        let is_unlinked = table.get(ino).is_ok_and(|inode| inode.names().is_empty());
        let is_unused = table.forget(ino, count);
        // Until its fid is clunked, a deleted file keeps its space and blocks a purge.
        if is_unlinked && is_unused {
            self.wake_maintenance();
        }
        is_unused
    }

    /// Records the attributes that a batch's `after[position]` read after our own change.
    pub(crate) fn note_change(
        &self,
        table: &mut InodeTable,
        ino: Ino,
        replies: &Replies,
        position: usize,
    ) {
        replies
            .after_info(position)
            .iter()
            .for_each(|it| self.session.status().note_time(it.stat.ctime));
        self.session.status().note_touch(ino, replies.stamp);
        table.update_after_change(ino, replies, position);
    }
}
