//! What a client may do through a fid (a 9P file handle), as which user, and until when.
//!
//! A client starts with the authority of the credential that it attached with. Each time that it
//! follows a stub (an extra entry for a directory), crosses to another member or enters another
//! view, its authority passes through [`Authority::narrowed`].
//!
//! Invariants: narrowing never adds a right, never delays the expiry, and never shows more history.

use crate::base::fault::{Result, require};
use borsh::{BorshDeserialize, BorshSerialize};
use granta_store::{GrantId, Instant, Timestamp, Uid, grant::ANCESTORS_MAX};
use granta_wire::{Errno, capability::Rights};
use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};
use tokio::sync::Notify;

/// The in-memory state of a grant that is in use. Every authority that relies on the grant shares
/// it, so a request can tell that the grant has ended without reading the store.
pub(crate) struct GrantState {
    pub(super) id: GrantId,
    pub(super) has_ended: AtomicBool,
    /// Set for a ticket (a one-use capability), which ends when nobody relies on it any more.
    /// Dropping this state then wakes the task that removes ended grants.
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

/// Describes a client whose requests another member forwards to this server.
#[derive(Clone, Copy)]
pub(crate) struct Forwarding {
    /// How many times its requests have been forwarded.
    pub hops: u8,
    /// The grants that it has relied on at other members. `None` if there are none.
    pub remote_grants: Option<GrantDigest>,
}

/// What a client may do, and the grants that this depends on.
#[derive(Clone)]
pub(crate) struct Authority {
    /// `None` for a client that is connected directly to this server.
    pub forwarding: Option<Forwarding>,
    pub rights: Rights,
    /// When the first of its grants expires. `None` is never.
    pub expires: Option<Timestamp>,
    /// The user to act as, if a grant fixes one, whoever the client claims to be.
    pub uid: Option<Uid>,
    /// The user who counts as an administrator, besides root: the one who runs the fsd that the
    /// client is connected to. With `None`, as under a capability, not even root counts as one.
    pub administrator: Option<Uid>,
    /// The earliest instant of history that the client may see.
    pub since: Instant,
    /// Every grant of this server that the authority depends on, ancestors first.
    pub(super) states: Vec<Arc<GrantState>>,
    /// For a mount that another member has referred here, a flag that is set when that ends.
    pub referral: Option<Arc<AtomicBool>>,
}

impl Authority {
    /// The authority of a client that needs no capability, such as one on the Unix socket.
    pub(crate) fn without_grant(rights: Rights) -> Self {
        Self {
            forwarding: None,
            rights,
            expires: None,
            uid: None,
            administrator: Some(Uid(rustix::process::geteuid().as_raw())),
            since: Instant::default(),
            states: Vec::new(),
            referral: None,
        }
    }

    /// The intersection of this authority and `limit`. It depends on the grants of both, and fails
    /// if any has ended, or with ELOOP if there are too many.
    ///
    /// The user in `limit` replaces the client's, since acting as that user is what was granted.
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
            referral: self.referral.clone(),
        };
        require(narrowed.states.len() <= 2 * ANCESTORS_MAX, Errno::LOOP)?;
        debug_assert!(self.rights.includes(narrowed.rights) && narrowed.since >= self.since);
        narrowed.confirm().map(|()| narrowed)
    }

    /// The digest of the grants that it depends on at other members, if there are any.
    pub(crate) fn remote_grants(&self) -> Option<GrantDigest> {
        self.forwarding.and_then(|forwarding| forwarding.remote_grants)
    }

    /// Whether it depends on a grant, of this server or of a member that the client came through.
    pub(crate) fn depends_on_grant(&self) -> bool {
        !self.states.is_empty() || self.remote_grants().is_some()
    }

    /// Whether it is confined to a part of the store, by a grant or by coming from another member.
    pub(crate) fn is_granted(&self) -> bool {
        !self.states.is_empty() || self.forwarding.is_some()
    }

    /// Whether both have the same rights and depend on the same grants, here and on other members.
    pub(crate) fn is_equivalent(&self, other: &Self) -> bool {
        (self.rights, self.remote_grants()) == (other.rights, other.remote_grants())
            && self.grants().eq(other.grants())
    }

    /// The grants of this server that it depends on, ancestors first.
    pub(crate) fn grants(&self) -> impl Iterator<Item = GrantId> {
        self.states.iter().map(|state| state.id)
    }

    /// Whether it came from a referral that has ended.
    pub(crate) fn has_lost_referral(&self) -> bool {
        self.referral.as_ref().is_some_and(|has_ended| has_ended.load(Ordering::Acquire))
    }

    /// Fails with EKEYEXPIRED or EKEYREVOKED once any grant that it depends on has ended.
    pub(crate) fn confirm(&self) -> Result<()> {
        require(!has_passed(self.expires), Errno::KEYEXPIRED)?;
        require(
            !self.states.iter().any(|state| state.has_ended.load(Ordering::Acquire))
                && !self.has_lost_referral(),
            Errno::KEYREVOKED,
        )
    }
}

/// Whether an expiry time has been reached. `None` never is.
pub(crate) fn has_passed(expires: Option<Timestamp>) -> bool {
    expires.is_some_and(|expires| expires <= Timestamp::now())
}
