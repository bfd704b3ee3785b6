//! The changes that have been accepted, but still wait for a commit or for a checkpoint.
//!
//! A commit takes [`Uncommitted`], and a checkpoint takes both that and [`Uncheckpointed`]. An
//! intention (an allocation or a freeing) goes into both: as a log record, and as itself.

use crate::base::block::Page;
use crate::base::units::{BlockNo, ChangeSeq, LogPosition, ObjectId};
use crate::format::cylinder_map::Intention;
use crate::format::log::LogRecord;
use crate::format::superblock::Superblock;

/// The changes that no group of the log holds yet.
#[derive(Default)]
pub(super) struct Uncommitted {
    /// Encoded log records, in the order that the changes were made.
    pub records: Vec<u8>,
    /// Pages that have been given blocks, and that the next commit writes.
    pub blocks: Vec<(BlockNo, Page)>,
}

/// The changes that the next checkpoint must write, other than the catalog's dirty nodes.
#[derive(Default)]
pub(super) struct Uncheckpointed {
    /// The allocations and frees to apply to the cylinder maps, in order.
    pub intentions: Vec<Intention>,
    /// Blocks whose only durable copy is in the log.
    pub carried: Vec<(BlockNo, Page)>,
    /// How many blocks the intentions name, which is a measure of the work to update the maps.
    pub moved_blocks: u64,
}

/// The changes that have been accepted, and how far they have got towards the disk.
pub(super) struct Pending {
    pub uncommitted: Uncommitted,
    pub uncheckpointed: Uncheckpointed,
    /// The last step that changed anything.
    pub latest: ChangeSeq,
    /// Object numbers below this may be given out. A restart resumes at or above it, so none of
    /// them can be given out twice.
    pub numbers_reserved: ObjectId,
    /// The position of the first group after the last checkpoint. The log must not overwrite it.
    pub log_tail: LogPosition,
}

impl Pending {
    pub(super) fn new(superblock: &Superblock) -> Self {
        Self {
            uncommitted: Uncommitted::default(),
            uncheckpointed: Uncheckpointed::default(),
            latest: ChangeSeq(0),
            numbers_reserved: superblock.totals.next_number,
            log_tail: superblock.log_start.position,
        }
    }

    /// Logs an intention and keeps it for the next checkpoint.
    pub(super) fn intend(&mut self, intention: Intention) {
        let record = LogRecord::Intend(intention);
        record.encode(&mut self.uncommitted.records);
        if let LogRecord::Intend(intention) = record {
            self.uncheckpointed.moved_blocks += u64::from(intention.run.len);
            self.uncheckpointed.intentions.push(intention);
        }
    }
}
