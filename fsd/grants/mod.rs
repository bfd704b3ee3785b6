//! Capabilities: checking one against its grant, and ending grants.
//!
//! A [`Standing`] is made only inside a step of the store that has found its grant, and is told after
//! the step that removes it. So whoever got in before a revocation is stopped by it.

mod authority;
mod keys;

pub use authority::{Authority, Lineage, Visit};
pub use keys::Keys;

use crate::{
    fault::{Fault, Result, require},
    server::Server,
};
use authority::{Standing, has_passed};
use foldhash::HashMap;
use granta_store::{
    GrantId, ObjectId, Pace, Store, Timestamp, Txn,
    grant::{self, Grant, Sweep, Use},
    object,
};
use granta_wire::{
    Errno,
    capability::{Capability, Claim, Rights},
};
use parking_lot::Mutex;
use std::{
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};
use tokio::sync::{Notify, watch};

/// The host's clock may be set while the sweeper waits for an expiry.
const NAP_MAX: Duration = Duration::from_secs(600);

pub struct Grants {
    pub keys: Keys,
    standings: Mutex<HashMap<GrantId, Weak<Standing>>>,
    sweeper: Arc<Notify>,
    /// Tells the connections to let go of what ended grants held.
    pub endings: watch::Sender<()>,
}

pub fn from_ms(ms: u64) -> Timestamp {
    Timestamp { seconds: (ms / 1000).cast_signed(), nanos: (ms % 1000) as u32 * 1_000_000 }
}

pub fn to_ms(time: Timestamp) -> u64 {
    time.seconds
        .max(0)
        .cast_unsigned()
        .saturating_mul(1000)
        .saturating_add(u64::from(time.nanos) / 1_000_000)
}

impl Grants {
    pub fn new(keys: Keys) -> Self {
        Self {
            keys,
            standings: Mutex::default(),
            sweeper: Arc::default(),
            endings: watch::Sender::new(()),
        }
    }

    pub fn make(&self, tx: &mut Txn<'_>, grant: &Grant) -> Result<(GrantId, Capability)> {
        let id = grant::make(tx, grant)?;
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

    /// The grant behind a capability, or exactly why there is none.
    pub fn redeem(&self, tx: &mut Txn<'_>, capability: &Capability) -> Result<(GrantId, Grant)> {
        require(self.keys.is_genuine(capability), Errno::KEYREJECTED)?;
        let Claim { object, grant, expiry_ms, .. } = capability.claim;
        require(!has_passed(expiry_ms.map(from_ms)), Errno::KEYEXPIRED)?;
        let attr = object::find(tx, ObjectId(object))?.ok_or(Errno::IDRM)?;
        require(object::is_alive(tx, ObjectId(object), &attr)?, Errno::IDRM)?;
        let found = grant::find(tx, GrantId(grant))?.filter(|found| found.object.0 == object);
        Ok((GrantId(grant), found.ok_or(Errno::KEYREVOKED)?))
    }

    /// The object and the grant of an edge that is made from a capability.
    pub fn redeem_for_edge(
        &self,
        tx: &mut Txn<'_>,
        capability: &Capability,
    ) -> Result<(ObjectId, GrantId)> {
        let (id, grant) = self.redeem(tx, capability)?;
        if grant.usable != Use::Unlimited || Rights(grant.rights) == Rights::COLLECT {
            return Err(Fault::Explained(
                Errno::INVAL,
                "neither a ticket nor the collector's capability can be preserved",
            ));
        }
        Ok((grant.object, id))
    }

    /// All that a grant gives. This step must have found it.
    pub fn authority(&self, id: GrantId, grant: &Grant) -> Authority {
        let mut known = self.standings.lock();
        if known.len() == known.capacity() {
            known.retain(|_, standing| standing.strong_count() > 0);
        }
        let standings = grant.ancestors.iter().chain([&id]).map(|&id| {
            let standing = known.get(&id).and_then(Weak::upgrade).unwrap_or_else(|| {
                let sweeper = (grant.usable != Use::Unlimited).then(|| self.sweeper.clone());
                Arc::new(Standing { id, has_ended: AtomicBool::new(false), sweeper })
            });
            known.insert(id, Arc::downgrade(&standing));
            standing
        });
        Authority {
            expires: grant.expires,
            uid: grant.uid,
            steward: None,
            standings: standings.collect(),
            ..Authority::inherent(Rights(grant.rights))
        }
    }

    fn standing(&self, id: GrantId) -> Option<Arc<Standing>> {
        self.standings.lock().get(&id).and_then(Weak::upgrade)
    }

    fn stop(&self, id: GrantId) {
        if let Some(standing) = self.standing(id) {
            standing.has_ended.store(true, Ordering::Release);
            self.endings.send_replace(());
        }
    }

    /// Stops all who rely on a grant whose record has been removed.
    pub fn revoked(&self, id: GrantId) {
        self.stop(id);
        self.sweeper.notify_one();
    }

    /// Removes the grants that have ended, and returns when the next will expire.
    fn sweep(
        &self,
        store: &Store,
        wanted: impl Fn() -> bool,
    ) -> granta_store::Result<Option<Timestamp>> {
        let (mut sweep, mut pace, mut next) = (Sweep::default(), Pace::new(store), None);
        let mut has_ended = |tx: &mut Txn<'_>, id, grant: &Grant| {
            let has_ended = has_passed(grant.expires)
                || (grant.usable == Use::Spent && self.standing(id).is_none())
                || object::find(tx, grant.object)?.is_none();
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

/// Makes a revocation durable, and removes the edges that were made from the grant. An open
/// transaction that has crossed one of them then conflicts. This blocks.
pub fn finish_revoking(server: &Server) -> Result<()> {
    server.store.sync()?;
    let swept = server.grants.sweep(&server.store, || !server.stopping.is_set());
    swept.map(drop).map_err(|error| {
        let fault = Fault::from(error);
        let words = format!("it is revoked, but its edges remain for now: {}", fault.explanation());
        Fault::Described(fault.errno(), words)
    })
}

/// Sweeps at start, and whenever a grant ends. With none due to expire, it sleeps for good.
pub async fn keep_sweeping(server: Arc<Server>) {
    loop {
        let (own, started) = (server.clone(), Instant::now());
        let swept = tokio::task::spawn_blocking(move || {
            own.grants.sweep(&own.store, || !own.stopping.is_set())
        });
        let Ok(swept) = swept.await else { return };
        let next = swept.inspect_err(|error| tracing::warn!(%error, "cannot remove ended grants"));
        tokio::time::sleep(started.elapsed() * 10).await;
        let woken = server.grants.sweeper.notified();
        match next.ok().flatten() {
            None => woken.await,
            Some(next) => {
                let nap =
                    Duration::from_millis(to_ms(next).saturating_sub(to_ms(Timestamp::now())));
                let _ = tokio::time::timeout(nap.min(NAP_MAX), woken).await;
            }
        }
    }
}
