//! A pair: an active server and its standby. This has their status, and what a server says while it
//! does not serve.
//!
//! Such a server answers Tversion with [`INACTIVE`], which ends any ordinary client's attempt. It then
//! answers a Tread of any fid with its [`Status`] as JSON, and takes [`TAKE_OVER`] or [`FORCE`] in a
//! Twrite. It answers that with an Rread that says in words what is lost, or refuses with an Rerror.

use serde::{Deserialize, Serialize};

/// The version in the Rversion of a server that does not serve.
pub const INACTIVE: &[u8] = b"unknown.inactive";
/// Asks a standby to take over, if that loses nothing.
pub const TAKE_OVER: &[u8] = b"takeover";
/// Tells a standby to take over, even if it is not current.
pub const FORCE: &[u8] = b"takeover force";
/// Among the replicas, a standby's name is this and its address.
pub const REPLICA_PREFIX: &str = "standby:";

/// What one server of a pair is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Role {
    /// It serves.
    Active,
    /// It is the active server, but may not serve just now.
    Paused,
    /// It receives the active server's writes, or is waiting to.
    #[default]
    Standby,
}

impl Role {
    /// Its name in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Active => "active",
            Self::Paused => "paused",
            Self::Standby => "standby",
        }
    }
}

/// A pair, as one of its servers sees it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Status {
    /// The role of the server that was asked.
    pub role: Role,
    /// Grows with each change of the pair's record in etcd.
    pub epoch: u64,
    /// The address of the active server. Empty if it is not known.
    pub active: String,
    /// The address of the standby.
    pub standby: String,
    /// Whether the two hear each other.
    pub connected: bool,
    /// Whether etcd says that the standby has every acknowledged sync, and so may take over.
    pub current: bool,
    /// For how long the standby has not been current.
    pub lag_seconds: u64,
    /// While the standby is being brought up to date, how much is left to copy.
    pub lag_bytes: Option<u64>,
    /// What keeps the server from serving, or from being a current standby.
    pub problem: Option<String>,
}
