//! Adding, removing and refreshing the replicas of an image while it serves.
//!
//! Each superblock lists the replicas that hold it, and opening an image relies on those lists to
//! tell current replicas from stale ones.
//!
//! Invariants: a replica that fails or is absent is taken off the list, durably, before another
//! commit is acknowledged. A replica that is being filled is not on its own list. A store that has a
//! key fills only encrypted replicas.

use crate::admin::scrub;
use crate::base::block::BLOCK_BYTES;
use crate::base::error::{OpenError, Result};
use crate::base::random;
use crate::base::units::{CylinderNo, ReplicaId, Run};
use crate::cylinders::maps::CylinderMaps;
use crate::device::disk::{AbsentDisk, Disk};
use crate::device::file_disk::{Access, FileDisk};
use crate::device::key_file::KeyError;
use crate::device::volume::{Health, REPLICAS_MAX, Replica};
use crate::engine::checkpoint::{self, Logging};
use crate::format::superblock::{FoundSuperblock, Superblock};
use crate::runtime::{election, encryption, open};
use crate::store::handle::Store;
use std::{
    os::unix::fs::FileTypeExt,
    path::{Component, Path, PathBuf},
    sync::{Arc, atomic::Ordering},
};

/// Which of some disks are out of date, as replicas of the image that the first belongs to.
#[non_exhaustive]
pub struct Roster {
    /// The names of those that lack the newest state, which a check or a repair leaves out.
    pub stale: Vec<String>,
    /// How many current replicas are not among them. It is 0 in a pair, whose list of replicas does
    /// not say which are on the other machine.
    pub absent: usize,
}

/// Compares the superblocks of some disks. It writes nothing.
pub fn roster(disks: Vec<Arc<dyn Disk>>) -> Result<Roster, OpenError> {
    let (volume, superblock) = election::elect(disks)?;
    let replicas = volume.replicas();
    let stale = replicas.iter().filter(|replica| replica.health() != Health::Current);
    let is_absent = |id: &&ReplicaId| {
        superblock.pair_epoch == 0 && replicas.iter().all(|replica| replica.id != **id)
    };
    Ok(Roster {
        stale: stale.map(|replica| replica.disk.name().to_owned()).collect(),
        absent: superblock.listed_replicas.iter().filter(is_absent).count(),
    })
}

/// Writes superblocks to a disk which say that it belongs to this image but does not hold it yet.
fn label_incomplete(store: &Store, disk: Arc<dyn Disk>, id: ReplicaId) -> std::io::Result<()> {
    let superblock = store.engine.superblock.lock().clone();
    write_label(&superblock, disk, id)
}

/// Like [`label_incomplete`], for the image that `superblock` is of.
pub(super) fn write_label(
    superblock: &Superblock,
    disk: Arc<dyn Disk>,
    id: ReplicaId,
) -> std::io::Result<()> {
    let label = Superblock { listed_replicas: Vec::new(), ..superblock.clone() };
    let replica = Replica::new(id, disk, Health::Failed);
    replica.disk.grow(label.geometry.size_bytes())?;
    for place in label.geometry.superblocks() {
        label.write_copies(&replica, &[place])?;
        replica.disk.barrier()?;
    }
    Ok(())
}

/// Overwrites a disk to make it an empty replica, ready for [`attach`].
pub fn enlist(store: &Store, disk: Arc<dyn Disk>) -> Result<(), OpenError> {
    let geometry = store.engine.superblock.lock().geometry;
    let id = open::initialize(&*disk, geometry).and_then(|()| random::random());
    id.and_then(|id| label_incomplete(store, disk.clone(), ReplicaId(id)))
        .map_err(OpenError::io(disk.name()))
}

/// Like [`enlist`], but encrypts the disk first if the store has a key.
fn enlist_raw(store: &Store, mut disk: Arc<dyn Disk>) -> Result<(), OpenError> {
    if let Some(key) = store.key.get() {
        let geometry = store.engine.superblock.lock().geometry;
        disk = encryption::initialize(disk, geometry, key)?;
    }
    enlist(store, disk)
}

/// Refuses to copy an encrypted store to a disk that is not.
fn require_encryption(store: &Store, disk: &dyn Disk) -> Result<(), OpenError> {
    let is_exposed = store.key.get().is_some() && disk.encryption().is_none();
    if is_exposed { Err(KeyError::Exposing.about(disk.name())) } else { Ok(()) }
}

