//! Makes grants, checks capabilities against them, and cuts off their users when they end.
//!
//! Invariants: a [`GrantState`] is made only inside a step of the store that has found its grant,
//! and is marked as ended after the step that removes the grant. So a revocation cannot miss a
//! client that attached just before it.

use super::{
    authority::{Authority, GrantState, has_passed},
    keys::Keys,
};
use crate::base::fault::{Fault, Result, require};
use foldhash::HashMap;
use granta_store::{
    GrantId, ObjectId, Pace, Step, Store, Timestamp,
    grant::{self, Grant, Sweep, Use},
    object,
};
use granta_wire::{
    Errno,
    capability::{Capability, Claim, Rights},
};
use parking_lot::Mutex;
use std::sync::{
    Arc, Weak,
    atomic::{AtomicBool, Ordering},
};
use tokio::sync::{Notify, watch};

/// The server's keys, and the in-memory state of the grants that are in use.
pub(crate) struct Grants {
    keys: Keys,
    /// The authorities that rely on a grant hold the strong references.
    states: Mutex<HashMap<GrantId, Weak<GrantState>>>,
    /// Wakes the task that removes ended grants.
    sweeper: Arc<Notify>,
    /// Tells connections that a grant has ended, so that they release its fids and locks.
    endings: watch::Sender<()>,
}

/// Converts from milliseconds since 1970, the unit of a capability's expiry.
pub(crate) fn from_ms(ms: u64) -> Timestamp {
    Timestamp { seconds: (ms / 1000).cast_signed(), nanos: (ms % 1000) as u32 * 1_000_000 }
}

/// Converts to milliseconds since 1970, rounding down.
pub(crate) fn to_ms(time: Timestamp) -> u64 {
    time.seconds
        .max(0)
        .cast_unsigned()
        .saturating_mul(1000)
        .saturating_add(u64::from(time.nanos) / 1_000_000)
}

impl Grants {
    pub(crate) fn new(keys: Keys) -> Self {
        Self {
            keys,
            states: Mutex::default(),
            sweeper: Arc::default(),
            endings: watch::Sender::new(()),
        }
    }

    pub(crate) fn keys(&self) -> &Keys {
        &self.keys
    }

    /// A receiver that is woken whenever a grant ends that some fid relies on.
    pub(crate) fn subscribe_to_revocations(&self) -> watch::Receiver<()> {
        self.endings.subscribe()
    }

    /// Records a new grant in the store, and returns its id and its capability.
    pub(crate) fn make(&self, step: &mut Step<'_>, grant: &Grant) -> Result<(GrantId, Capability)> {
        let id = grant::make(step, grant)?;
        if grant.expires.is_some() {
            self.sweeper.notify_one();
        }
        let claim = Claim {
            server: self.keys.fingerprint,
            object: grant.object.0,
            grant: id.0,
            rights: Rights(grant.rights),
            expiry_ms: grant.expires.map(to_ms),
        };
        Ok((id, self.keys.sign(claim)))
    }

    /// Finds the grant behind a capability. The error says why there is none: the capability is
    /// forged (EKEYREJECTED), has expired (EKEYEXPIRED), is for a deleted object (EIDRM), or has
    /// been revoked (EKEYREVOKED).
    pub(crate) fn redeem(
        &self,
        step: &mut Step<'_>,
        capability: &Capability,
    ) -> Result<(GrantId, Grant)> {
        require(self.keys.is_genuine(capability), Errno::KEYREJECTED)?;
        let Claim { object, grant, expiry_ms, .. } = capability.claim;
        require(!has_passed(expiry_ms.map(from_ms)), Errno::KEYEXPIRED)?;
        let attr = object::find(step, ObjectId(object))?.ok_or(Errno::IDRM)?;
        require(object::is_alive(step, ObjectId(object), &attr)?, Errno::IDRM)?;
        let found = grant::find(step, GrantId(grant))?.filter(|found| found.object.0 == object);
        Ok((GrantId(grant), found.ok_or(Errno::KEYREVOKED)?))
    }

    /// Like [`Self::redeem`], for making a directory entry from a capability. Returns the object
    /// that the entry will lead to, and the grant that it will depend on.
    pub(crate) fn redeem_for_edge(
        &self,
        step: &mut Step<'_>,
        capability: &Capability,
    ) -> Result<(ObjectId, GrantId)> {
        let (id, grant) = self.redeem(step, capability)?;
        if grant.usable != Use::Unlimited || !Rights(grant.rights).includes(Rights::READ) {
            return Err(Fault::Explained(
                Errno::INVAL,
                "a one-use ticket, or a capability for the garbage collector or a standby, cannot be \
                 linked into a directory; use an ordinary capability",
            ));
        }
        Ok((grant.object, id))
    }

    /// The full authority that a grant gives. Call this inside the step that found the grant.
    pub(crate) fn authority(&self, id: GrantId, grant: &Grant) -> Authority {
        let mut known = self.states.lock();
        // Drop the entries of unused grants only when the map would otherwise have to grow.
        if known.len() == known.capacity() {
            known.retain(|_, state| state.strong_count() > 0);
        }
        let states = grant.ancestors.iter().chain([&id]).map(|&id| {
            let state = known.get(&id).and_then(Weak::upgrade).unwrap_or_else(|| {
                let sweeper = (grant.usable != Use::Unlimited).then(|| self.sweeper.clone());
                Arc::new(GrantState { id, has_ended: AtomicBool::new(false), sweeper })
            });
            known.insert(id, Arc::downgrade(&state));
            state
        });
        Authority {
            expires: grant.expires,
            uid: grant.uid,
            administrator: None,
            states: states.collect(),
            ..Authority::without_grant(Rights(grant.rights))
        }
    }

    /// The state of a grant, if any authority relies on it now.
    fn state(&self, id: GrantId) -> Option<Arc<GrantState>> {
        self.states.lock().get(&id).and_then(Weak::upgrade)
    }

    /// Makes every authority that relies on a grant fail from now on.
    fn stop(&self, id: GrantId) {
        if let Some(state) = self.state(id) {
            state.has_ended.store(true, Ordering::Release);
            self.announce_ending();
        }
    }

    /// Has every connection release the fids whose authority has ended.
    pub(crate) fn announce_ending(&self) {
        self.endings.send_replace(());
    }

    /// Cuts off all who rely on a grant, and asks for a sweep. Call it after removing the record.
    pub(crate) fn revoked(&self, id: GrantId) {
        self.stop(id);
        self.sweeper.notify_one();
    }

    /// Completes when there may be something new for [`Self::sweep`] to remove, or to wait for.
    pub(crate) async fn sweep_requested(&self) {
        self.sweeper.notified().await;
    }

    /// Removes the grants that have ended, and returns when the next will expire. It stops early if
    /// `wanted` returns false. This blocks.
    pub(crate) fn sweep(
        &self,
        store: &Store,
        wanted: impl Fn() -> bool,
    ) -> granta_store::Result<Option<Timestamp>> {
        let (mut sweep, mut pace, mut next) = (Sweep::default(), Pace::new(store), None);
        let mut has_ended = |step: &mut Step<'_>, id, grant: &Grant| {
            let has_ended = has_passed(grant.expires)
                || (grant.usable == Use::Spent && self.state(id).is_none())
                || object::find(step, grant.object)?.is_none();
            if has_ended {
                self.stop(id);
            } else {
                next = next.into_iter().chain(grant.expires).min();
            }
            Ok(has_ended)
        };
        while wanted() && sweep.step(store, &mut has_ended)? {
            pace.give_way(store);
        }
        Ok(next)
    }
}
