//! Which replicas are current, and adding, removing and refreshing them.
//!
//! Each superblock names the replicas that hold it. One that fails or is absent is struck from the
//! list, durably, before another commit is acknowledged. A replica that is being filled is not on
//! its own list.

use super::scrub;
use crate::{
    Access, Checksum, Disk, FileDisk, OpenError, ReplicaId, Run, Store,
    checkpoint::{self, Logging},
    disk::AbsentDisk,
    open::{is_blank, prepare, random},
    superblock::{Found, Superblock},
    volume::{Health, Replica, Volume},
};
use std::{
    cmp::Reverse,
    io::IoSliceMut,
    os::unix::fs::FileTypeExt,
    path::{Component, Path, PathBuf},
    sync::{Arc, atomic::Ordering},
};

pub const REPLICAS_MAX: usize = 8;

impl Found {
    fn is_complete(&self) -> bool {
        self.superblock.members.contains(&self.replica)
    }

    /// How this replica stands to the newest one. `disks` are theirs, in that order.
    fn standing(&self, newest: &Found, disks: [&dyn Disk; 2]) -> Result<Health, OpenError> {
        let (own, best) = (&self.superblock, &newest.superblock);
        let (name, other) = (disks[0].name().to_owned(), disks[1].name().to_owned());
        let (listed, lists) =
            (best.members.contains(&self.replica), own.members.contains(&newest.replica));
        if own.image != best.image {
            Err(OpenError::Foreign(name))
        } else if self.replica == newest.replica {
            Err(OpenError::Twins(name, other))
        } else if !self.is_complete() {
            Ok(Health::Failed)
        } else if (!listed && !lists)
            || own.totals.clock > best.totals.clock
            || own.generation > best.generation
        {
            Err(OpenError::Diverged(name, other))
        } else if listed
            // A crash can leave a newcomer with the first superblock that names it, and the
            // others without.
            && (lists || best.generation - own.generation == 1)
            && (own.root.pointer == best.root.pointer || holds_root(disks[0], best))
        {
            Ok(Health::Current)
        } else {
            Ok(Health::Failed)
        }
    }
}

/// Whether a disk has the root of a checkpoint. If so it has the rest, which was written first, and
/// a crash kept only the superblocks from it.
fn holds_root(disk: &dyn Disk, superblock: &Superblock) -> bool {
    let (root, mut page) = (superblock.root.pointer, [0; crate::BLOCK_SIZE]);
    root.blocks.iter().any(|block| {
        let read = disk.read(block.offset_bytes(), &mut [IoSliceMut::new(&mut page)]);
        read.is_ok() && Checksum::of(&page) == root.sum
    })
}