/// Takes on a stale or empty replica of this image. It is out of service until [`resync`].
pub fn attach(store: &Store, disk: Arc<dyn Disk>) -> Result<(), OpenError> {
    let _alone = store.engine.maps.lock();
    let found = Superblock::find(&*disk)?;
    require_encryption(store, &*disk)?;
    let replicas = store.engine.volume.replicas();
    let superblock = store.engine.superblock.lock().clone();
    let others = replicas.iter().filter(|replica| replica.disk.name() != disk.name());
    if let Some(twin) = replicas.iter().find(|replica| replica.id == found.replica) {
        return Err(OpenError::Twins(disk.name().into(), twin.disk.name().into()));
    } else if others.count() >= REPLICAS_MAX {
        return Err(OpenError::TooManyReplicas(REPLICAS_MAX));
    }
    if let Some(current) = store.engine.volume.current().first() {
        let newest = FoundSuperblock { replica: current.id, superblock, damaged: Vec::new() };
        election::compare(&found, &newest, [&*disk, &*current.disk])?;
    }
    store.engine.volume.attach(Replica::new(found.replica, disk, Health::Failed));
    Ok(())
}

/// Attaches the replica at `path`. A file is made if there is none, and a blank device is used.
pub fn attach_path(store: &Store, path: &Path) -> Result<(), OpenError> {
    let kind = path.metadata().map(|metadata| metadata.file_type());
    if kind.is_err() {
        FileDisk::create(path, |disk| enlist_raw(store, Arc::new(disk)))?;
    }
    let disk = Arc::new(FileDisk::open(path, Access::Write)?);
    if kind.is_ok_and(|kind| kind.is_block_device()) && open::is_blank(&*disk) {
        enlist_raw(store, disk.clone())?;
    }
    attach(store, encryption::unlock(disk, store.key.get())?)
}

/// Lists a replica that cannot be opened now as failed. [`resync`] tries its path again.
pub fn attach_absent(store: &Store, path: &Path) -> Result<(), OpenError> {
    store.engine.volume.attach(absent(&path.display().to_string())?);
    Ok(())
}

/// A failed replica that stands in for one which cannot be opened.
fn absent(name: &str) -> Result<Arc<Replica>, OpenError> {
    let id = ReplicaId(random::random().map_err(OpenError::io(name))?);
    Ok(Replica::new(id, Arc::new(AbsentDisk(name.into())), Health::Failed))
}

/// One spelling for all paths to a file, which need not exist: symlinks are followed as far as
/// they lead, and `..` is taken out of the rest.
pub fn canonical(path: &Path) -> PathBuf {
    let mut resolved = PathBuf::new();
    for component in std::path::absolute(path).unwrap_or(path.into()).components() {
        match component {
            Component::ParentDir => drop(resolved.pop()),
            other => resolved.push(other),
        }
        resolved = resolved.canonicalize().unwrap_or(resolved);
    }
    resolved
}

/// Whether one of the replicas has this name, in any spelling.
pub fn is_attached(store: &Store, name: &str) -> bool {
    named(store, name).is_ok()
}

/// The local replica that has this name. While a deleted file is being replaced, two have its name, and
/// this gives the newer.
fn named(store: &Store, name: &str) -> Result<Arc<Replica>, OpenError> {
    let (replicas, wanted) = (store.engine.volume.replicas(), canonical(name.as_ref()));
    let mut local = replicas.iter().filter(|replica| !replica.is_remote());
    let replica = local.rfind(|r| canonical(r.disk.name().as_ref()) == wanted);
    replica.cloned().ok_or(OpenError::NoSuchReplica(name.into()))
}

/// Attaches what is now at the path of a replica whose file has gone, or a new file there.
fn reopen(store: &Store, mut gone: Arc<Replica>) -> Result<(), OpenError> {
    let name = gone.disk.name().to_owned();
    // Closing a deleted file gives its space back to the host. The last current one must stay open.
    if store.engine.volume.retire(&gone) {
        let stand_in = absent(&name)?;
        store.engine.volume.replace(&std::mem::replace(&mut gone, stand_in.clone()), stand_in);
    }
    attach_path(store, name.as_ref())?;
    store.engine.volume.detach(&gone);
    Ok(())
}

