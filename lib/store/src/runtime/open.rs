//! Makes a new image, and opens an existing one. Opening elects the newest replica, replays the
//! log, and then clears up after whatever the last shutdown or crash interrupted.

use crate::base::block::{BLOCK_SIZE, ZEROS};
use crate::base::error::{Damage, Error, OpenError, Result};
use crate::base::random;
use crate::base::units::{ObjectId, ReplicaId};
use crate::cylinders::maps::CylinderMaps;
use crate::device::disk::Disk;
use crate::device::file_disk::{Access, FileDisk};
use crate::device::volume::{Health, Replica, Volume};
use crate::engine::checkpoint::{self, Logging};
use crate::engine::space::{self, FLOOR_BLOCKS};
use crate::engine::supply;
use crate::features::compressor::rounds;
use crate::features::transactions::two_phase;
use crate::format::attr::Template;
use crate::format::geometry::Geometry;
use crate::format::superblock::Superblock;
use crate::objects::{class, object};
use crate::runtime::recovery::{Loaded, OnLogDamage};
use crate::runtime::{election, waits};
use crate::store::handle::{Options, Store};
use std::io::{self, IoSlice};
use std::path::Path;
use std::sync::Arc;

/// Makes a new, empty image in a file at `path`, which must not exist. `root` gives the root
/// directory's owner and mode.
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
    let random_numbers = || {
        io::Result::Ok([random::random()?, random::random()?, random::random()?, random::random()?])
    };
    let prepared = initialize(&*disk, geometry).and_then(|()| random_numbers());
    let [high, low, log_seed, replica] = prepared.map_err(OpenError::io(disk.name()))?;
    let secret = random::secret().map_err(OpenError::io(disk.name()))?;
    let image = u128::from(high) << 64 | u128::from(low);
    let superblock = Superblock::blank(image, geometry, log_seed, secret);
    let name = disk.name().to_owned();
    let volume =
        Arc::new(Volume::new(vec![Replica::new(ReplicaId(replica), disk, Health::Current)]));
    let (maps, _) = CylinderMaps::load(volume.clone(), &superblock);
    let store = Store::assemble(volume, superblock, maps, options, waits::resolve);
    let wanted = space::reserve_blocks(&store.state()) + FLOOR_BLOCKS;
    if !supply::refill(&store.engine, &mut store.engine.maps.lock(), wanted)? {
        return Err(OpenError::Io { name, cause: io::ErrorKind::StorageFull.into() });
    }
    store.run(|step| object::create_root(step, root))?;
    Ok(checkpoint::run_holding(&store.engine, &mut store.engine.maps.lock(), Logging::Never)?)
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
    matches!(FileDisk::open(path, Access::Read), Err(OpenError::InUse(_)))
        && FileDisk::peek(path).is_ok_and(is_image)
}

/// Sizes a disk, wipes any old superblocks, and fills the log with zeros. If the log were left as a
/// hole in a sparse file, each commit into it would also cost the host a journal commit.
pub(crate) fn initialize(disk: &dyn Disk, geometry: Geometry) -> io::Result<()> {
    disk.grow(geometry.size_bytes())?;
    Superblock::erase_all(disk, geometry)?;
    zero_log(disk, geometry)
}

/// Durably fills the log with zeros.
pub(crate) fn zero_log(disk: &dyn Disk, geometry: Geometry) -> io::Result<()> {
    let log = geometry.log();
    disk.preallocate(log.start.offset_bytes(), u64::from(log.len) * BLOCK_SIZE as u64)?;
    disk.write(log.start.offset_bytes(), &mut vec![IoSlice::new(&ZEROS); log.len as usize])?;
    disk.barrier()
}

/// Removes the unpublished files: those that were to appear when closed, but whose writers the
/// restart has cut off. Any that cannot be removed yet stay hidden.
pub(crate) fn discard_unpublished(store: &Store) -> Result<()> {
    let mut last = None;
    loop {
        match store.run(|step| match class::first_unpublished(step)? {
            Some(file) if Some(file) <= last => {
                Err(Damage::Malformed("a record of an unpublished file is stray").into())
            }
            first => first.map(|file| class::discard(step, file).map(|()| file)).transpose(),
        }) {
            Ok(file @ Some(_)) => last = file,
            Ok(None) => return Ok(()),
            Err(error @ Error::Io(_)) => return Err(error),
            Err(error) => {
                tracing::warn!(%error, "cannot remove a file that was never closed");
                store.tables().any_unpublished = true;
                return Ok(());
            }
        }
    }
}

/// Opens the replicas of an image, and recovers from any crash. Replicas that are stale are left
/// out of service; [`mirror::resync`](crate::mirror::resync) brings them back.
pub fn open(disks: Vec<Arc<dyn Disk>>, options: Options) -> Result<Store, OpenError> {
    let (volume, superblock) = election::elect(disks)?;
    let mut loaded = Loaded::new(volume, superblock, options);
    loaded.replay(OnLogDamage::Refuse)?;
    // An image whose root cannot be read is not one to write to.
    loaded.store.run_committing(|step| object::find(step, ObjectId::ROOT))?;
    let store = loaded.start()?;
    two_phase::resume(&store)?;
    // This comes before the prepared draft's reads are protected, or it could have to wait for a
    // decision, which cannot arrive until the store is open.
    discard_unpublished(&store)?;
    two_phase::restore_reads(&store)?;
    rounds::resume(&store)?;
    Ok(store)
}
