//! A pair's record in etcd, which alone says who is active and whether the standby is current.
//!
//! Invariants: every write compares the whole record and raises its epoch. So once a later epoch has
//! been seen, a write that timed out can no longer take effect. The JSON field names are shared with
//! other versions.

use super::timing::ETCD_PATIENCE;
use crate::{
    base::fault::{Fault, Result},
    cluster::etcd::{self, Etcd},
};
use granta_store::Timestamp;
use granta_wire::{Errno, pair::Status};
use serde::{Deserialize, Serialize};
use std::{fmt, time::Duration};
use tokio::runtime::Runtime;

/// Counts the changes of a record. The first is 1.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    Deserialize,
    borsh::BorshSerialize,
    borsh::BorshDeserialize,
)]
pub(crate) struct Epoch(pub u64);

impl Epoch {
    pub(super) fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

/// The two servers are known by the addresses that they advertise.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Record {
    pub epoch: Epoch,
    pub active: String,
    /// `None` once it has been removed. The record stays, so that the removed one cannot take over.
    pub standby: Option<String>,
    /// Since when the standby may lack acknowledged changes, in seconds since 1970. `None` if it is
    /// current.
    pub behind_since: Option<i64>,
    /// An image with a smaller generation is an old copy, whatever its address.
    pub generation: u64,
    /// How long an earlier server's leases could still last when this was written.
    pub grace_ms: u64,
}

impl Record {
    pub(super) fn is_current(&self) -> bool {
        self.standby.is_some() && self.behind_since.is_none()
    }

    /// Notes that the standby is not current, from now unless it was not before.
    pub(super) fn set_behind(&mut self) {
        self.behind_since.get_or_insert(Timestamp::now().seconds);
    }

    pub(super) fn grace(&self) -> Duration {
        Duration::from_millis(self.grace_ms.min(60_000))
    }

    /// The fields of a status that the record gives.
    pub(super) fn status(&self) -> Status {
        let mut status = Status::default();
        (status.epoch, status.current) = (self.epoch.0, self.is_current());
        (status.active, status.standby) =
            (self.active.clone(), self.standby.clone().unwrap_or_default());
        let lag =
            self.behind_since.map_or(0, |since| Timestamp::now().seconds.saturating_sub(since));
        status.lag_seconds = lag.max(0).unsigned_abs();
        status
    }
}

/// What a read has found. A write must quote it.
#[derive(Clone, Default)]
pub(super) struct Found {
    pub record: Option<Record>,
    bytes: Option<Vec<u8>>,
}

/// One pair's way to etcd. Its methods block, so they are not for the runtime's threads.
pub(crate) struct Registry {
    /// It is always there, except while this is dropped.
    runtime: Option<Runtime>,
    etcd: Etcd,
    name: String,
}

impl Drop for Registry {
    fn drop(&mut self) {
        // The usual way to end a runtime panics inside another.
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

impl Registry {
    pub(crate) fn new(etcd: &Etcd, name: &str) -> std::io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        Ok(Self { runtime: Some(runtime), etcd: etcd.another(ETCD_PATIENCE), name: name.into() })
    }

    fn block_on<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.runtime.as_ref().ok_or(Errno::INTR)?.block_on(work)
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    /// Reads through a quorum, so the result was true at some moment during the call.
    pub(super) fn read(&self) -> Result<Found> {
        let bytes = self.block_on(self.etcd.pair(&self.name))?;
        let record = bytes.as_deref().map(serde_json::from_slice).transpose().map_err(|error| {
            let words = format!("etcd's record of the pair {} is not valid: {error}", self.name);
            Fault::Described(Errno::IO, words)
        })?;
        Ok(Found { record, bytes })
    }

    /// Replaces what was `found`, and returns false if that has changed. After an error, the write may
    /// have taken effect, or may yet.
    pub(super) fn write(&self, found: &Found, record: &Record) -> Result<bool> {
        debug_assert!(found.record.as_ref().is_none_or(|old| old.epoch < record.epoch));
        let new = serde_json::to_vec(record).or(Err(Errno::INVAL))?;
        self.block_on(self.etcd.replace_pair(&self.name, found.bytes.as_deref(), new))
    }

    /// The member's own record, which has its key and, before it has a standby, its address.
    pub(super) fn member(&self) -> Result<Option<etcd::Record>> {
        Ok(self.block_on(self.etcd.members())?.into_iter().find(|it| it.name == self.name))
    }

    /// Whether etcd says that the member has a standby. False if etcd cannot be asked.
    pub(crate) fn has_standby(&self) -> bool {
        self.read().is_ok_and(|found| found.record.is_some_and(|record| record.standby.is_some()))
    }
}
