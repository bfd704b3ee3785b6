//! TODO

use crate::base::block::Checksum;
use crate::base::units::{BlockNo, NodeId};
use borsh::{BorshDeserialize, BorshSerialize};

pub(crate) const POINTER_BYTES: usize = 28;

/// A node's identity, and where its two copies were last written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct NodePointer {
    pub id: NodeId,
    pub blocks: [BlockNo; 2],
    pub sum: Checksum,
}

impl NodePointer {
    pub(crate) fn unwritten(id: NodeId) -> Self {
        Self { id, ..Self::default() }
    }

    pub(crate) fn is_written(self) -> bool {
        self.blocks[0] != BlockNo(0)
    }

    pub(crate) fn to_bytes(self) -> [u8; POINTER_BYTES] {
        let mut bytes = [0; POINTER_BYTES];
        borsh::to_writer(&mut bytes[..], &self).expect("a pointer has a fixed size");
        bytes
    }
}