/// Stops using a replica. It is stale from then on.
pub fn remove(store: &Store, name: &str) -> Result<(), OpenError> {
    store.engine.ensure_writable()?;
    let replica = named(store, name)?;
    let is_spare = |(other, health): &(Arc<Replica>, Health)| {
        other.id != replica.id && *health == Health::Current
    };
    let is_needed =
        replica.health() == Health::Current && !store.engine.volume.healths().iter().any(is_spare);
    if is_needed || !store.engine.volume.detach(&replica) {
        return Err(OpenError::LastReplica(name.into()));
    }
    store.replicas_wanted.fetch_min(store.engine.volume.replicas().len(), Ordering::Relaxed);
    Ok(store.checkpoint()?)
}

/// Takes space for a cylinder on a replica that is about to be filled: for all of one that is in the
/// pool, and for the head of any other that is in use.
pub(super) fn preallocate(
    store: &Store,
    maps: &CylinderMaps,
    disk: &dyn Disk,
    cylinder: CylinderNo,
) -> Result<(), OpenError> {
    let run = match store.engine.peek(|state| state.pool().contains(cylinder)) {
        true => maps.geometry.run(cylinder, 0..maps.geometry.data(cylinder).end),
        false if maps.summary(cylinder).taken > 0 => maps.geometry.head(cylinder),
        false => return Ok(()),
    };
    let take =
        |run: Run| disk.preallocate(run.start.offset_bytes(), u64::from(run.len) * BLOCK_BYTES);
    take(run).and_then(|()| take(maps.table_blocks(cylinder))).map_err(OpenError::io(disk.name()))
}

/// Brings a replica up to date while the store serves. `progress` is as for [`scrub::run`].
pub fn resync(
    store: &Store,
    name: &str,
    progress: impl FnMut(&scrub::Report) -> bool,
) -> Result<scrub::Report, OpenError> {
    if let Some(gone) = Some(named(store, name)?).filter(|replica| !replica.disk.is_present()) {
        reopen(store, gone)?;
    }
    let mut maps = store.engine.maps.lock();
    let stale = named(store, name)?;
    if stale.health() == Health::Current {
        return Ok(scrub::Report::default());
    }
    store.engine.ensure_writable()?;
    require_encryption(store, &*stale.disk)?;
    // The other replicas must have taken it off their lists before it is overwritten.
    checkpoint::run_holding(&store.engine, &mut maps, Logging::IfRoom)?;
    label_incomplete(store, stale.disk.clone(), stale.id).map_err(OpenError::io(name))?;
    for cylinder in maps.geometry.all_cylinders() {
        preallocate(store, &maps, &*stale.disk, cylinder)?;
    }
    let joining = Replica::new(stale.id, stale.disk.clone(), Health::Joining);
    store.engine.volume.replace(&stale, joining.clone());
    // From this checkpoint on, every block is either in the maps or written to the newcomer too.
    let started = checkpoint::run_holding(&store.engine, &mut maps, Logging::IfRoom);
    drop(maps);
    let copied = started.map_err(OpenError::from).and_then(|()| scrub::run(store, progress));
    finish_joining(store, &joining, name, copied)
}

/// Makes a replica current if it has been filled, and otherwise takes it out of service. `copied` is
/// the result of filling it, and `name` is what an error calls it.
pub(super) fn finish_joining<T>(
    store: &Store,
    joining: &Replica,
    name: &str,
    copied: Result<T, OpenError>,
) -> Result<T, OpenError> {
    let synced = copied.and_then(|report| Ok(store.checkpoint().map(|()| report)?));
    if synced.is_ok() && store.engine.volume.promote(joining) {
        // A deleted file that was the last current replica has now been replaced.
        for old in store.engine.volume.replicas().iter().filter(|replica| replica.id != joining.id)
        {
            if !old.is_remote() && old.disk.name() == joining.disk.name() {
                store.engine.volume.detach(old);
            }
        }
        store.checkpoint()?;
    } else {
        store.engine.volume.retire(joining);
    }
    let report = synced?;
    if joining.health() == Health::Current {
        Ok(report)
    } else {
        Err(OpenError::ReplicaFailed(name.into()))
    }
}
