//! Allocating fids, the numbers by which a 9P client refers to the server's files.
//!
//! Dropping a [`FidSlot`] never waits for the server. If the server may have the fid, it is queued,
//! and a later batch clunks (closes) it.
//!
//! Invariants:
//! - A fid is reused only when the server is known not to have it.
//! - The pool never hands out [`ROOT_FID`].

use crate::session::counters::Epoch;
use granta_wire::Fid;
use parking_lot::Mutex;
use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

/// The fid of the mount's root directory. Every new session attaches it.
pub(super) const ROOT_FID: Fid = Fid(0);
const CLUNKS_PER_BATCH: usize = 1024;

/// The fids that are not in use. Clones share one pool.
#[derive(Clone, Default)]
pub(super) struct FidPool(Arc<Mutex<Lists>>);

#[derive(Default)]
struct Lists {
    /// The highest fid that has been allocated.
    highest: u32,
    free: Vec<Fid>,
    /// Fids that the mount has dropped, and that the server may still have.
    to_clunk: Vec<Fid>,
}

impl FidPool {
    pub(super) fn allocate(&self) -> FidSlot {
        let mut lists = self.0.lock();
        let fid = lists.free.pop().unwrap_or_else(|| {
            lists.highest += 1;
            Fid(lists.highest)
        });
        debug_assert!(fid != ROOT_FID);
        FidSlot { fid, bound_in: FidSlot::MAYBE_BOUND.into(), pool: self.clone() }
    }

    pub(super) fn has_clunks(&self) -> bool {
        !self.0.lock().to_clunk.is_empty()
    }

    /// Takes the fids for one batch to clunk. Give them back to [`Self::finish_clunks`].
    pub(super) fn take_clunks(&self) -> Vec<Fid> {
        let to_clunk = &mut self.0.lock().to_clunk;
        to_clunk.split_off(to_clunk.len().saturating_sub(CLUNKS_PER_BATCH))
    }

    /// Frees the fids if the server answered their clunks, and otherwise queues them again.
    pub(super) fn finish_clunks(&self, fids: Vec<Fid>, were_answered: bool) {
        let mut lists = self.0.lock();
        if were_answered { lists.free.extend(fids) } else { lists.to_clunk.extend(fids) }
    }
}

/// Owns a fid until it is dropped, and tracks whether the fid is bound: whether the server has it.
///
/// A new slot counts as maybe bound, because it is about to be named in a request whose reply could
/// be lost.
pub(crate) struct FidSlot {
    fid: Fid,
    /// The epoch in which the fid was bound, or [`Self::MAYBE_BOUND`], or [`Self::UNBOUND`].
    bound_in: AtomicU64,
    pool: FidPool,
}

impl FidSlot {
    const MAYBE_BOUND: u64 = 0;
    const UNBOUND: u64 = u64::MAX;

    /// The slot of the mount's root, which is bound in every epoch. It has a pool to itself, so its
    /// fid is never clunked or reused.
    pub(crate) fn root() -> Self {
        Self { fid: ROOT_FID, bound_in: Self::UNBOUND.into(), pool: FidPool::default() }
    }

    pub(crate) fn fid(&self) -> Fid {
        self.fid
    }

    /// Records that the server has the fid, for as long as `epoch` lasts.
    pub(crate) fn set_bound(&self, epoch: Epoch) {
        self.bound_in.store(epoch.0, Ordering::Release);
    }

    /// Records that the server does not have the fid, so that it needs no clunk.
    pub(crate) fn set_unbound(&self) {
        self.bound_in.store(Self::UNBOUND, Ordering::Release);
    }

    /// Records that a request to bind the fid is about to be sent, so that it will need a clunk.
    pub(crate) fn set_maybe_bound(&self) {
        self.bound_in.store(Self::MAYBE_BOUND, Ordering::Release);
    }

    pub(crate) fn is_bound(&self, epoch: Epoch) -> bool {
        self.fid == ROOT_FID || self.bound_in.load(Ordering::Acquire) == epoch.0
    }

    /// Whether the fid is recorded as bound in any epoch, the current one or an earlier one.
    pub(crate) fn was_bound(&self) -> bool {
        !matches!(self.bound_in.load(Ordering::Acquire), Self::MAYBE_BOUND | Self::UNBOUND)
    }
}

impl Drop for FidSlot {
    fn drop(&mut self) {
        let mut lists = self.pool.0.lock();
        if *self.bound_in.get_mut() == Self::UNBOUND {
            lists.free.push(self.fid)
        } else {
            lists.to_clunk.push(self.fid)
        }
    }
}
