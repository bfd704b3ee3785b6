//! The superblock: the record of the last checkpoint, from which everything else is found.
//!
//! Each replica has three copies. Each is a [`Label`] and the [`Superblock`].
//!
//! Invariants: the three copies are never all being written at once, so a crash leaves at least one
//! whole.

use crate::base::block::{BLOCK_BYTES, ZEROS};
use crate::base::encoding::decode;
use crate::base::error::{OpenError, Result};
use crate::base::units::{BlockNo, ObjectId, ReplicaId};
use crate::device::disk::Disk;
use crate::device::key_file::KeyError;
use crate::device::volume::{Health, Replica, Volume};
use crate::format::cylinder_map::PageRef;
use crate::format::geometry::Geometry;
use crate::format::label::{ENCRYPTED, FORMAT_VERSION, Label};
use crate::format::log::LogCursor;
use crate::format::node::Root;
use crate::format::totals::{Saving, Totals};
use borsh::{BorshDeserialize, BorshSerialize};
use std::io::{self, IoSlice};

/// The format version of a new image. It is raised only when the image first needs a newer kind of
/// record, so that older releases can open the image for as long as possible.
const FIRST_VERSION: u32 = 1;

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
    /// An earlier secret, from which the server's identity is still derived.
    pub identity: Option<[u8; 32]>,
    /// Not 0 if the image is one of a pair, and so must not be served without etcd's consent. It is
    /// stored last, where version 1 has zeros.
    #[borsh(skip)]
    pub pair_epoch: u64,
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
            identity: None,
            pair_epoch: 0,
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
    pub(crate) fn is_valid(&self) -> bool {
        self.geometry.is_valid()
            && self.table.len() == self.geometry.table_pages() as usize
            && self.log_start.is_valid()
            && self.root.is_valid()
    }

    /// Writes the copies at `places` on one replica, without a barrier.
    pub(crate) fn write_copies(&self, replica: &Replica, places: &[BlockNo]) -> io::Result<()> {
        places.iter().try_for_each(|&place| {
            let label = Label { version: self.version, place, replica: replica.id };
            let page = label.frame(&(self, Saving::of(&self.totals), self.pair_epoch));
            replica.disk.write(place.offset_bytes(), &mut [IoSlice::new(&page)])
        })
    }

    /// Zeroes every block of a new image in which a superblock would be looked for.
    pub(crate) fn erase_all(disk: &dyn Disk, geometry: Geometry) -> io::Result<()> {
        let mut places =
            Geometry::superblock_candidates().filter(|place| place.0 < geometry.blocks);
        places.try_for_each(|place| {
            disk.preallocate(place.offset_bytes(), BLOCK_BYTES)?;
            disk.write(place.offset_bytes(), &mut [IoSlice::new(&ZEROS)])
        })
    }
}

/// Reads one copy, and the id of its replica. Returns `None` if there is no valid copy at `place`.
/// Fails if the format is too new, or the disk is encrypted and has not been unlocked.
fn read_copy(
    disk: &dyn Disk,
    place: BlockNo,
) -> Result<Option<(ReplicaId, Superblock)>, OpenError> {
    let Some((label, contents)) = Label::read(disk, place)? else { return Ok(None) };
    if contents.starts_with(&ENCRYPTED) {
        return Err(KeyError::Missing.about(disk.name()));
    }
    let copy =
        decode::<(Superblock, Saving, u64)>(&contents).ok().filter(|(copy, ..)| copy.is_valid());
    Ok(copy.map(|(copy, saving, pair_epoch)| {
        let totals = saving.added_to(copy.totals);
        (label.replica, Superblock { version: label.version, totals, pair_epoch, ..copy })
    }))
}
