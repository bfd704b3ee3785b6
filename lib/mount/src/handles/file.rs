//! One open file: what `open` returns, and what `dup` and `fork` then share.
//!
//! The kernel sends FLUSH for each `close` of a descriptor, and waits for our reply. It sends
//! RELEASE once the last descriptor and mapping are gone, and does not wait.
//!
//! Invariants:
//! - A file in [`OpenMode::Cached`] is read-only.
//! - Once a write has failed, every write and close fails until an fsync has reported the error. A
//!   close does not clear it, because that close may be a child's at `exec`, which nobody checks.

use crate::{
    base::{caller::User, error::Result, ino::Ino, interrupts::Interrupts},
    handles::locks::HeldLocks,
    session::{counters::Stamp, fid::FidSlot, status::SessionStatus},
};
use granta_wire::{Errno, open_flag};
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use std::{
    fs::File,
    sync::OnceLock,
    time::{Duration, Instant},
};

/// What an open file needs of the server, and so whether it survives the loss of the session.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OpenMode {
    /// A cached file, opened for reading. The server is not told of the open unless the file takes
    /// a lock.
    Cached,
    /// It is opened on the server, unless all its changes can be deferred. In a new session it is
    /// opened again, unless it held a lock.
    Reopenable,
    /// It is open on the server, which holds something for it that ends with the session: writes
    /// that appear only at the close, or an enforced lock. In a new session it fails with EIO.
    SessionBound,
    /// A control file, under `.granta`. Its reads and writes go straight to the server, and are
    /// never cached or repeated. In a new session it fails with EIO.
    Control,
}

pub(crate) struct OpenFile {
    ino: Ino,
    user: User,
    /// The access mode from the open flags: read, write, or both.
    access: u32,
    mode: OpenMode,
    is_atomic: bool,
    slot: FidSlot,
    /// Held while the fid is being opened on the server.
    opening: Mutex<()>,
    /// Whether RELEASE has been handled. It stays locked meanwhile, so that others can wait for it.
    is_released: Mutex<bool>,
    state: Mutex<State>,
    /// The verified copy in the disk cache, or `None` if there is none. The first read sets it.
    disk_copy: OnceLock<Option<File>>,
}

#[derive(Default)]
struct State {
    /// The stamp of the last change through this file, kept to find out if a crash has lost it.
    last_change: Stamp,
    /// The first failure of a buffered write that no fsync has reported.
    error: Option<Errno>,
    locks: HeldLocks,
    /// When a descriptor was last closed, unless the file has been written since.
    closed_at: Option<Instant>,
    /// Whether the kernel was told to send no FLUSH, so that we hear only of the RELEASE.
    skips_flush: bool,
    /// Whether a change through it has been deferred. The server must then be told of its close.
    has_deferred: bool,
    /// The delegation that the mount held when it was last locked, or 0.
    locked_in: u64,
}

impl State {
    fn result(&self) -> Result<()> {
        self.error.map_or(Ok(()), Err)
    }
}

impl OpenFile {
    pub(crate) fn new(
        ino: Ino,
        user: User,
        access: u32,
        mode: OpenMode,
        is_atomic: bool,
        slot: FidSlot,
    ) -> Self {
        debug_assert!(mode != OpenMode::Cached || access == open_flag::READ);
        let (opening, is_released, state, disk_copy) = Default::default();
        Self { ino, user, access, mode, is_atomic, slot, opening, is_released, state, disk_copy }
    }

    pub(crate) fn ino(&self) -> Ino {
        self.ino
    }

    /// The user who opened it. The server takes every write through it to be that user's.
    pub(crate) fn user(&self) -> User {
        self.user
    }

    pub(crate) fn access(&self) -> u32 {
        self.access
    }

    pub(crate) fn mode(&self) -> OpenMode {
        self.mode
    }

    /// Whether its writes appear to others all together or not at all, as a special file's do.
    pub(crate) fn is_atomic(&self) -> bool {
        self.is_atomic
    }

    /// The fid through which it is open on the server. That is not the inode's own fid.
    pub(crate) fn slot(&self) -> &FidSlot {
        &self.slot
    }

    pub(crate) fn is_writable(&self) -> bool {
        self.access != open_flag::READ
    }

    /// Whether it could have a shared, writable mapping. The kernel does not tell us of `mmap`.
    pub(crate) fn may_be_mapped(&self) -> bool {
        self.access == open_flag::READ_WRITE && self.mode != OpenMode::Control
    }

