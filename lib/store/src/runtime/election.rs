//! Chooses the newest of an image's replicas when it is opened, and finds which others are up to
//! date. The rest are marked as failed, and stay out of service until they are resynced.
//!
//! Each superblock has a generation, and lists the replicas that hold it. A replica that fails is
//! dropped from the others' lists, and one that is still being filled is not on its own.
//!
//! Invariants:
//! - Nothing is written.
//! - Replicas that have been changed separately are refused, since choosing one would lose the
//!   other's changes. In a pair, etcd has chosen already.

use crate::base::block::{BLOCK_SIZE, Checksum};
use crate::base::error::{OpenError, Result};
use crate::device::disk::Disk;
use crate::device::volume::{Health, REPLICAS_MAX, Replica, Volume};
use crate::format::superblock::{FoundSuperblock, Superblock};
use std::{cmp::Reverse, io::IoSliceMut, sync::Arc};

/// Whether the replica `found` is as up to date as `newest`. `disks` are its and the newest's,
/// in that order. Fails if the two are of different images, are copies of the same replica, or
/// have diverged.
pub(crate) fn compare(
    found: &FoundSuperblock,
    newest: &FoundSuperblock,
    disks: [&dyn Disk; 2],
) -> Result<Health, OpenError> {
    let (own, best) = (&found.superblock, &newest.superblock);
    let (name, other) = (disks[0].name().to_owned(), disks[1].name().to_owned());
    let (is_listed_by_newest, lists_newest) = (
        best.listed_replicas.contains(&found.replica),
        own.listed_replicas.contains(&newest.replica),
    );
    if own.image != best.image {
        Err(OpenError::Foreign(name))
    } else if found.replica == newest.replica {
        Err(OpenError::Twins(name, other))
    } else if !found.is_complete() || (!is_listed_by_newest && is_deposed(own, best)) {
        Ok(Health::Failed)
    } else if (!is_listed_by_newest && !lists_newest)
        || own.totals.clock > best.totals.clock
        || own.generation > best.generation
    {
        Err(OpenError::Diverged(name, other))
    } else if is_listed_by_newest
            // A crash can leave a replica that has just been added with the first superblock that
            // lists it, and the older replicas one generation behind.
            && (lists_newest || best.generation - own.generation == 1)
            && (own.root.pointer == best.root.pointer || holds_root(disks[0], best))
    {
        Ok(Health::Current)
    } else {
        Ok(Health::Failed)
    }
}

/// Whether `own` is from an earlier epoch of a pair than `other`. Whatever it alone has was given up at
/// a takeover.
fn is_deposed(own: &Superblock, other: &Superblock) -> bool {
    (1..other.pair_epoch).contains(&own.pair_epoch)
}

/// Whether a disk has the root node of the checkpoint that `superblock` describes. If so, it has
/// the rest of the checkpoint, which was written first, and lacks only the superblock.
fn holds_root(disk: &dyn Disk, superblock: &Superblock) -> bool {
    let (root, mut page) = (superblock.root.pointer, [0; BLOCK_SIZE]);
    root.blocks.iter().any(|block| {
        let read = disk.read(block.offset_bytes(), &mut [IoSliceMut::new(&mut page)]);
        read.is_ok() && Checksum::of(&page) == root.sum
    })
}

/// Finds the newest replica among `disks`, and which others are up to date. Returns all of them as
/// one volume, with the newest superblock.
pub(crate) fn elect(disks: Vec<Arc<dyn Disk>>) -> Result<(Arc<Volume>, Superblock), OpenError> {
    if disks.len() > REPLICAS_MAX {
        return Err(OpenError::TooManyReplicas(REPLICAS_MAX));
    }
    let found =
        disks.iter().map(|disk| Superblock::find(&**disk)).collect::<Result<Vec<_>, _>>()?;
    let first = disks.first().map_or("", |disk| disk.name());
    // The first disk says which image is meant.
    let eligible = |&i: &usize| {
        found[i].is_complete() && found[i].superblock.image == found[0].superblock.image
    };
    // The highest generation wins, then the shortest list of replicas, then the first disk.
    let rank = |&i: &usize| {
        (
            found[i].superblock.generation,
            Reverse(found[i].superblock.listed_replicas.len()),
            Reverse(i),
        )
    };
    let best = (0..disks.len())
        .filter(eligible)
        .filter(|&i| {
            !(0..disks.len())
                .filter(eligible)
                .any(|j| is_deposed(&found[i].superblock, &found[j].superblock))
        })
        .max_by_key(rank)
        .ok_or(OpenError::Incomplete(first.into()))?;
    let superblock = found[best].superblock.clone();
    let expected = superblock.geometry.size_bytes();
    let (mut replicas, mut too_short) = (Vec::<Arc<Replica>>::new(), None);
    for (i, disk) in disks.iter().enumerate() {
        let name = disk.name();
        if let Some(duplicate) = replicas.iter().find(|replica| replica.id == found[i].replica) {
            return Err(OpenError::Twins(name.into(), duplicate.disk.name().into()));
        }
        let mut health = if i == best {
            Health::Current
        } else {
            compare(&found[i], &found[best], [&**disk, &*disks[best]])?
        };
        let actual = disk.size_bytes().map_err(OpenError::io(name))?;
        if health == Health::Current && actual < expected {
            (health, too_short) = (
                Health::Failed,
                Some(OpenError::Truncated { name: name.into(), actual, expected }),
            );
        }
        replicas.push(Replica::new(found[i].replica, disk.clone(), health));
    }
    let volume = Volume::new(replicas);
    match too_short {
        Some(error) if volume.current().is_empty() => Err(error),
        _ => Ok((Arc::new(volume), superblock)),
    }
}
