//! What a step can have to wait for, as plain data.
//!
//! A step holds the main lock, so it must not wait. It fails with a [`WouldBlock`] instead, and is
//! rolled back. Its caller then does the waiting without the lock (see `runtime::waits`), and runs
//! the step again.

use crate::base::block::{BLOCK_SIZE, Checksum, Page};
use crate::base::charge::Charge;
use crate::base::node_pointer::NodePointer;
use crate::base::units::{BlockNo, ClientId, Instant, ObjectId, PageNo, Run, TransactionId};

/// A block of a file that is not cached.
#[derive(Clone, Copy, Debug)]
pub(crate) struct MissingBlock {
    pub page: PageNo,
    pub block: BlockNo,
    pub sum: Checksum,
}

/// A compressed unit, of which some pages are not cached.
pub(crate) struct MissingUnit {
    pub start: BlockNo,
    /// The checksum of each block.
    pub sums: Vec<Checksum>,
    /// The blocks themselves, if they are cached. The disk may not have them yet.
    pub cached: Option<Vec<Page>>,
    /// The pages to cache, each with its virtual block.
    pub pages: Vec<MissingBlock>,
    /// If not, it is read-ahead, and damage to it is no error.
    pub is_needed: bool,
}

impl std::fmt::Debug for MissingUnit {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the unit at block {}", self.start)
    }
}

/// What must happen before the step can succeed.
#[derive(Debug)]
pub(crate) enum WaitFor {
    /// The step shares the main lock, and must have it to itself.
    Exclusive,
    /// This catalog node must be read into the cache.
    Node(NodePointer),
    /// Blocks of a file must be read into the cache.
    Data {
        object: ObjectId,
        blocks: Vec<MissingBlock>,
        /// How many of `blocks`, from the first, the step needs. The rest are read-ahead, and
        /// damage to them is no error.
        needed: usize,
        units: Vec<MissingUnit>,
        /// Blocks that will probably be wanted next, which the host is asked to prefetch.
        coming: Vec<Run>,
    },
    /// A commit: too many changes are waiting for one, or the reserved object numbers have run out.
    Commit,
    /// A checkpoint, as when too many changes are waiting for one.
    Checkpoint,
    /// Space for this many more blocks, without using the reserve that is kept for deletions.
    Room { blocks: u64 },
    /// The least spare space that any change needs: `space::FLOOR_BLOCKS`.
    Floor,
    /// This charge exceeds its account's quota. Freeing deleted files may make it fit.
    Quota(Charge),
    /// This file was truncated, and the extents past its end must be freed before it grows again.
    Trim(ObjectId),
    /// This file's dirty pages must be given blocks, as when they are about to become history.
    Placement(ObjectId),
    /// Spare space for a deletion that frees nothing and adds pinned history:
    /// `space::HEADROOM_BLOCKS`.
    Headroom,
    /// Spare space for any other deletion that adds history: `space::CLEARANCE_BLOCKS`.
    Clearance,
    /// A new era (an offset between the store's clock and the host's) must begin. With `None`, the
    /// host's clock has been set back. Otherwise this instant from another server is far ahead.
    Era(Option<Instant>),
    /// The image's format version must be raised, because the step writes a newer kind of record.
    Upgrade,
    /// A draft's commit must finish. It takes many steps, and no other step may see it half done.
    Draft,
    /// The large commit, which goes on beside other steps, must finish.
    LargeCommit,
    /// The large commit must apply its records for the keys that begin with these bytes.
    Apply(Box<[u8]>),
    /// This two-phase commit, which is in doubt and conflicts with the step, must be decided.
    Decision(TransactionId),
    /// A tree that is frozen while it moves to another member must be released.
    Thaw,
    /// This client, or with `None` every client, must return what is delegated to it.
    Recall(Option<ClientId>),
}

/// Why a step could not run without waiting. Give it to `Store::wait_for`, and then try again.
#[derive(Debug)]
pub struct WouldBlock {
    pub(crate) need: WaitFor,
    /// How many checkpoints had completed when the step ran. If another completes, the blocks that
    /// `need` names may have been reused, and must not be read.
    pub(crate) checkpoints: u64,
}

impl WouldBlock {
    /// Leaves `checkpoints` at zero, for whoever runs the step to fill in.
    pub(crate) fn new(need: WaitFor) -> Self {
        Self { need, checkpoints: 0 }
    }

    /// How many bytes of file data the wait will read into the cache.
    pub fn data_bytes(&self) -> usize {
        let WaitFor::Data { blocks, units, .. } = &self.need else { return 0 };
        (blocks.len() + units.iter().map(|unit| unit.pages.len()).sum::<usize>()) * BLOCK_SIZE
    }
}
