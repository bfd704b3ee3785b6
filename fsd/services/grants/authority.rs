//! What a fid may do, and for how long.
//!
//! An attach begins with the authority of its credential. Each stub, member and view on the way
//! then passes it through [`Authority::narrowed`], and nothing else changes it.

use crate::base::fault::{Result, require};
use borsh::{BorshDeserialize, BorshSerialize};
use granta_store::{GrantId, Instant, Timestamp, Uid, grant::ANCESTORS_MAX};
use granta_wire::{Errno, capability::Rights};
use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};
use tokio::sync::Notify;

/// Shared by all who rely on one grant, so that they learn of its end without asking the store.
pub(crate) struct GrantState {
    pub(super) id: GrantId,
    pub(super) has_ended: AtomicBool,
    /// A ticket ends when nobody relies on it any more.
    pub(super) sweeper: Option<Arc<Notify>>,
}

impl Drop for GrantState {
    fn drop(&mut self) {
        self.sweeper.iter().for_each(|sweeper| sweeper.notify_one());
    }
}

/// A hash of the grants that a client has relied on at other members, on its way here.
#[derive(Clone, Copy, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct GrantDigest(pub [u8; 16]);

/// How a client has come from another member.
#[derive(Clone, Copy)]
pub(crate) struct Forwarding {
    pub hops: u8,
    /// `None` if it has relied on no grant.
    pub remote_grants: Option<GrantDigest>,
}

#[derive(Clone)]
pub(crate) struct Authority {
    pub forwarding: Option<Forwarding>,
    pub rights: Rights,
    pub expires: Option<Timestamp>,
    /// The user that a grant makes everyone act as.
    pub uid: Option<Uid>,
    /// Who administers, besides root: the user of the fsd that the client is attached to. With
    /// `None`, not even root does.
    pub administrator: Option<Uid>,
    /// No earlier history is shown.
    pub since: Instant,
    /// Every grant of this server's that this rests on, the outermost first.
    pub(super) states: Vec<Arc<GrantState>>,
}

impl Authority {
    /// That of a client who needs no capability.
    pub(crate) fn inherent(rights: Rights) -> Self {
        Self {
            forwarding: None,
            rights,
            expires: None,
            uid: None,
            administrator: Some(Uid(rustix::process::geteuid().as_raw())),
            since: Instant::default(),
            states: Vec::new(),
        }
    }

    /// What is left of this beyond something that lets only `limit` through.
    ///
    /// A grant's user replaces the client's, since acting as that user is what was granted.
    pub(crate) fn narrowed(&self, limit: &Self) -> Result<Self> {
        let is_new = |state: &&Arc<GrantState>| self.grants().all(|own| own != state.id);
        let added = limit.states.iter().filter(is_new);
        let narrowed = Self {
            forwarding: self.forwarding,
            rights: self.rights & limit.rights,
            expires: self.expires.into_iter().chain(limit.expires).min(),
            uid: limit.uid.or(self.uid),
            administrator: limit.administrator.and(self.administrator),
            since: self.since.max(limit.since),
            states: self.states.iter().chain(added).cloned().collect(),
        };
        require(narrowed.states.len() <= 2 * ANCESTORS_MAX, Errno::LOOP)?;
        narrowed.confirm().map(|()| narrowed)
    }

    pub(crate) fn remote_grants(&self) -> Option<GrantDigest> {
        self.forwarding.and_then(|forwarding| forwarding.remote_grants)
    }

    /// Whether it rests on a grant, of this server or of one that it has come through.
    pub(crate) fn is_borrowed(&self) -> bool {
        !self.states.is_empty() || self.remote_grants().is_some()
    }

    /// Whether it is for only a part of the store.
    pub(crate) fn is_granted(&self) -> bool {
        !self.states.is_empty() || self.forwarding.is_some()
    }

    /// Whether both have the same rights and rest on the same grants, here and on other members.
    pub(crate) fn is_equivalent(&self, other: &Self) -> bool {
        (self.rights, self.remote_grants()) == (other.rights, other.remote_grants())
            && self.grants().eq(other.grants())
    }

    pub(crate) fn grants(&self) -> impl Iterator<Item = GrantId> {
        self.states.iter().map(|state| state.id)
    }

    /// Fails once any grant that this rests on has ended.
    pub(crate) fn confirm(&self) -> Result<()> {
        require(!has_passed(self.expires), Errno::KEYEXPIRED)?;
        require(
            !self.states.iter().any(|state| state.has_ended.load(Ordering::Acquire)),
            Errno::KEYREVOKED,
        )
    }
}

pub(crate) fn has_passed(expires: Option<Timestamp>) -> bool {
    expires.is_some_and(|expires| expires <= Timestamp::now())
}
