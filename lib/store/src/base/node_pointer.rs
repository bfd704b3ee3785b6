//! The pointer to a catalog node. It is in this layer, and not in `format`, because a step that
//! misses a node in the cache returns the pointer in its error.

use crate::base::block::Checksum;
use crate::base::units::{BlockNo, NodeId};
use borsh::{BorshDeserialize, BorshSerialize};

/// The size of an encoded pointer: `id[8] block[8] block[8] sum[4]`.
pub(crate) const POINTER_BYTES: usize = 28;

/// A node's identity, and where its two copies were last written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct NodePointer {
    pub id: NodeId,
    pub blocks: [BlockNo; 2],
    /// The checksum of either copy. The two are identical.
    pub sum: Checksum,
}

impl NodePointer {
    /// A pointer to a node that so far exists only in memory.
    pub(crate) fn unwritten(id: NodeId) -> Self {
        Self { id, ..Self::default() }
    }

    /// Whether the node has blocks. Block 0 is a superblock, so it can stand for "none".
    pub(crate) fn is_written(self) -> bool {
        self.blocks[0] != BlockNo(0)
    }

    /// The pointer as a branch node stores it.
    pub(crate) fn to_bytes(self) -> [u8; POINTER_BYTES] {
        let mut bytes = [0; POINTER_BYTES];
        borsh::to_writer(&mut bytes[..], &self).expect("a pointer has a fixed size");
        bytes
    }
}
