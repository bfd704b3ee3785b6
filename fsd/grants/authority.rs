//! What a fid may do, and for how long.

use crate::fault::{Result, require};
use granta_store::{GrantId, Timestamp, Uid};
use granta_wire::{Errno, capability::Rights};
use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};
use tokio::sync::Notify;

/// Shared by all who rely on one grant, so that they learn of its end without asking the store.
pub struct Standing {
    pub(super) id: GrantId,
    pub(super) has_ended: AtomicBool,
    /// A ticket ends when nobody relies on it any more.
    pub(super) sweeper: Option<Arc<Notify>>,
}

impl Drop for Standing {
    fn drop(&mut self) {
        self.sweeper.iter().for_each(|sweeper| sweeper.notify_one());
    }
}

/// How a client has come from another member.
#[derive(Clone, Copy)]
pub struct Visit {
    pub hops: u8,
    /// Whether it is an administrator there.
    pub is_steward: bool,
}

#[derive(Clone)]
pub struct Authority {
    pub visit: Option<Visit>,
    pub rights: Rights,
    pub expires: Option<Timestamp>,
    /// The user that a grant makes everyone act as.
    pub uid: Option<Uid>,
    /// Every grant that this rests on, the outermost first.
    pub(super) standings: Vec<Arc<Standing>>,
}

impl Authority {
    /// That of a client who needs no capability.
    pub fn inherent(rights: Rights) -> Self {
        Self { visit: None, rights, expires: None, uid: None, standings: Vec::new() }
    }

    pub fn of_visitor(rights: Rights, uid: Option<Uid>, visit: Visit) -> Self {
        Self { visit: Some(visit), uid, ..Self::inherent(rights) }
    }

    /// Whether it is for only a part of the store.
    pub fn is_granted(&self) -> bool {
        !self.standings.is_empty() || self.visit.is_some()
    }

    pub fn grants(&self) -> impl Iterator<Item = GrantId> {
        self.standings.iter().map(|standing| standing.id)
    }

    /// Fails once any grant that this rests on has ended.
    pub fn confirm(&self) -> Result<()> {
        require(!has_passed(self.expires), Errno::KEYEXPIRED)?;
        require(
            !self.standings.iter().any(|standing| standing.has_ended.load(Ordering::Acquire)),
            Errno::KEYREVOKED,
        )
    }
}

pub fn has_passed(expires: Option<Timestamp>) -> bool {
    expires.is_some_and(|expires| expires <= Timestamp::now())
}
