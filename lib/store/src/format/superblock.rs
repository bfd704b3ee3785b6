//! The superblock: the record of the last checkpoint, from which everything else is found.
//!
//! Each replica has three copies. A copy is a [`Label`], the [`Superblock`], and a checksum of both
//! at the end of the block.
//!
//! Invariants: the three copies are never all being written at once, so a crash leaves at least one
//! whole.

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
/// The format version of a new image. It is raised only when the image first needs a newer kind of
/// record, so that older releases can open the image for as long as possible.
const FIRST_VERSION: u32 = 1;
/// The newest format version. Version 2 adds [eras](crate::history::calendar), and settings in
/// drafts.
pub(crate) const FORMAT_VERSION: u32 = 2;
/// The part of a copy that its checksum covers. The checksum takes the block's last 8 bytes.
const BODY_BYTES: usize = BLOCK_SIZE - 8;

/// The contents of the superblock, which are the same in every copy on every current replica.
#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub(crate) struct Superblock {
    /// The format's version, which is stored in each copy's label.
    #[borsh(skip)]
    pub version: u32,
    /// The image's random id, which all its replicas share.
    pub image: u128,
    /// Grows each time that the superblocks are written, so that recovery can pick the newest.
    pub generation: u64,
    pub geometry: Geometry,
    /// Seeds the log's checksums. Clients never learn it, so file data cannot pass for a group.
    pub log_seed: u64,
    /// The server's keys are derived from this.
    pub secret: [u8; 32],
    /// Where replay begins.
    pub log_start: LogCursor,
    pub totals: Totals,
    /// The catalog.
    pub root: Root,
    /// The replicas that hold this checkpoint and the log after it.
    pub listed_replicas: Vec<ReplicaId>,
    /// A pointer to each page of the cylinder table.
    pub table: Vec<PageRef>,
}

/// The start of each copy, which says what it is and where it belongs.
#[derive(BorshSerialize, BorshDeserialize)]
struct Label {
    magic: [u8; 8],
    version: u32,
    /// The block that the copy was written for. A copy that is found anywhere else is ignored.
    place: BlockNo,
    replica: ReplicaId,
}

/// The newest superblock on one disk.
pub(crate) struct FoundSuperblock {
    /// The id of the replica that the disk holds.
    pub replica: ReplicaId,
    pub superblock: Superblock,
    /// The copies that are unreadable or invalid. A copy that is only older is not listed, because
    /// a crash can leave one.
    pub damaged: Vec<BlockNo>,
}

impl FoundSuperblock {
    /// Whether the replica has ever been filled: only then does its own superblock list it.
    pub(crate) fn is_complete(&self) -> bool {
        self.superblock.listed_replicas.contains(&self.replica)
    }
}

impl Superblock {
    /// The superblock of a new, empty image.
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
            listed_replicas: Vec::new(),
            table: vec![PageRef::Blank; geometry.table_pages() as usize],
        }
    }

    /// Durably raises the image to the newest format version. Call it before writing the first
    /// record that needs that version.
    pub(crate) fn upgrade(&mut self, volume: &Volume) -> io::Result<()> {
        if self.version < FORMAT_VERSION {
            self.version = FORMAT_VERSION;
            self.publish(volume)?;
            tracing::warn!(
                "the image now has format version {FORMAT_VERSION}, which older releases cannot open"
            );
        }
        Ok(())
    }

    /// Reads the newest superblock of a disk. Any valid copy gives the geometry, and so the places
    /// of all three.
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

    /// Writes every copy durably, with the list of current replicas. The first copy gets a barrier
    /// of its own, so that no crash can tear them all. If a replica fails meanwhile, the list is
    /// out of date, so it starts again.
    pub(crate) fn publish(&mut self, volume: &Volume) -> io::Result<()> {
        loop {
            self.generation = self.generation.saturating_add(1);
            self.listed_replicas = volume.current().iter().map(|replica| replica.id).collect();
            let places = self.geometry.superblocks();
            for group in [&places[..1], &places[1..]] {
                volume.each(|replica| match replica.health() {
                    Health::Current => self.write_copies(replica, group),
                    _ => Ok(()),
                })?;
                volume.barrier()?;
            }
            volume.listed_replicas.lock().clone_from(&self.listed_replicas);
            if !volume.listed_replicas_changed() {
                return Ok(());
            }
        }
    }

    /// Whether the fields of a superblock from the disk are in range, and agree with one another.
    fn is_valid(&self) -> bool {
        self.geometry.is_valid()
            && self.table.len() == self.geometry.table_pages() as usize
            && self.log_start.is_valid()
            && self.root.is_valid()
    }

    /// Writes the copies at `places` on one replica, without a barrier.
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

/// Reads one copy, and the id of its replica. Returns `None` if there is no valid copy at `place`.
/// The only error is a format that is too new.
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
