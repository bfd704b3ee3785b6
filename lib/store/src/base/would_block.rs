//! What an operation must wait for, and the waiting, which holds no lock that others need.

use crate::base::block::{BLOCK_SIZE, Checksum};
use crate::base::charge::Charge;
use crate::base::node_pointer::NodePointer;
use crate::base::units::{BlockNo, Instant, ObjectId, PageNo, Run, TransactionId};

/// A block of a file that is not cached.
#[derive(Clone, Copy, Debug)]
pub(crate) struct MissingBlock {
    pub page: PageNo,
    pub block: BlockNo,
    pub sum: Checksum,
}

#[derive(Debug)]
pub(crate) enum WaitFor {
    Node(NodePointer),
    /// The first `needed` blocks are needed; the rest are read ahead.
    Data {
        object: ObjectId,
        blocks: Vec<MissingBlock>,
        needed: usize,
        /// What will probably be read next.
        coming: Vec<Run>,
    },
    Commit,
    Checkpoint,
    Room {
        blocks: u64,
    },
    Floor,
    Quota(Charge),
    Trim(ObjectId),
    /// Dirty pages that are about to become history must have blocks first.
    Placement(ObjectId),
    /// Room for the history that a deletion makes, some of which will not yield.
    Headroom,
    /// The same, for a deletion that takes no space for good.
    Clearance,
    /// The host's clock has been set back, or this instant of another server's is far ahead.
    Era(Option<Instant>),
    /// The step writes a record that the image's format version lacks.
    Upgrade,
    /// Nothing can be seen while a draft is being committed.
    Draft,
    Decision(TransactionId),
    Thaw,
}

/// The reason why an operation could not run at once.
#[derive(Debug)]
pub struct WouldBlock {
    pub(crate) need: WaitFor,
    /// The checkpoints completed when the stall arose. After another, its blocks may be reused.
    pub(crate) checkpoints: u64,
}

impl WouldBlock {
    pub(crate) fn new(need: WaitFor) -> Self {
        Self { need, checkpoints: 0 }
    }

    /// How much file data resolving it brings into memory.
    pub fn data_bytes(&self) -> usize {
        let WaitFor::Data { blocks, .. } = &self.need else { return 0 };
        blocks.len() * BLOCK_SIZE
    }
}
