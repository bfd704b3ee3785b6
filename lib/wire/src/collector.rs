//! The protocol between gcd, the garbage collector, and fsd, the server.
//!
//! An index (a directory) can have edges (entries) from many others, so indices can form a cycle
//! that counting references never frees. In a *pass*, gcd marks every index that is reachable and
//! proposes the rest as garbage. fsd checks the proposal itself before it frees anything.
//!
//! gcd attaches the tree named [`ANAME`]. Opening the file [`PASS`] there starts a pass, and
//! closing it ends the pass. Each write to the file is one [`Query`]. The reads that follow give
//! the answer, as little-endian 64-bit numbers, and an empty read ends it.

use crate::codec::{Malformed, Wire};

/// The name to attach, in place of a path, to get the collector's files.
pub const ANAME: &[u8] = b"#collector";
/// The file that reads `1` if a pass might find garbage, and otherwise `0`.
pub const NEEDED: &[u8] = b"needed";
/// The file through which a pass is run on one server.
pub const PASS: &[u8] = b"pass";
/// The file whose text changes whenever the server may have new garbage: after a restart, or when
/// an index loses a reference and survives. While no member's text changes, a cluster needs no
/// pass.
pub const LOSSES: &[u8] = b"losses";
/// The file through which garbage that spans servers is proposed. It exists only in a cluster, and
/// takes [`Query::Lead`], then any number of [`Query::Propose`], then [`Query::Condemn`].
///
/// Beside it is a directory for each member, named by the member's number in hexadecimal, with that
/// member's own collector files.
pub const CLUSTER: &[u8] = b"cluster";
/// The number of the hidden index that holds a server's exports. An export is an edge that keeps an
/// object alive because a portal on another member refers to it.
pub const EXPORTS: u64 = 2;
/// Ends one index's list in the answer to [`Query::Successors`]. No object has this number.
pub const END: u64 = 0;

/// One request from the collector. It is encoded as a letter, and then any numbers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Query {
    /// Asks for the indices that existed when the pass started, in ascending order.
    Indices,
    /// Asks for the indices that count as alive whatever leads to them: the root, those that a
    /// client is using, and those that have gained a reference since the pass started.
    Roots,
    /// Asks where these indices lead. The answer has, for each in turn, the indices that it has
    /// edges to and then [`END`].
    Successors(Vec<u64>),
    /// Adds these indices to the proposed garbage. It has no answer. When it is written to
    /// [`CLUSTER`], the first number is that of the member that has the indices.
    Propose(Vec<u64>),
    /// Has the server check the proposal, and free the part that really is unreachable. The write
    /// returns once that has been freed. The answer is how many indices that was.
    Condemn,
    /// Asks for the server's exports of indices. The answer has three numbers for each: the member
    /// that refers to the index, that member's portal, and the index. The first two are 0 if the
    /// export belongs to no portal.
    Exports,
    /// Takes or confirms the lease that makes this gcd the collector for the whole cluster. It
    /// fails with EBUSY if another gcd has the lease. The answer is the members' numbers.
    Lead,
}

/// Decodes bytes that hold only little-endian 64-bit numbers, as an answer does.
pub fn numbers(bytes: &[u8]) -> Result<Vec<u64>, Malformed> {
    let (numbers, rest) = bytes.as_chunks();
    if rest.is_empty() {
        Ok(numbers.iter().map(|n| u64::from_le_bytes(*n)).collect())
    } else {
        Err(Malformed::Truncated)
    }
}

impl Query {
    /// The bytes to send, in a single write.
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

    /// Decodes the bytes of one write.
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
