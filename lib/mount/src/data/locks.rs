//! Taking and dropping advisory locks (`fcntl` and `flock`), which the server arbitrates unless the
//! file is delegated.
//!
//! Invariants:
//! - What was written under a lock reaches the server before the lock is dropped.
//! - Taking a lock drops the file's out-of-date pages. So a holder sees what the previous one wrote,
//!   on whichever mount.
//! - No request waits for a lock on the server. That runs a session's requests in order, so the
//!   whole mount would wait too. A waiter polls instead.

use crate::{
    base::{
        caller::{self, Caller},
        error::Result,
        ino::Ino,
        readers,
    },
    cache::kernel::Invalidation,
    data::{file_fid::open_fid, write_behind::WriteBehind},
    handles::{
        file::OpenFile,
        lock_waits::LockWaits,
        locks::{LockFamily, LockHolder, LockRange, LockRequest, LockRequests},
        open_files::OpenFiles,
    },
    metadata::{
        inodes::Inodes,
        predictions::{self, Author},
    },
    session::batch::Retry,
};
use granta_wire::{
    Errno, lock,
    message::{Reply, Request},
};
use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread,
    time::{Duration, Instant},
};

/// The pause between attempts starts at the first of these, and doubles up to the second.
const POLL_MIN: Duration = Duration::from_millis(1);
const POLL_MAX: Duration = Duration::from_millis(50);
/// How long a lock may outlast its holder's `close`. The kernel reports a last close only after
/// `close` has returned.
const RELEASE_DELAY_MAX: Duration = Duration::from_millis(100);
/// After this many locks, a file's further ones wait for the server, which has limits to enforce.
const DEFERRED_LOCKS_MAX: usize = 64;

pub(crate) struct Locks {
    inodes: Arc<Inodes>,
    open_files: Arc<OpenFiles>,
    writes: Arc<WriteBehind>,
    requests: LockRequests,
    waits: LockWaits,
    /// Whether an uncached inode has ever been locked. It may be the same file as a cached one.
    has_locked_uncached: AtomicBool,
}

impl Locks {
    pub(crate) fn new(
        inodes: Arc<Inodes>,
        open_files: Arc<OpenFiles>,
        writes: Arc<WriteBehind>,
    ) -> Self {
        let (requests, waits, has_locked_uncached) = Default::default();
        Self { inodes, open_files, writes, requests, waits, has_locked_uncached }
    }

    /// F_GETLK: returns a lock that conflicts with `range`, and its holder. If there
    /// is none, the returned range's kind is [`lock::UNLOCK`].
    pub(crate) fn test(
        &self,
        file: &OpenFile,
        holder: LockHolder,
        range: LockRange,
    ) -> Result<(LockRange, LockHolder)> {
        self.wait_for_releases(file.ino())?;
        let (holder, owner) = (self.as_first_seen(file.ino(), holder), holder.owner.to_le_bytes());
        let replies = self.inodes.session().exchange(Retry::Idempotent, |epoch| {
            let (fid, lock) =
                (open_fid(&self.inodes, file, epoch)?, range.to_wire(holder.pid, &owner));
            Ok(Request::Getlock { fid, kind: range.kind, lock }.into())
        })?;
        let Reply::Getlock { kind, lock } = replies.main()? else { return Err(Errno::IO) };
        // Other kinds of client name their owners differently.
        let owner = lock.client_id.try_into().map_or(0, u64::from_le_bytes);
        Ok((LockRange::from_wire(kind, &lock), LockHolder { owner, pid: lock.proc_id }))
    }

    /// Makes one attempt to lock or unlock a range. Fails with EAGAIN if another holder conflicts.
    pub(crate) fn attempt(
        &self,
        file: &OpenFile,
        holder: LockHolder,
        range: LockRange,
        family: LockFamily,
    ) -> Result<()> {
        let result = self.set(file, holder, range);
        // As in Linux, a failed `flock` conversion drops the old lock. Otherwise two readers that
        // both convert to writing would wait for each other for ever.
        if result == Err(Errno::AGAIN)
            && family == LockFamily::Flock
            && file.locks().holder(holder.owner).is_some()
        {
            self.set(file, holder, LockRange::UNLOCK_ALL)?;
        }
        result
    }

