//! Enforced locks on whole files: many readers or one writer, or writers on one client only. They are
//! taken and checked inside steps of the store, and hold against every client.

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

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    Read,
    Write,
    Cowrite,
}

/// Is set when a fid's locks are broken. The fid can then neither read nor write.
pub(crate) type BrokenFlag = Arc<AtomicBool>;

struct Claim {
    client: Arc<Client>,
    mode: Mode,
    broken: BrokenFlag,
    _guarded: Guarded,
}

#[derive(Default)]
pub(crate) struct Claims {
    files: Mutex<HashMap<ObjectId, Vec<Claim>>>,
    /// Of `files`, so that reads and writes need no lock while there is none.
    count: AtomicUsize,
}

/// A claim, until it is dropped.
pub(crate) struct Claimed(Arc<Claims>, ObjectId, BrokenFlag);

impl Drop for Claimed {
    fn drop(&mut self) {
        self.0.remove(self.1, |claim| Arc::ptr_eq(&claim.broken, &self.2));
    }
}

impl Claims {
    pub(crate) fn take(
        self: &Arc<Self>,
        step: &mut Step<'_>,
        file: ObjectId,
        client: &Arc<Client>,
        mode: Mode,
        broken: BrokenFlag,
    ) -> Result<Claimed> {
        let mut files = self.files.lock();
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
        Ok(Claimed(self.clone(), file, broken))
    }

    /// Refuses a client's read or write if another's claim forbids it.
    pub(crate) fn check(&self, file: ObjectId, client: ClientId, writes: bool) -> Result<()> {
        let forbids =
            |claim: &Claim| claim.client.id != client && (writes || claim.mode != Mode::Read);
        let is_free = self.count.load(Relaxed) == 0
            || self.files.lock().get(&file).is_none_or(|claims| !claims.iter().any(forbids));
        require(is_free, Errno::BUSY)
    }

    /// Says whether there were any.
    pub(crate) fn break_all(&self, file: ObjectId) -> bool {
        self.remove(file, |claim| !claim.broken.swap(true, Relaxed))
    }

    fn remove(&self, file: ObjectId, looks_like: impl Fn(&Claim) -> bool) -> bool {
        let mut files = self.files.lock();
        let Some(claims) = files.get_mut(&file) else { return false };
        claims.retain(|claim| !looks_like(claim));
        if claims.is_empty() {
            files.remove(&file);
        }
        self.count.store(files.len(), Relaxed);
        true
    }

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
