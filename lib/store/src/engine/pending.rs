//! TODO

use crate::base::block::Page;
use crate::base::units::{BlockNo, ChangeSeq, LogPosition, ObjectId};
use crate::format::cylinder_map::Intention;
use crate::format::log::LogRecord;
use crate::format::superblock::Superblock;

/// The changes that no group of the log holds yet.
#[derive(Default)]
pub(super) struct Uncommitted {
    pub records: Vec<u8>,
    /// Pages that have been given blocks.
    pub blocks: Vec<(BlockNo, Page)>,
}

/// The changes that no checkpoint has taken up yet.
#[derive(Default)]
pub(super) struct Uncheckpointed {
    pub intentions: Vec<Intention>,
    /// Blocks whose only durable copy is in the log.
    pub carried: Vec<(BlockNo, Page)>,
    /// How many blocks the intentions name.
    pub moved_blocks: u64,
}

/// The changes that have been accepted, and how far they have got towards the disk.
pub(super) struct Pending {
    pub uncommitted: Uncommitted,
    pub uncheckpointed: Uncheckpointed,
    /// The latest change.
    pub latest: ChangeSeq,
    /// Numbers below this may be given out: the disk knows that they may have been.
    pub numbers_reserved: ObjectId,
    /// Where the log's oldest needed group is.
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