    /// F_SETLK, or `flock` with LOCK_NB. It does not wait for a lock, but retries briefly if the
    /// holder may have closed its file already.
    pub(crate) fn set_nonblocking(
        &self,
        file: &OpenFile,
        holder: LockHolder,
        range: LockRange,
        family: LockFamily,
    ) -> Result<()> {
        let mut left = self.release_delay(file.ino(), holder.owner, family);
        let mut pause = POLL_MIN;
        loop {
            match self.attempt(file, holder, range, family) {
                Err(Errno::AGAIN) if !left.is_zero() => readers::sleep(pause.min(left)),
                result => return result,
            }
            (left, pause) = (left.saturating_sub(pause), 2 * pause);
        }
    }

    /// Polls for a lock after [`Self::attempt`] has failed. Any signal to `waiter` gives EINTR, and
    /// a deadlock among the `fcntl` locks of this mount's programs gives EDEADLK.
    pub(crate) fn wait(
        &self,
        file: &OpenFile,
        holder: LockHolder,
        (range, family): (LockRange, LockFamily),
        waiter: Caller,
    ) -> Result<()> {
        let (waiting, mut pause) = (self.waits.begin(file.ino(), holder), POLL_MIN);
        readers::before_waiting();
        loop {
            thread::park_timeout(pause);
            if self.inodes.session().interrupts().is_requested(waiter.request) {
                return Err(Errno::INTR);
            }
            match self.set(file, holder, range) {
                Err(Errno::AGAIN) => pause = POLL_MAX.min(2 * pause),
                result => return result,
            }
            if family == LockFamily::Fcntl && pause == POLL_MAX && !waiting.is_alone() {
                let asked_at = Instant::now();
                let (found, blocker) = self.test(file, holder, range)?;
                if found.kind != lock::UNLOCK && waiting.is_deadlocked_by(blocker.owner, asked_at) {
                    return Err(Errno::DEADLK);
                }
            }
        }
    }

    /// Has the programs that wait for a lock on an inode try again now.
    pub(crate) fn wake(&self, ino: Ino) {
        self.waits.wake(ino);
    }

    /// Drops all of an owner's locks on an inode, through whichever open files they were taken.
    /// POSIX requires that when the owner closes any descriptor of the file.
    pub(crate) fn unlock_all(&self, ino: Ino, owner: u64) -> Result<()> {
        if !self.inodes.table().get(ino)?.has_had_locks() {
            return Ok(());
        }
        self.wait_for_releases(ino)?;
        let mut files = self.open_files.of_inode(ino);
        files.retain(|file| file.locks().holder(owner).is_some());
        // `set` fills in the process id. Every file is tried, even after one has failed.
        let unlock =
            |file: &OpenFile| self.set(file, LockHolder { owner, pid: 0 }, LockRange::UNLOCK_ALL);
        files.iter().map(|file| unlock(file)).fold(Ok(()), Result::and)
    }

    /// Makes one request for a lock, and keeps the cache coherent around it. Fails with EAGAIN on a
    /// conflict.
    fn set(&self, file: &OpenFile, holder: LockHolder, range: LockRange) -> Result<()> {
        let ino = file.ino();
        self.wait_for_releases(ino)?;
        let holder = self.as_first_seen(ino, holder);
        if range.kind != lock::WRITE {
            self.flush_released(ino, holder.owner, range)?;
        }
        self.writes.flush(ino)?;
        let request = self.requests.begin();
        let deferred = self.defer(file, holder, range, &request)?;
        let term = self.inodes.session().status().held().map_or(0, |held| held.term);
        let outcome = if deferred.is_some() { Ok(()) } else { self.ask(file, holder, range) };
        if range.kind == lock::UNLOCK {
            self.wake(ino);
            caller::check_interrupted()?;
            // Forget the holder even on an error. If its locks ended with an earlier session, this
            // unlock reports that, and the file can then be reopened and used again.
            if range.is_whole_file() {
                file.locks().remove_holder(holder);
            }
            let session = self.inodes.session();
            let has_writes = deferred.is_some() && session.status().has_unsent_vital();
            return if has_writes { session.hand_over() } else { outcome };
        }
        // An interrupted request may still be granted. So it is recorded too, for a close to
        // unlock.
        if caller::check_interrupted().is_ok() {
            outcome?;
        }
        if !file.locks().has_holders() {
            file.set_locked_in(deferred.unwrap_or(term));
        }
        file.locks().add(holder, range);
        self.inodes.table().get(ino)?.set_has_had_locks();
        caller::check_interrupted()?;
        self.drop_stale_pages(ino)
    }

