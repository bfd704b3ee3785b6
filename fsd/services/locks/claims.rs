//! Claims: enforced locks on whole files. Unlike advisory locks, they also stop clients that never
//! ask for a lock. They are taken and checked inside steps of the store, so none can appear in the
//! middle of a read or a write.
//!
//! Invariants: `files` has no empty list, and `count` is its length whenever it is unlocked.

use crate::base::{
    client::Client,
    fault::{Result, require},
};
use foldhash::HashMap;
use granta_store::{ClientId, ObjectId, Step, draft::Guarded};
use granta_wire::Errno;
use parking_lot::Mutex;
use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
};

/// What a claim keeps others from doing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    /// Other clients may read the file, but not write it.
    Read,
    /// Other clients may neither read nor write, and there can be no other claim.
    Write,
    /// Like `Write`, but the same client may hold further `Cowrite` and `Read` claims.
    Cowrite,
}

/// A flag of one fid (9P file handle), which is set when its locks are broken by force. The fid can
/// then neither read nor write.
pub(crate) type BrokenFlag = Arc<AtomicBool>;

/// One claim on a file.
struct Claim {
    client: Arc<Client>,
    mode: Mode,
    /// The flag of the fid that holds the claim. Its address also identifies the claim.
    broken: BrokenFlag,
    /// Makes a transaction that has changed the file conflict if it commits meanwhile.
    _guarded: Guarded,
}

/// All the claims on the server.
#[derive(Default)]
pub(crate) struct Claims {
    files: Mutex<HashMap<ObjectId, Vec<Claim>>>,
    /// How many files have claims. While it is 0, reads and writes need not lock `files`.
    count: AtomicUsize,
}

/// Holds a claim, and releases it when dropped.
pub(crate) struct ClaimGuard(Arc<Claims>, ObjectId, BrokenFlag);

impl Drop for ClaimGuard {
    fn drop(&mut self) {
        self.0.remove(self.1, |claim| Arc::ptr_eq(&claim.broken, &self.2));
    }
}

impl Claims {
    /// Claims a file. Fails with EBUSY, without waiting, if another claim conflicts.
    pub(crate) fn take(
        self: &Arc<Self>,
        step: &mut Step<'_>,
        file: ObjectId,
        client: &Arc<Client>,
        mode: Mode,
        broken: BrokenFlag,
    ) -> Result<ClaimGuard> {
        let mut files = self.files.lock();
        debug_assert_eq!(self.count.load(Relaxed), files.len());
        let is_compatible = |other: &Claim| match (mode, other.mode) {
            (Mode::Read, Mode::Read) => true,
            (Mode::Write, _) | (_, Mode::Write) => false,
            _ => other.client.id == client.id,
        };
        require(
            files.get(&file).is_none_or(|claims| claims.iter().all(is_compatible)),
            Errno::BUSY,
        )?;
        files.entry(file).or_default().push(Claim {
            client: client.clone(),
            mode,
            broken: broken.clone(),
            _guarded: Guarded::new(step, file),
        });
        self.count.store(files.len(), Relaxed);
        Ok(ClaimGuard(self.clone(), file, broken))
    }

    /// Fails with EBUSY if another client's claim forbids this read or write.
    pub(crate) fn check(&self, file: ObjectId, client: ClientId, writes: bool) -> Result<()> {
        let forbids =
            |claim: &Claim| claim.client.id != client && (writes || claim.mode != Mode::Read);
        let is_free = self.count.load(Relaxed) == 0
            || self.files.lock().get(&file).is_none_or(|claims| !claims.iter().any(forbids));
        require(is_free, Errno::BUSY)
    }

    /// Breaks every claim on a file by force. Returns whether there were any.
    pub(crate) fn break_all(&self, file: ObjectId) -> bool {
        self.remove(file, |claim| !claim.broken.swap(true, Relaxed))
    }

    /// Removes the file's claims that `matches` picks. Returns whether the file had any claim at
    /// all.
    fn remove(&self, file: ObjectId, matches: impl Fn(&Claim) -> bool) -> bool {
        let mut files = self.files.lock();
        let Some(claims) = files.get_mut(&file) else { return false };
        claims.retain(|claim| !matches(claim));
        if claims.is_empty() {
            files.remove(&file);
        }
        self.count.store(files.len(), Relaxed);
        true
    }

    /// Every claim, as its file, its holder's address or process, and its mode.
    pub(crate) fn list(&self) -> Vec<(ObjectId, String, Mode)> {
        let files = self.files.lock();
        files
            .iter()
            .flat_map(|(file, claims)| {
                claims.iter().map(|claim| (*file, claim.client.peer.clone(), claim.mode))
            })
            .collect()
    }
}
