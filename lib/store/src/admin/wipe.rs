//! Overwrites free blocks, and the unused part of the log, with zeros. Freeing a block leaves its
//! bytes on the disk, so a purge ends with this to remove them for good.

use crate::base::block::{BLOCK_BYTES, BLOCK_SIZE, Page, ZEROS};
use crate::base::error::{Error, Result};
use crate::base::proceed::Proceed;
use crate::base::sabotage::Sabotage;
use crate::base::units::{BlockNo, CylinderNo, Run};
use crate::device::volume::Replica;
use crate::engine::supply;
use crate::store::handle::Store;
use std::io::{self, IoSlice};

const BLOCKS_PER_READ: u64 = 256;

/// Zeroes all free space. Once this returns, the replicas in service hold nothing that had been
/// freed when it was called.
pub fn wipe(store: &Store, proceed: Proceed<'_>) -> Result<()> {
    store.checkpoint()?;
    let cylinders = store.engine.maps.lock().geometry.all_cylinders();
    for cylinder in cylinders {
        wipe_cylinder(store, cylinder)?;
        proceed().then_some(()).ok_or(Error::Abandoned)?;
    }
    // A free block that a client took meanwhile was skipped. This writes its new contents over the
    // old, and empties the log.
    store.checkpoint()?;
    let mut log = store.engine.log.lock();
    let tail = store.state().log_tail();
    zero(store, log.unneeded_runs(tail))?;
    store.engine.or_read_only(
        store
            .engine
            .volume
            .barrier()
            .and_then(|()| log.seal(&store.engine.volume))
            .map_err(Error::from),
    )
}

/// Zeroes the free blocks of one cylinder. Holding the maps keeps checkpoints from releasing a
/// block meanwhile, and holding the log keeps commits from writing one.
fn wipe_cylinder(store: &Store, cylinder: CylinderNo) -> Result<()> {
    let (mut maps, _log) = (store.engine.maps.lock(), store.engine.log.lock());
    let taken = supply::taken(&store.engine, &mut maps, cylinder)?;
    zero(store, supply::free_runs(maps.geometry, cylinder, &taken))
}

fn zero(store: &Store, runs: impl Iterator<Item = Run>) -> Result<()> {
    store.engine.ensure_writable()?;
    for run in runs.filter(|_| !Sabotage::NoWipe.is_on()) {
        store.engine.or_read_only(
            store.engine.volume.each(|replica| zero_replica(replica, run)).map_err(Error::from),
        )?;
    }
    Ok(())
}

/// Zeroes a run of one replica. Holes and blocks that are zero already are skipped, so a sparse
/// image does not grow.
fn zero_replica(replica: &Replica, run: Run) -> io::Result<()> {
    let mut at = run.start;
    loop {
        at = at.max(BlockNo(replica.disk.next_data(at.offset_bytes()) / BLOCK_BYTES));
        let len = run.end().0.saturating_sub(at.0).min(BLOCKS_PER_READ) as u32;
        if len == 0 {
            return Ok(());
        }
        let pages = replica.read(Run { start: at, len });
        let is_blank = |page: &Option<Page>| page.as_deref() == Some(&ZEROS[..BLOCK_SIZE]);
        for alike in pages.chunk_by(|a, b| is_blank(a) == is_blank(b)) {
            if !is_blank(&alike[0]) {
                replica
                    .disk
                    .write(at.offset_bytes(), &mut vec![IoSlice::new(&ZEROS); alike.len()])?;
            }
            at = at.plus(alike.len() as u64);
        }
    }
}