/// Finds the newest replica among `disks`, and which others are level with it. Writes nothing.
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
    let rank = |&i: &usize| {
        (found[i].superblock.generation, Reverse(found[i].superblock.members.len()), Reverse(i))
    };
    let best = (0..disks.len())
        .filter(eligible)
        .max_by_key(rank)
        .ok_or(OpenError::Incomplete(first.into()))?;
    let superblock = found[best].superblock.clone();
    let expected = superblock.geometry.size_bytes();
    let (mut replicas, mut too_short) = (Vec::<Arc<Replica>>::new(), None);
    for (i, disk) in disks.iter().enumerate() {
        let name = disk.name();
        if let Some(twin) = replicas.iter().find(|replica| replica.id == found[i].replica) {
            return Err(OpenError::Twins(name.into(), twin.disk.name().into()));
        }
        let mut health = if i == best {
            Health::Current
        } else {
            found[i].standing(&found[best], [&**disk, &*disks[best]])?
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

/// How some disks stand to the image that the first belongs to.
#[non_exhaustive]
pub struct Roster {
    /// The names of those that lack the newest state, which a check or a repair leaves out.
    pub stale: Vec<String>,
    /// How many current replicas are not among them.
    pub absent: usize,
}

pub fn roster(disks: Vec<Arc<dyn Disk>>) -> Result<Roster, OpenError> {
    let (volume, superblock) = elect(disks)?;
    let replicas = volume.replicas();
    let stale = replicas.iter().filter(|replica| replica.health() != Health::Current);
    let is_absent = |id: &&ReplicaId| replicas.iter().all(|replica| replica.id != **id);
    Ok(Roster {
        stale: stale.map(|replica| replica.disk.name().to_owned()).collect(),
        absent: superblock.members.iter().filter(is_absent).count(),
    })
}

/// Says on a disk that it belongs to this image but does not hold it.
fn label_incomplete(store: &Store, disk: Arc<dyn Disk>, id: ReplicaId) -> std::io::Result<()> {
    let label = Superblock { members: Vec::new(), ..store.superblock.lock().clone() };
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
    let geometry = store.superblock.lock().geometry;
    let id = prepare(&*disk, geometry).and_then(|()| random());
    id.and_then(|id| label_incomplete(store, disk.clone(), ReplicaId(id)))
        .map_err(OpenError::io(disk.name()))
}

/// Takes on a stale or empty replica of this image. It is out of service until [`resync`].
pub fn attach(store: &Store, disk: Arc<dyn Disk>) -> Result<(), OpenError> {
    let _alone = store.atlas.lock();
    let found = Superblock::find(&*disk)?;
    let replicas = store.volume.replicas();
    let superblock = store.superblock.lock().clone();
    let others = replicas.iter().filter(|replica| replica.disk.name() != disk.name());
    if let Some(twin) = replicas.iter().find(|replica| replica.id == found.replica) {
        return Err(OpenError::Twins(disk.name().into(), twin.disk.name().into()));
    } else if others.count() >= REPLICAS_MAX {
        return Err(OpenError::TooManyReplicas(REPLICAS_MAX));
    }
    if let Some(current) = store.volume.current().first() {
        let newest = Found { replica: current.id, superblock, damaged: Vec::new() };
        found.standing(&newest, [&*disk, &*current.disk])?;
    }
    store.volume.attach(Replica::new(found.replica, disk, Health::Failed));
    Ok(())
}

/// Attaches the replica at `path`. A file is made if there is none, and a blank device is used.
pub fn attach_path(store: &Store, path: &Path) -> Result<(), OpenError> {
    let kind = path.metadata().map(|metadata| metadata.file_type());
    if kind.is_err() {
        FileDisk::create(path, |disk| enlist(store, Arc::new(disk)))?;
    }
    let disk = Arc::new(FileDisk::open(path, Access::Write)?);
    if kind.is_ok_and(|kind| kind.is_block_device()) && is_blank(&*disk) {
        enlist(store, disk.clone())?;
    }
    attach(store, disk)
}

/// Lists a replica that cannot be opened now as failed. [`resync`] tries its path again.
pub fn attach_absent(store: &Store, path: &Path) -> Result<(), OpenError> {
    store.volume.attach(absent(&path.display().to_string())?);
    Ok(())
}

fn absent(name: &str) -> Result<Arc<Replica>, OpenError> {
    let id = ReplicaId(random().map_err(OpenError::io(name))?);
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

/// While a deleted file is being replaced, two replicas have its name. This gives the newer.
fn named(store: &Store, name: &str) -> Result<Arc<Replica>, OpenError> {
    let (replicas, wanted) = (store.volume.replicas(), canonical(name.as_ref()));
    let replica = replicas.iter().rfind(|r| canonical(r.disk.name().as_ref()) == wanted);
    replica.cloned().ok_or(OpenError::NoSuchReplica(name.into()))
}

/// Attaches what is now at the path of a replica whose file has gone, or a new file there.
fn reopen(store: &Store, mut gone: Arc<Replica>) -> Result<(), OpenError> {
    let name = gone.disk.name().to_owned();
    // Closing a deleted file gives its space back to the host. The last current one must stay open.
    if store.volume.retire(&gone) {
        let stand_in = absent(&name)?;
        store.volume.replace(&std::mem::replace(&mut gone, stand_in.clone()), stand_in);
    }
    attach_path(store, name.as_ref())?;
    store.volume.detach(&gone);
    Ok(())
}

/// Stops using a replica. It is stale from then on.
pub fn remove(store: &Store, name: &str) -> Result<(), OpenError> {
    store.ensure_writable()?;
    let replica = named(store, name)?;
    let is_spare = |(other, health): &(Arc<Replica>, Health)| {
        other.id != replica.id && *health == Health::Current
    };
    let is_needed =
        replica.health() == Health::Current && !store.volume.survey().iter().any(is_spare);
    if is_needed || !store.volume.detach(&replica) {
        return Err(OpenError::LastReplica(name.into()));
    }
    store.replicas_wanted.fetch_min(store.volume.replicas().len(), Ordering::Relaxed);
    Ok(store.checkpoint()?)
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
    let mut atlas = store.atlas.lock();
    let stale = named(store, name)?;
    if stale.health() == Health::Current {
        return Ok(scrub::Report::default());
    }
    store.ensure_writable()?;
    // The superblocks must stop naming it before it stops being what they say.
    checkpoint::run_holding(store, &mut atlas, Logging::IfRoom)?;
    let geometry = atlas.geometry;
    let grant = |run: Run| {
        stale.disk.grant(run.start.offset_bytes(), u64::from(run.len) * crate::BLOCK_BYTES)
    };
    label_incomplete(store, stale.disk.clone(), stale.id).map_err(OpenError::io(name))?;
    for cylinder in geometry.all_cylinders() {
        let pooled = store.state.lock().pool.contains(cylinder);
        if pooled || atlas.summary(cylinder).taken > 0 {
            let run = if pooled {
                geometry.run(cylinder, 0..geometry.data(cylinder).end)
            } else {
                geometry.head(cylinder)
            };
            grant(run)
                .and_then(|()| grant(atlas.table_blocks(cylinder)))
                .map_err(OpenError::io(name))?;
        }
    }
    let joining = Replica::new(stale.id, stale.disk.clone(), Health::Joining);
    store.volume.replace(&stale, joining.clone());
    // From this checkpoint on, every block is either in the maps or written to the newcomer too.
    let started = checkpoint::run_holding(store, &mut atlas, Logging::IfRoom);
    drop(atlas);
    let copied = started.map_err(OpenError::from).and_then(|()| scrub::run(store, progress));
    let synced = copied.and_then(|report| Ok(store.checkpoint().map(|()| report)?));
    if synced.is_ok() && store.volume.promote(&joining) {
        // A deleted file that was the last current replica has now been replaced.
        for old in store.volume.replicas().iter().filter(|replica| replica.id != joining.id) {
            if old.disk.name() == joining.disk.name() {
                store.volume.detach(old);
            }
        }
        store.checkpoint()?;
    } else {
        store.volume.retire(&joining);
    }
    let report = synced?;
    if joining.health() == Health::Current {
        Ok(report)
    } else {
        Err(OpenError::ReplicaFailed(name.into()))
    }
}
