//! The messages between the two servers of a pair.
//!
//! The standby makes two TLS connections to the active server: one for heartbeats, and one for I/O.
//! Each begins with a [`Hello`], which is answered with a `Result<Welcome, String>`. From then on the
//! active server asks, and the standby answers.
//!
//! Invariant: these types are encoded with Borsh, so the order of their variants and fields is the wire
//! format. Add variants only at the end.

use super::record::Epoch;
use crate::services::locks::handover::HandedFid;
use borsh::{BorshDeserialize, BorshSerialize};
use granta_store::standby::{Blueprint, Holdings};
use ring::{digest, hmac};

/// The most bytes that one [`Io`] writes, reads or compares.
pub(super) const IO_BYTES_MAX: usize = 1 << 20;
/// A [`Hello`] is read before its sender is authenticated, so it has a small limit.
pub(super) const HELLO_BYTES_MAX: usize = 16 << 10;

/// A secret that ties the second connection to the first.
pub(super) type Token = [u8; 32];

#[derive(BorshSerialize, BorshDeserialize)]
pub(super) enum Hello {
    /// Opens the connection for heartbeats.
    Join(Application),
    /// Opens the one for I/O, once the standby's image is ready for it.
    Receive { token: Token, holdings: Holdings, is_blank: bool },
}

#[derive(BorshSerialize, BorshDeserialize)]
pub(super) struct Application {
    /// The address that the standby advertises.
    pub address: String,
    /// A capability with the right `s`.
    pub capability: Option<String>,
    /// From [`proof`], if the standby has an image.
    pub proof: Option<Vec<u8>>,
    pub is_encrypted: bool,
}

#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub(super) struct Welcome {
    pub epoch: Epoch,
    pub token: Token,
    pub blueprint: Blueprint,
}

/// Shows, for one TLS session, that its maker has the image's secret.
pub(super) fn proof(secret: &[u8; 32], session: &[u8; 32]) -> Vec<u8> {
    let key = hmac::Key::new(hmac::HMAC_SHA256, secret);
    hmac::sign(&key, &[&b"standby"[..], session].concat()).as_ref().into()
}

/// A message on the connection for heartbeats. Each is answered with `()`.
#[derive(BorshSerialize, BorshDeserialize)]
pub(super) enum Beat {
    /// The answer is a promise not to serve for a while.
    Heartbeat { lag_bytes: Option<u64> },
    /// The active server has stopped for good, and no mount has a lease. These were its locks.
    Handover(Vec<HandedFid>),
}

/// Identifies the contents of a block.
pub(super) type Digest = [u8; 16];

pub(super) fn digest_of(block: &[u8]) -> Digest {
    let digest = digest::digest(&digest::SHA256, block);
    std::array::from_fn(|index| digest.as_ref()[index])
}

/// A message on the connection for I/O. They are carried out in order. If a write or a barrier fails,
/// the standby hangs up.
#[derive(BorshSerialize, BorshDeserialize)]
pub(super) enum Io {
    /// The data follows. There is no answer.
    Write { offset: u64, len: u32, is_cached: bool },
    /// There is no answer.
    Release { offset: u64, len: u64 },
    /// Answered with `()`.
    Barrier,
    /// Answered with a `Result<Vec<u8>, i32>`, where the number is an errno.
    Read { offset: u64, len: u32 },
    /// Answered with a `Result<(), i32>`.
    Preallocate { offset: u64, len: u64 },
    /// Answered with a `Result<(), i32>`.
    Grow { size_bytes: u64 },
    /// Answered with a `u64`.
    NextData { offset: u64 },
    /// Answered with a `Vec<bool>` that says which blocks differ.
    Compare { offset: u64, digests: Vec<Digest> },
}