    pub(crate) fn locks(&self) -> MappedMutexGuard<'_, HeldLocks> {
        MutexGuard::map(self.state.lock(), |state| &mut state.locks)
    }

    /// The file's copy in the disk cache. Only the first call runs `open` to find it.
    pub(crate) fn disk_copy(&self, open: impl FnOnce() -> Option<File>) -> Option<&File> {
        self.disk_copy.get_or_init(open).as_ref()
    }

    /// Keeps other threads from opening the fid on the server while the guard lives.
    pub(crate) fn lock_opening(&self, interrupts: &Interrupts) -> Result<MutexGuard<'_, ()>> {
        interrupts.lock(&self.opening)
    }

    /// Runs `release`, unless an earlier call has. [`Self::wait_for_release`] blocks meanwhile.
    pub(crate) fn release_once(&self, release: impl FnOnce()) {
        let mut is_released = self.is_released.lock();
        if !std::mem::replace(&mut *is_released, true) {
            release();
        }
    }

    /// Waits for a release that is in progress. If there is none, it returns at once.
    pub(super) fn wait_for_release(&self, interrupts: &Interrupts) -> Result<()> {
        interrupts.lock(&self.is_released).map(drop)
    }

    pub(crate) fn set_skips_flush(&self, skips_flush: bool) {
        self.state.lock().skips_flush = skips_flush;
    }

    /// Records that one of its descriptors has been closed.
    pub(crate) fn record_close(&self) {
        self.state.lock().closed_at = Some(Instant::now());
    }

    /// Whether a descriptor has been closed, and nothing has been written since.
    pub(crate) fn was_closed(&self) -> bool {
        self.state.lock().closed_at.is_some()
    }

    /// Whether its RELEASE may be on the way. That is always possible if we hear of no closes. With
    /// `window`, it is also assumed if a descriptor was closed that recently.
    pub(crate) fn may_be_closing(&self, window: Option<Duration>) -> bool {
        let state = self.state.lock();
        state.skips_flush || window.zip(state.closed_at).is_some_and(|(max, at)| at.elapsed() < max)
    }

    /// Records that a program is writing. Fails if an earlier write's error is outstanding.
    pub(crate) fn start_write(&self) -> Result<()> {
        let mut state = self.state.lock();
        state.closed_at = None;
        state.result()
    }

    pub(crate) fn set_has_deferred(&self) {
        self.state.lock().has_deferred = true;
    }

    pub(crate) fn has_deferred(&self) -> bool {
        self.state.lock().has_deferred
    }

    /// Records that it has been locked, while the mount held the delegation `term`.
    pub(crate) fn set_locked_in(&self, term: u64) {
        self.state.lock().locked_in = term;
    }

    /// Whether its changes can do without its fid. Only through that would the server tell us that
    /// its locks have been broken or lost, either of which ends the delegation `term`.
    pub(crate) fn may_defer(&self, term: Option<u64>) -> bool {
        let state = self.state.lock();
        self.mode == OpenMode::Reopenable
            && (!state.locks.has_holders() || Some(state.locked_in) == term)
    }

    /// Records the stamp of the change that created the file.
    pub(crate) fn record_creation(&self, stamp: Stamp) {
        self.state.lock().last_change = stamp;
    }

    /// Records the stamp of a change through this file, or its error. Only the last stamp is kept,
    /// so this first checks whether the previous change has been lost.
    pub(crate) fn record_change(&self, status: &SessionStatus, change: Result<Stamp>) {
        let state = &mut *self.state.lock();
        let is_lost = status.is_lost(state.last_change);
        state.error = state.error.or(change.err()).or(is_lost.then_some(Errno::IO));
        state.last_change = change.unwrap_or(state.last_change);
    }

    pub(crate) fn has_error(&self, errno: Errno) -> bool {
        self.state.lock().error == Some(errno)
    }

    /// Fails if a write has failed or been lost, and keeps the error. This is a close's result.
    pub(crate) fn check_error(&self, status: &SessionStatus) -> Result<()> {
        self.detect_losses(status).result()
    }

    /// Like [`Self::check_error`], but clears the error. This is an fsync's result.
    pub(crate) fn take_error(&self, status: &SessionStatus) -> Result<()> {
        let mut state = self.detect_losses(status);
        let result = state.result();
        // An atomic file keeps its error: after one failure, none of its writes will ever appear.
        state.error = state.error.filter(|_| self.is_atomic);
        result
    }

    /// Locks the state, and sets EIO in it if a crash has lost the file's last change, or if the
    /// file depended on a session that has ended.
    fn detect_losses(&self, status: &SessionStatus) -> MutexGuard<'_, State> {
        let has_lost_session =
            self.mode == OpenMode::SessionBound && !self.slot.is_bound(status.epoch());
        let mut state = self.state.lock();
        let is_lost = status.is_lost(state.last_change);
        if is_lost {
            state.last_change = Stamp::default();
        }
        state.error = state.error.or((is_lost || has_lost_session).then_some(Errno::IO));
        state
    }
}
