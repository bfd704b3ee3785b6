//! The rules for when a server of a pair may become the active one, and claiming that in etcd.
//!
//! The store is opened between the decision and the claim. So an image that cannot be opened never
//! costs the other server its place.
//!
//! Invariant: a server serves only after its claim has replaced the very record that it decided on.

use super::{
    record::{Epoch, Found, Record, Registry},
    timing::{FORCED_GRACE, HEARTBEAT},
};
use crate::{base::sabotage::Sabotage, services::locks::handover::HandedFid};
use granta_client::Uptime;
use granta_store::standby::Description;
use std::{thread, time::Duration};

/// What the record allows a server with this image, at this address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Eligibility {
    /// It is the active server, and has restarted.
    Resume,
    /// It is a current standby.
    TakeOver,
    /// Only the administrator may make it active. This says why, and what would be lost.
    Forced(String),
    /// It cannot become active. This says why.
    Never(&'static str),
}

pub(super) fn eligibility(
    record: Option<&Record>,
    image: Option<&Description>,
    address: &str,
) -> Eligibility {
    let Some(image) = image.filter(|image| image.is_complete) else {
        return Eligibility::Never("its image has not been filled yet, and cannot be opened");
    };
    let is_active = record.is_some_and(|record| record.active == address);
    if image.epoch == 0 && !is_active {
        return Eligibility::Never("its image is not one of a pair");
    }
    let unknown = |cause: &str| {
        Eligibility::Forced(format!(
            "{cause}, so any change that only the other server has is lost"
        ))
    };
    let Some(record) = record else { return unknown("etcd has no record of the pair") };
    if record.standby.is_none() && !is_active {
        Eligibility::Never("it was removed from the pair")
    } else if record.epoch < Epoch(image.epoch) {
        unknown("etcd's record of the pair is older than this image")
    } else if is_active && image.generation >= record.generation {
        Eligibility::Resume
    } else if !is_active && record.standby.as_deref() != Some(address) {
        unknown(
            "etcd does not know this server's address, and cannot stop the pair's two for it (do that first)",
        )
    } else if let Some(since) =
        record.behind_since.filter(|_| !is_active && !Sabotage::StaleTakeover.is_on())
    {
        let since = jiff::Timestamp::from_second(since).unwrap_or_default();
        Eligibility::Forced(format!(
            "it is not current, so every change since about {since} is lost"
        ))
    } else if image.generation < record.generation {
        unknown("its image is an old copy")
    } else {
        Eligibility::TakeOver
    }
}

/// A decision to become the active server.
pub(crate) struct Turn {
    pub(super) found: Found,
    pub(super) address: String,
    /// The epoch in the image.
    pub(super) epoch: Epoch,
    /// When the leases that rest on this server's promises will have ended.
    pub(super) starts: Uptime,
    pub(super) is_forced: bool,
    pub(super) locks: Vec<HandedFid>,
}

/// A claim that etcd has recorded.
pub(crate) struct Won {
    pub(super) record: Record,
    /// When the request that showed this was sent.
    pub(super) asked: Uptime,
    /// When the server may begin to serve.
    pub(super) starts: Uptime,
    pub(super) locks: Vec<HandedFid>,
    pub(super) was_standby: bool,
}

impl Won {
    /// The address of the server that is now the standby, unless it has been removed.
    pub(crate) fn standby(&self) -> Option<String> {
        self.record.standby.clone()
    }
}

impl Turn {
    /// Records this server as active, and the other as not current. `generation` is that of the open
    /// store. Returns `None` if the record has changed. This blocks for as long as etcd is away.
    pub(crate) fn claim(self, registry: &Registry, generation: u64) -> Option<Won> {
        let old = self.found.record.clone().unwrap_or_default();
        let was_standby = old.active != self.address;
        let mut record = Record {
            epoch: old.epoch.max(self.epoch).next(),
            active: self.address.clone(),
            standby: if was_standby { Some(old.active.clone()) } else { old.standby.clone() },
            behind_since: old.behind_since.filter(|_| !was_standby),
            generation,
            grace_ms: 0,
        };
        record.set_behind();
        // The leases that rest on etcd's word end only some time after the write.
        let after_write =
            old.grace().max(if self.is_forced { FORCED_GRACE } else { Duration::ZERO });
        record.grace_ms = after_write.max(self.starts.remaining()).as_millis() as u64;
        let asked = loop {
            let asked = Uptime::now();
            // The write is refused if an earlier attempt has taken effect, so then look.
            let is_won = registry.write(&self.found, &record).and_then(|is_written| {
                Ok(is_written || registry.read()?.record.as_ref() == Some(&record))
            });
            match is_won {
                Ok(true) => break asked,
                Ok(false) => return None,
                Err(_) => thread::sleep(HEARTBEAT / 4),
            }
        };
        let starts = self.starts.max(Uptime::now() + after_write);
        let wait_ms = starts.remaining().as_millis() as u64;
        tracing::info!(epoch = record.epoch.0, wait_ms, "this is now the active server");
        Some(Won { record, asked, starts, locks: self.locks, was_standby })
    }
}
