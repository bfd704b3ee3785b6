//! The record of the last checkpoint, from which everything else is found.

use crate::base::block::{BLOCK_SIZE, Page, digest};
use crate::base::encoding::decode;
use crate::base::error::{OpenError, Result};
use crate::base::units::{BlockNo, ObjectId, ReplicaId};
use crate::device::disk::Disk;
use crate::device::volume::{Health, Replica, Volume};
use crate::format::cylinder_map::PageRef;
use crate::format::geometry::Geometry;
use crate::format::log::LogCursor;
use crate::format::node::Root;
use crate::format::totals::Totals;
use borsh::{BorshDeserialize, BorshSerialize};
use std::io::{self, IoSlice, IoSliceMut};

const MAGIC: [u8; 8] = *b"GRANTA9P";
/// An image has the oldest version that describes it, so that older programs can still open it.
const FIRST_VERSION: u32 = 1;
/// Version 2 may have [eras](crate::history::calendar), and settings in drafts.
pub(crate) const FORMAT_VERSION: u32 = 2;
/// The copy's own checksum fills the end of its block.
const BODY_BYTES: usize = BLOCK_SIZE - 8;

#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub(crate) struct Superblock {
    /// The format's version, which is stored in each copy's label.
    #[borsh(skip)]
    pub version: u32,
    pub image: u128,
    /// Grows whenever the superblocks are written.
    pub generation: u64,
    pub geometry: Geometry,
    /// Seeds the log's checksums. Clients never learn it, so file data cannot pass for a group.
    pub log_seed: u64,
    /// The server's keys are derived from this.
    pub secret: [u8; 32],
    /// Where replay begins.
    pub log_start: LogCursor,
    pub totals: Totals,
    pub root: Root,
    /// The replicas that hold this checkpoint and the log after it.
    pub members: Vec<ReplicaId>,
    pub table: Vec<PageRef>,
}

#[derive(BorshSerialize, BorshDeserialize)]
struct Label {
    magic: [u8; 8],
    version: u32,
    place: BlockNo,
    replica: ReplicaId,
}

/// What one disk says of itself.
pub(crate) struct FoundSuperblock {
    pub replica: ReplicaId,
    pub superblock: Superblock,
    /// The copies that are unreadable. One that is merely older is the trace of a crash.
    pub damaged: Vec<BlockNo>,
}

impl Superblock {
    /// That of an image which holds nothing yet.
    pub(crate) fn blank(image: u128, geometry: Geometry, log_seed: u64, secret: [u8; 32]) -> Self {
        Self {
            version: FIRST_VERSION,
            image,
            generation: 0,
            geometry,
            log_seed,
            secret,
            log_start: LogCursor::default(),
            totals: Totals { next_number: ObjectId::EXPORTS.next(), ..Totals::default() },
            root: Root::default(),
            members: Vec::new(),
            table: vec![PageRef::Blank; geometry.table_pages() as usize],
        }
    }

    /// Durably raises the image's version, which must come before the first record that needs it.
    pub(crate) fn upgrade(&mut self, volume: &Volume) -> io::Result<()> {
        if self.version < FORMAT_VERSION {
            self.version = FORMAT_VERSION;
            self.publish(volume)?;
            tracing::warn!("the image now has format version 2, which older releases cannot open");
        }
        Ok(())
    }

    /// Reads the newest superblock of a disk.
    pub(crate) fn find(disk: &dyn Disk) -> Result<FoundSuperblock, OpenError> {
        let mut copies = Geometry::superblock_candidates().map(|place| read_copy(disk, place));
        let first = copies.find_map(Result::transpose).transpose()?;
        let (replica, superblock) =
            first.ok_or_else(|| OpenError::NotAnImage(disk.name().into()))?;
        let mut found = FoundSuperblock { replica, superblock, damaged: Vec::new() };
        for place in found.superblock.geometry.superblocks() {
            match read_copy(disk, place)? {
                Some((replica, copy)) if copy.image == found.superblock.image => {
                    if copy.generation > found.superblock.generation {
                        (found.replica, found.superblock) = (replica, copy);
                    }
                }
                _ => found.damaged.push(place),
            }
        }
        Ok(found)
    }

    /// Writes every copy durably, naming the current replicas. The first copy gets a barrier of its
    /// own, so that no crash can tear them all.
    pub(crate) fn publish(&mut self, volume: &Volume) -> io::Result<()> {
        loop {
            self.generation = self.generation.saturating_add(1);
            self.members = volume.current().iter().map(|replica| replica.id).collect();
            let places = self.geometry.superblocks();
            for group in [&places[..1], &places[1..]] {
                volume.each(|replica| match replica.health() {
                    Health::Current => self.write_copies(replica, group),
                    _ => Ok(()),
                })?;
                volume.barrier()?;
            }
            volume.members.lock().clone_from(&self.members);
            if !volume.membership_changed() {
                return Ok(());
            }
        }
    }

    fn is_valid(&self) -> bool {
        self.geometry.is_valid()
            && self.table.len() == self.geometry.table_pages() as usize
            && self.log_start.is_valid()
            && self.root.is_valid()
    }

    pub(crate) fn write_copies(&self, replica: &Replica, places: &[BlockNo]) -> io::Result<()> {
        places.iter().try_for_each(|&place| {
            let label = Label { magic: MAGIC, version: self.version, place, replica: replica.id };
            let mut page = Page::encoding(&(label, self));
            let (body, sum) = page.bytes_mut().split_at_mut(BODY_BYTES);
            sum.copy_from_slice(&digest(0, body).to_le_bytes());
            replica.disk.write(place.offset_bytes(), &mut [IoSlice::new(&page)])
        })
    }
}

fn read_copy(
    disk: &dyn Disk,
    place: BlockNo,
) -> Result<Option<(ReplicaId, Superblock)>, OpenError> {
    let mut page = [0; BLOCK_SIZE];
    let read = disk.read(place.offset_bytes(), &mut [IoSliceMut::new(&mut page)]);
    let (body, sum) = page.split_at(BODY_BYTES);
    if read.is_err() || sum != digest(0, body).to_le_bytes() {
        return Ok(None);
    }
    match decode::<Label>(body) {
        Ok(Label { magic: MAGIC, version, .. }) if version > FORMAT_VERSION => {
            let name = disk.name().into();
            Err(OpenError::NewerFormat { name, found: version, known: FORMAT_VERSION })
        }
        Ok(label) if label.magic == MAGIC && label.place == place => {
            let copy = decode::<(Label, Superblock)>(body).ok();
            let copy = copy.filter(|(_, copy)| copy.is_valid());
            Ok(copy.map(|(label, copy)| {
                (label.replica, Superblock { version: label.version, ..copy })
            }))
        }
        _ => Ok(None),
    }
}
