//! The active server's side of a pair. One thread, the supervisor, keeps the record in etcd true of the
//! standby, and steps down when the record names another server.
//!
//! Invariants:
//! - etcd extends the lease only while the record says that the standby is not current, and no write
//!   that says otherwise can still arrive. So a current standby need wait only for its own promises.
//! - Nothing here waits for the store while a fence is raised, since the store may be waiting at it.

use super::{
    disk::StandbyDisk,
    link::{Link, Progress},
    record::{Found, Record, Registry},
    restart,
    timing::{CONFIRMATION, HEARTBEAT, RECORD_POLL},
    wire::Welcome,
};
use crate::{
    base::{
        fault::{Fault, Result},
        sabotage::Sabotage,
    },
    cluster::membership::HasMembership,
    services::{pair::NO_STANDBY, server::Server},
};
use granta_client::Uptime;
use granta_store::standby;
use granta_wire::{
    Errno,
    pair::{Role, Status},
};
use parking_lot::Mutex;
use std::{
    any::Any,
    sync::{Arc, OnceLock},
    thread::{self, Thread},
    time::Duration,
};

/// What is known of the pair. It is never locked for long.
#[derive(Default)]
pub(super) struct Known {
    /// The latest record that names this server as active. `None` if there is no standby.
    pub record: Option<Record>,
    pub link: Option<Arc<Link>>,
    /// What the standby was told when it joined, until it makes its second connection.
    pub welcome: Option<Welcome>,
    /// Why etcd could not be used the last time.
    etcd_error: Option<String>,
}

pub(crate) struct Active {
    pub(super) server: Arc<Server>,
    /// The address that this server advertises.
    pub(super) address: String,
    /// Held for the whole of any decision that reads or writes the record.
    pub(super) registry: Mutex<Registry>,
    pub(super) known: Mutex<Known>,
    pub(super) supervisor: OnceLock<Thread>,
    /// Held while a standby is being filled.
    pub(super) filling: Mutex<()>,
    /// Held during a switch.
    pub(super) switching: Mutex<()>,
}

impl Active {
    /// Gets this back from the server, which holds it as a `dyn Pair`.
    pub(super) fn of(server: &Server) -> Result<&Self> {
        let pair: &dyn Any = server.pair()?;
        pair.downcast_ref().ok_or(NO_STANDBY)
    }

    pub(super) fn link(&self) -> Option<Arc<Link>> {
        self.known.lock().link.clone()
    }

    pub(super) fn record(&self) -> Option<Record> {
        self.known.lock().record.clone()
    }

    pub(super) fn describe(&self) -> Option<Status> {
        let (known, is_serving) = (self.known.lock(), self.server.lease().holds());
        let (mut status, link) = (known.record.as_ref()?.status(), known.link.as_ref());
        status.role = if is_serving { Role::Active } else { Role::Paused };
        status.connected = link.is_some_and(|link| link.is_alive());
        status.lag_bytes = link.and_then(|link| link.lag_bytes());
        let terms = self.server.lease().terms();
        status.problem = if terms.is_paused {
            Some("it is handing over to the standby".into())
        } else if !terms.starts.remaining().is_zero() {
            Some("it has taken over, and is waiting for the other server's leases to end".into())
        } else if status.connected {
            known.etcd_error.clone().filter(|_| !status.current)
        } else {
            let cause = link.and_then(|link| link.closed()).unwrap_or("it does not answer".into());
            let etcd = known.etcd_error.as_ref().map(|error| format!("; and {error}"));
            Some(format!("the standby is away: {cause}{}", etcd.unwrap_or_default()))
        };
        Some(status)
    }

    /// Has the store list a standby that has not joined yet, and other members try its address too.
    pub(super) fn expect_standby(&self, address: &str) {
        let link = Arc::new(Link::absent(address.into()));
        let disk = Arc::new(StandbyDisk::new(link.clone(), None, false));
        standby::set_absent(self.server.store(), Some(disk));
        self.known.lock().link = Some(link);
        self.server.membership().iter().for_each(|it| it.advertise_standby(Some(address)));
    }

    /// Reads the record, and steps down if it names another server. Also returns the record to build
    /// on: the one in etcd, unless etcd has lost that or gone back to an older one.
    pub(super) fn read(&self, registry: &Registry) -> Result<(Found, Option<Record>)> {
        let (found, own) = (registry.read()?, self.record());
        let base = match &found.record {
            Some(record) if record.active != self.address && own.is_some() => {
                restart::as_standby(&format!("{} has taken over", record.active))
            }
            Some(record) if own.as_ref().is_none_or(|own| own.epoch <= record.epoch) => {
                Some(record.clone())
            }
            _ => own,
        };
        Ok((found, base))
    }