    /// Sends a Tlock, and waits for the answer.
    fn ask(&self, file: &OpenFile, holder: LockHolder, range: LockRange) -> Result<()> {
        let owner = holder.owner.to_le_bytes();
        let replies = self.inodes.session().exchange(Retry::Idempotent, |epoch| {
            let (fid, lock) =
                (open_fid(&self.inodes, file, epoch)?, range.to_wire(holder.pid, &owner));
            Ok(Request::Lock { fid, kind: range.kind, flags: 0, lock }.into())
        })?;
        (replies.main()? == Reply::Lock { status: lock::SUCCESS }).then_some(()).ok_or(Errno::AGAIN)
    }

    /// Grants a request without the server, if the file is delegated and nothing here can conflict.
    /// Returns the delegation's term.
    fn defer(
        &self,
        file: &OpenFile,
        holder: LockHolder,
        range: LockRange,
        request: &LockRequest<'_>,
    ) -> Result<Option<u64>> {
        let ino = file.ino();
        if !self.inodes.is_cached(ino) {
            self.has_locked_uncached.store(true, SeqCst);
        }
        let is_rival = |other: &Arc<OpenFile>| other.locks().has_holder_other_than(holder.owner);
        let may_defer = !self.has_locked_uncached.load(SeqCst)
            && file.locks().taken < DEFERRED_LOCKS_MAX
            && !self.open_files.of_inode(ino).iter().any(is_rival);
        let Some(Author { user, .. }) = self.writes.author(file).filter(|_| may_defer) else {
            return Ok(None);
        };
        let (author, owner) = (Author { user, may_ask: false }, holder.owner.to_le_bytes());
        let lock = (range.kind, range.to_wire(holder.pid, &owner));
        predictions::lock(&self.inodes, (ino, file.slot()), author, lock, || request.is_alone())
    }

    /// Before a range is unlocked or made read-only, sends what may have been written under the
    /// owner's write locks in it.
    fn flush_released(&self, ino: Ino, owner: u64, range: LockRange) -> Result<()> {
        let files = self.open_files.of_inode(ino);
        let mut released = Vec::new();
        for file in &files {
            file.locks().release_write_locks(owner, range, &mut released);
        }
        if files.iter().any(|file| file.may_be_mapped()) {
            // SQLite's locks, for one, lie far past the end of the file.
            let size = self.inodes.table().entry(ino).map_or(u64::MAX, |it| it.info.stat.size);
            for part in released.iter().filter(|part| part.start < size) {
                self.inodes.kernel().write_back(ino, part.start, part.len());
            }
        }
        // A lock on a whole file is often a lock file's, which guards the writes to other files.
        if released.iter().any(|part| part.is_whole_file()) {
            self.writes.flush_all()?;
        }
        Ok(())
    }

    /// After a lock is taken, makes the kernel drop the file's pages if they may be out of date.
    fn drop_stale_pages(&self, ino: Ino) -> Result<()> {
        self.inodes.attributes(ino)?;
        let mut table = self.inodes.table();
        if !table.get(ino)?.revalidate_pages() || !table.has_lease() {
            self.inodes.kernel().invalidate(Invalidation::Pages(ino));
        }
        drop(table);
        self.inodes.kernel().wait_for_invalidations();
        Ok(())
    }

    fn wait_for_releases(&self, ino: Ino) -> Result<()> {
        self.open_files.wait_for_releases(self.inodes.session().interrupts(), Some(ino))
    }

    /// The holder, with the process id under which its owner first locked this inode.
    ///
    /// The server identifies a holder by both. The kernel may give another process id for the same
    /// owner, as after a `fork` that shares an `flock`.
    fn as_first_seen(&self, ino: Ino, holder: LockHolder) -> LockHolder {
        let files = self.open_files.of_inode(ino);
        files.iter().find_map(|file| file.locks().holder(holder.owner)).unwrap_or(holder)
    }

    /// How long to keep retrying a conflict, in case its holder has closed its file and the release
    /// has not reached the server yet.
    fn release_delay(&self, ino: Ino, owner: u64, family: LockFamily) -> Duration {
        let mut rivals = self.open_files.of_inode(ino);
        rivals.retain(|file| file.locks().has_holder_other_than(owner));
        // Any close that we hear of drops `fcntl` locks at once. An `flock` lasts until the
        // release.
        let window = (family == LockFamily::Flock).then_some(RELEASE_DELAY_MAX);
        match family {
            _ if rivals.iter().any(|file| file.may_be_closing(window)) => RELEASE_DELAY_MAX,
            // Any holder is on another mount, and we cannot know whether it has closed its file.
            LockFamily::Flock if rivals.is_empty() => RELEASE_DELAY_MAX / 2,
            _ => Duration::ZERO,
        }
    }
}
