//! Overwrites whatever free blocks and the spent part of the log still hold.

use crate::{
    BLOCK_BYTES, BLOCK_SIZE, BlockNo, CylinderNo, Error, Result, Run, Store, block::ZEROS,
    history::Proceed, sabotage::Sabotage, volume::Replica,
};
use std::io::{self, IoSlice};

const BLOCKS_PER_READ: u64 = 256;

/// Once this returns, the replicas in service hold nothing that had been freed when it was called.
pub fn wipe(store: &Store, proceed: Proceed<'_>) -> Result<()> {
    store.checkpoint()?;
    let cylinders = store.atlas.lock().geometry.all_cylinders();
    for cylinder in cylinders {
        wipe_cylinder(store, cylinder)?;
        proceed().then_some(()).ok_or(Error::Abandoned)?;
    }
    // This writes the blocks that were taken meanwhile, and frees nothing that was free before.
    store.checkpoint()?;
    let mut log = store.log.lock();
    let tail = store.state.lock().log_tail;
    zero(store, log.spent_runs(tail))?;
    store.vital(store.volume.barrier().and_then(|()| log.seal(&store.volume)).map_err(Error::from))
}

/// With the atlas held no block is released, and with the log held none is written.
fn wipe_cylinder(store: &Store, cylinder: CylinderNo) -> Result<()> {
    let (mut atlas, _log) = (store.atlas.lock(), store.log.lock());
    let taken = crate::space::taken(store, &mut atlas, cylinder)?;
    zero(store, crate::space::free_runs(atlas.geometry, cylinder, &taken))
}

fn zero(store: &Store, runs: impl Iterator<Item = Run>) -> Result<()> {
    store.ensure_writable()?;
    for run in runs.filter(|_| !Sabotage::NoWipe.is_on()) {
        store
            .vital(store.volume.each(|replica| zero_replica(replica, run)).map_err(Error::from))?;
    }
    Ok(())
}

/// Only blocks that hold something are written, so this takes no space from the host.
fn zero_replica(replica: &Replica, run: Run) -> io::Result<()> {
    let mut at = run.start;
    loop {
        at = at.max(BlockNo(replica.disk.next_data(at.offset_bytes()) / BLOCK_BYTES));
        let len = run.end().0.saturating_sub(at.0).min(BLOCKS_PER_READ) as u32;
        if len == 0 {
            return Ok(());
        }
        let pages = replica.read(Run { start: at, len });
        let is_blank = |page: &Option<crate::Page>| page.as_deref() == Some(&ZEROS[..BLOCK_SIZE]);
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
