//! The standby's side: describing an image that is not open, and readying it to be overwritten.
//!
//! Invariant: before the active server writes to the first replica, that is marked as incomplete, and so
//! cannot be opened until it has been filled. So is every mirror that can be written. Any other has an
//! older epoch, and loses the election to it.

use crate::admin::mirror::write_label;
use crate::base::encoding::{decode, encode};
use crate::base::error::{Damage, Error, OpenError};
use crate::base::random;
use crate::base::units::ReplicaId;
use crate::device::disk::Disk;
use crate::device::key_file::Key;
use crate::format::label::FORMAT_VERSION;
use crate::format::superblock::Superblock;
use crate::runtime::{election, encryption, open};
use crate::store::handle::Store;
use borsh::{BorshDeserialize, BorshSerialize};
use std::sync::Arc;

/// What an image's superblock says of its place in a pair.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct Description {
    /// The pair's epoch when the image last became active or got a standby. It is 0 in no pair.
    pub epoch: u64,
    /// Grows with every checkpoint, so an older copy of the image has a smaller one.
    pub generation: u64,
    /// Whether the image can be opened. It cannot while it is being filled.
    pub is_complete: bool,
    /// See [`Store::secret`].
    pub secret: [u8; 32],
    /// See [`Store::identity_secret`].
    pub identity_secret: [u8; 32],
}

impl Description {
    fn new(superblock: &Superblock, is_complete: bool) -> Self {
        Self {
            epoch: superblock.pair_epoch,
            generation: superblock.generation,
            is_complete,
            secret: superblock.secret,
            identity_secret: superblock.identity.unwrap_or(superblock.secret),
        }
    }

    /// Describes an open store.
    pub fn of(store: &Store) -> Self {
        Self::new(&store.engine.superblock.lock(), true)
    }

    /// Describes the newest of an image's replicas, or returns `None` if there are none. It writes
    /// nothing.
    pub fn read(disks: &[Arc<dyn Disk>]) -> Result<Option<Self>, OpenError> {
        let Some(first) = disks.first() else { return Ok(None) };
        Ok(Some(match election::elect(disks.to_vec()) {
            Ok((_, newest)) => Self::new(&newest, true),
            Err(OpenError::Incomplete(_)) => {
                Self::new(&Superblock::find(&**first)?.superblock, false)
            }
            Err(error) => return Err(error),
        }))
    }
}

/// A superblock on its way to another machine. It holds the image's secret.
#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub struct Blueprint {
    version: u32,
    pair_epoch: u64,
    bytes: Vec<u8>,
}

impl Blueprint {
    /// What a standby needs to make an empty replica of this store.
    pub fn of(store: &Store) -> Self {
        Self::new(&store.engine.superblock.lock())
    }

    fn new(superblock: &Superblock) -> Self {
        let mut bytes = Vec::new();
        encode(superblock, &mut bytes);
        Self { version: superblock.version, pair_epoch: superblock.pair_epoch, bytes }
    }

    pub(super) fn superblock(&self) -> Result<Superblock, OpenError> {
        if self.version > FORMAT_VERSION {
            let name = "the other server's image".into();
            return Err(OpenError::NewerFormat {
                name,
                found: self.version,
                known: FORMAT_VERSION,
            });
        }
        let superblock = decode(&self.bytes).ok().filter(Superblock::is_valid);
        let malformed = Error::from(Damage::Malformed("the other server's superblock is invalid"));
        Ok(Superblock {
            version: self.version,
            pair_epoch: self.pair_epoch,
            ..superblock.ok_or(OpenError::Store(malformed))?
        })
    }
}

/// What a standby has, once it is ready to be filled.
#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub struct Holdings {
    pub(super) replica: ReplicaId,
    /// Its last checkpoint, if it was complete. The blocks and the maps of that are still in place.
    pub(super) former: Option<Blueprint>,
}

/// Overwrites a disk to make it an empty replica of the blueprint's image, encrypted if there is a key.
pub fn format(
    mut disk: Arc<dyn Disk>,
    blueprint: &Blueprint,
    key: Option<&Key>,
) -> Result<(), OpenError> {
    let superblock = blueprint.superblock()?;
    if let Some(key) = key {
        disk = encryption::initialize(disk, superblock.geometry, key)?;
    }
    let id = open::initialize(&*disk, superblock.geometry).and_then(|()| random::random());
    id.and_then(|id| write_label(&superblock, disk.clone(), ReplicaId(id)))
        .map_err(OpenError::io(disk.name()))
}

/// Readies `disk` to be filled, and sets this machine's `mirrors` of it aside. Nothing is written
/// unless all are replicas of the blueprint's image.
pub fn prepare(
    disk: &Arc<dyn Disk>,
    mirrors: &[Arc<dyn Disk>],
    blueprint: &Blueprint,
) -> Result<Holdings, OpenError> {
    let superblock = blueprint.superblock()?;
    let find = |disk: &Arc<dyn Disk>| match Superblock::find(&**disk)? {
        found if found.superblock.image == superblock.image => Ok(found),
        _ => Err(OpenError::Foreign(disk.name().into())),
    };
    let found = find(disk)?;
    mirrors.iter().try_for_each(|mirror| find(mirror).map(drop))?;
    let reset = |disk: &Arc<dyn Disk>| {
        // The id is new, because the disk may be a copy of the active server's file.
        let id = ReplicaId(random::random()?);
        write_label(&superblock, disk.clone(), id)?;
        // Recovery could take a group that only this log has for proof that a later one is damaged.
        open::zero_log(&**disk, superblock.geometry).map(|()| id)
    };
    for mirror in mirrors {
        if let Err(error) = reset(mirror) {
            tracing::error!(replica = mirror.name(), %error, "a replica has failed");
        }
    }
    let replica = reset(disk).map_err(OpenError::io(disk.name()))?;
    // A block that only the host's cache has must not pass for one that need not be sent.
    disk.forget_cached();
    Ok(Holdings { replica, former: found.is_complete().then(|| Blueprint::new(&found.superblock)) })
}