    /// Writes `record` under the next epoch, in place of what was `found`.
    pub(super) fn write(
        &self,
        registry: &Registry,
        found: &Found,
        mut record: Record,
    ) -> Result<()> {
        record.epoch = record.epoch.next();
        record.grace_ms = self.grace().as_millis() as u64;
        if !registry.write(found, &record)? {
            return Err(Fault::Explained(
                Errno::AGAIN,
                "the pair's record in etcd has just changed",
            ));
        }
        self.known.lock().record = Some(record);
        Ok(())
    }

    /// How long the previous active server's leases may still last.
    fn grace(&self) -> Duration {
        self.server.lease().terms().starts.remaining()
    }

    /// Extends the lease, on the word of a request to etcd that was sent at `asked`.
    pub(super) fn confirm(&self, asked: Uptime) {
        self.server.lease().change(|terms| terms.confirmed = asked + CONFIRMATION);
    }

    /// An image that is in no pair is served even if etcd is away at start. This steps down if the
    /// member then turns out to have another active server.
    fn check_unpaired(&self) -> Result<()> {
        match self.registry.lock().read()?.record {
            Some(record) if record.standby.is_some() && record.active != self.address => {
                restart::as_standby(&format!("{} is this member's active server", record.active))
            }
            _ => Ok(()),
        }
    }

    /// Runs on the supervisor's thread, for ever.
    pub(super) fn supervise(&self) {
        while self.record().is_none() && self.check_unpaired().is_err() {
            thread::park_timeout(2 * RECORD_POLL);
        }
        let mut next_poll = Uptime::now();
        loop {
            let Some(record) = self.record() else {
                thread::park();
                continue;
            };
            let link = self.link();
            let is_lost = link.as_ref().is_some_and(|link| !link.is_alive() && !link.is_dropped());
            if let Some(link) = link.as_ref().filter(|link| is_lost && link.fence().is_none()) {
                link.close("it does not answer");
            }
            let is_ready = link.as_deref().and_then(filled).is_some();
            if is_lost || is_ready != record.is_current() || next_poll.remaining().is_zero() {
                next_poll = Uptime::now() + RECORD_POLL;
                let error = self.reconcile(&self.registry.lock()).err();
                self.known.lock().etcd_error = error.map(|fault| fault.explanation());
            }
            thread::park_timeout(HEARTBEAT);
        }
    }

    /// Makes the record say what is true of the standby, and acts on what it says.
    pub(super) fn reconcile(&self, registry: &Registry) -> Result<()> {
        let asked = Uptime::now();
        let (found, Some(base)) = self.read(registry)? else { return Ok(()) };
        let Some(link) = self.link().filter(|_| self.record().is_some()) else { return Ok(()) };
        let is_sound = found.record.as_ref() == Some(&base);
        let is_outdated = !is_sound || (base.grace_ms > 0 && self.grace().is_zero());
        self.known.lock().record = Some(base.clone());
        if let Some(generation) = filled(&link).filter(|_| base.standby.is_some()) {
            if is_outdated || !base.is_current() || base.generation < generation {
                self.record_current(registry, &found, Record { generation, ..base }, &link)?;
            }
            return Ok(());
        }
        let may_become_current = link.fence().is_some_and(|epoch| epoch > base.epoch);
        if (is_outdated || base.is_current() || may_become_current)
            && !Sabotage::UnrecordedDrop.is_on()
        {
            let mut record = base.clone();
            record.set_behind();
            self.write(registry, &found, record)?;
        }
        if link.fence().is_some() {
            link.lower_fence("it does not answer");
            tracing::warn!(standby = link.address, "serving without the standby");
        }
        self.confirm(asked);
        if base.standby.is_none() && self.grace().is_zero() {
            self.leave_pair(&link)?;
        }
        Ok(())
    }

    /// Makes every acknowledgement wait for the standby, and then records that it is current.
    fn record_current(
        &self,
        registry: &Registry,
        found: &Found,
        base: Record,
        link: &Link,
    ) -> Result<()> {
        // A current standby waits only for the leases that rest on its own promises.
        self.server.lease().change(|terms| terms.confirmed = Uptime::default());
        if !link.raise_fence(base.epoch.next()) {
            return Ok(());
        }
        let is_news = !base.is_current();
        self.write(registry, found, Record { behind_since: None, ..base })?;
        if is_news {
            tracing::info!(standby = link.address, "the standby is current");
        }
        Ok(())
    }

    /// Once the record has no standby, makes this an ordinary member again.
    fn leave_pair(&self, link: &Link) -> Result<()> {
        link.lower_fence("it was removed");
        let _filling = self.filling.lock();
        standby::set_absent(self.server.store(), None);
        standby::set_epoch(self.server.store(), 0)?;
        *self.known.lock() = Known::default();
        self.server.membership().iter().for_each(|cluster| cluster.advertise_standby(None));
        self.server.lease().change(|terms| terms.is_limited = false);
        Ok(())
    }
}

/// The generation of a standby that has every acknowledged change, and is answering.
fn filled(link: &Link) -> Option<u64> {
    match link.progress() {
        Progress::Filled { generation } if link.is_alive() => Some(generation),
        _ => None,
    }
}
