//! The collector's protocol: what gcd writes to, and reads from, the tree attached as [`ANAME`].
//!
//! Opening [`PASS`] opens a pass, and clunking it ends the pass. Each write to it is one [`Query`].
//! The reads that follow give the answer, as little-endian 64-bit numbers, and then an empty read.

use crate::codec::{Malformed, Wire};

pub const ANAME: &[u8] = b"#collector";
/// Reads `1` if a pass may find garbage, and otherwise `0`.
pub const NEEDED: &[u8] = b"needed";
pub const PASS: &[u8] = b"pass";
/// In a cluster: reads as a text that changes whenever a pass may find more garbage.
pub const LOSSES: &[u8] = b"losses";
/// In a cluster: takes [`Query::Lead`], and then proposals whose first number is a member's, and
/// [`Query::Condemn`]. Each member's own tree is beside it, under its number in hexadecimal.
pub const CLUSTER: &[u8] = b"cluster";
/// The index that has the exports.
pub const EXPORTS: u64 = 2;
/// In the answer to [`Query::Successors`], ends the successors of one index.
pub const END: u64 = 0;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Query {
    /// The indices that are older than the pass, in ascending order.
    Indices,
    /// The root, and the indices that are held or have been noted.
    Roots,
    /// For each of these indices, those to which it has edges, and then [`END`].
    Successors(Vec<u64>),
    /// Adds to the proposal. No answer.
    Propose(Vec<u64>),
    /// Has the server check the proposal and condemn what is truly garbage. The write returns when
    /// that has been freed. The answer is the number of indices condemned.
    Condemn,
    /// For each edge from [`EXPORTS`] to an index: the member that holds it and that member's portal, or
    /// two zeros, and then the index.
    Exports,
    /// Claims the lease of the cluster's one collector, or fails with EBUSY. The answer is the members.
    Lead,
}

pub fn numbers(bytes: &[u8]) -> Result<Vec<u64>, Malformed> {
    let (numbers, rest) = bytes.as_chunks();
    if rest.is_empty() {
        Ok(numbers.iter().map(|n| u64::from_le_bytes(*n)).collect())
    } else {
        Err(Malformed::Truncated)
    }
}

impl Query {
    pub fn encode(&self) -> Vec<u8> {
        let (letter, indices) = match self {
            Self::Indices => (b'I', &[][..]),
            Self::Roots => (b'R', &[][..]),
            Self::Successors(indices) => (b'S', &indices[..]),
            Self::Propose(indices) => (b'P', &indices[..]),
            Self::Condemn => (b'C', &[][..]),
            Self::Exports => (b'X', &[][..]),
            Self::Lead => (b'L', &[][..]),
        };
        let mut bytes = vec![letter];
        indices.iter().for_each(|index| index.put(&mut bytes));
        bytes
    }

    pub fn decode(mut bytes: &[u8]) -> Result<Self, Malformed> {
        match (u8::take(&mut bytes)?, bytes) {
            (b'I', []) => Ok(Self::Indices),
            (b'R', []) => Ok(Self::Roots),
            (b'S', rest) => numbers(rest).map(Self::Successors),
            (b'P', rest) => numbers(rest).map(Self::Propose),
            (b'C', []) => Ok(Self::Condemn),
            (b'X', []) => Ok(Self::Exports),
            (b'L', []) => Ok(Self::Lead),
            (letter, _) => Err(Malformed::UnknownType(letter)),
        }
    }
}
