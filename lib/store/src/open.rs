//! Making an image, and opening one.

use crate::{
    BLOCK_SIZE, Disk, FileDisk, ObjectId, OpenError, Options, ReplicaId, Result, Run, Store,
    block::ZEROS,
    checkpoint::{self, Logging},
    cylinder::Atlas,
    doubt,
    geometry::Geometry,
    objects::{
        class,
        object::{self, Template},
    },
    recovery::{self, OnLogDamage},
    space,
    superblock::Superblock,
    upkeep::mirror,
    volume::{Health, Replica, Volume},
};
use std::{
    io::{self, IoSlice},
    path::Path,
    sync::Arc,
};

pub(crate) fn random() -> io::Result<u64> {
    getrandom::u64().map_err(|error| io::Error::other(error.to_string()))
}

/// Makes a new, empty image at `path`, which must not exist.
pub fn create(path: &Path, size_bytes: u64, root: &Template) -> Result<(), OpenError> {
    FileDisk::create(path, |disk| format(Arc::new(disk), size_bytes, root, Options::default()))
}

/// Writes an empty image over whatever `disk` holds. `root` gives the root's owner and mode.
pub fn format(
    disk: Arc<dyn Disk>,
    size_bytes: u64,
    root: &Template,
    options: Options,
) -> Result<(), OpenError> {
    let geometry = Geometry::for_size(size_bytes)?;
    let numbers = || io::Result::Ok([random()?, random()?, random()?, random()?]);
    let prepared = prepare(&*disk, geometry).and_then(|()| numbers());
    let [high, low, log_seed, replica] = prepared.map_err(OpenError::io(disk.name()))?;
    let mut secret = [0; 32];
    getrandom::fill(&mut secret).map_err(io::Error::other).map_err(OpenError::io(disk.name()))?;
    let image = u128::from(high) << 64 | u128::from(low);
    let superblock = Superblock::blank(image, geometry, log_seed, secret);
    let name = disk.name().to_owned();
    let volume =
        Arc::new(Volume::new(vec![Replica::new(ReplicaId(replica), disk, Health::Current)]));
    let (atlas, _) = Atlas::load(volume.clone(), &superblock);
    let store = Store::assemble(volume, superblock, atlas, options);
    let wanted = space::reserve_blocks(&store.state.lock()) + space::FLOOR_BLOCKS;
    if !space::stock(&store, &mut store.atlas.lock(), wanted)? {
        return Err(OpenError::Io { name, cause: io::ErrorKind::StorageFull.into() });
    }
    store.run(|tx| object::create_root(tx, root))?;
    Ok(checkpoint::run_holding(&store, &mut store.atlas.lock(), Logging::Never)?)
}

/// Whether a disk shows no trace of an image, a file system or a partition table.
pub fn is_blank(disk: &dyn Disk) -> bool {
    let mut start = vec![0; 1 << 20];
    disk.read(0, &mut [io::IoSliceMut::new(&mut start)]).is_ok()
        && start.iter().all(|&byte| byte == 0)
        && matches!(Superblock::find(disk), Err(OpenError::NotAnImage(_)))
}

/// Whether a file or device holds an image that a process has open.
pub fn is_in_use(path: &Path) -> bool {
    let is_image =
        |disk: FileDisk| !matches!(Superblock::find(&disk), Err(OpenError::NotAnImage(_)));
    matches!(FileDisk::open(path, crate::Access::Read), Err(OpenError::InUse(_)))
        && FileDisk::peek(path).is_ok_and(is_image)
}

/// Sizes a disk, wipes any old superblocks, and writes the log's blocks once, since syncing into a
/// hole would cost the host a journal commit every time.
pub(crate) fn prepare(disk: &dyn Disk, geometry: Geometry) -> io::Result<()> {
    disk.grow(geometry.size_bytes())?;
    let places = Geometry::superblock_candidates().filter(|place| place.0 < geometry.blocks);
    for run in places.map(Run::single).chain([geometry.log()]) {
        disk.grant(run.start.offset_bytes(), u64::from(run.len) * BLOCK_SIZE as u64)?;
        disk.write(run.start.offset_bytes(), &mut vec![IoSlice::new(&ZEROS); run.len as usize])?;
    }
    disk.barrier()
}

impl Store {
    /// Opens the replicas of an image, and recovers from any crash. Replicas that are stale are
    /// left out of service; [`mirror::resync`] brings them back.
    pub fn open(disks: Vec<Arc<dyn Disk>>, options: Options) -> Result<Self, OpenError> {
        let (volume, superblock) = mirror::elect(disks)?;
        let mut loaded = recovery::Loaded::new(volume, superblock, options);
        loaded.replay(OnLogDamage::Refuse)?;
        // An image whose root cannot be read is not one to write to.
        loaded.store.run_committing(|tx| object::find(tx, ObjectId::ROOT))?;
        let store = loaded.start()?;
        doubt::resume(&store)?;
        class::remove_unborn(&store)?;
        doubt::guard(&store)?;
        Ok(store)
    }
}
