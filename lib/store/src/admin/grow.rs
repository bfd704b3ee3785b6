//! Enlarges an image while it serves. New cylinders are added at the end, so no block moves.

use crate::base::error::{Error, OpenError, Result};
use crate::base::units::CylinderNo;
use crate::device::volume::Health;
use crate::engine::checkpoint::{self, Logging};
use crate::engine::supply;
use crate::store::handle::Store;

/// Enlarges every replica in service. The new size is durable when this returns.
pub fn grow(store: &Store, size_bytes: u64) -> Result<(), OpenError> {
    store.engine.ensure_writable()?;
    let mut maps = store.engine.maps.lock();
    let old = maps.geometry;
    let new = old.resized(size_bytes)?;
    if new.blocks < old.blocks {
        return Err(OpenError::Shrink { size: old.size_bytes(), asked: size_bytes });
    }
    for replica in store.engine.volume.replicas().iter().filter(|r| r.health() != Health::Failed) {
        replica.disk.grow(new.size_bytes()).map_err(OpenError::io(replica.disk.name()))?;
    }
    let last = CylinderNo(old.cylinders() - 1);
    if store.state().pool().contains(last) {
        store.engine.volume.preallocate(new.run(last, new.data(last))).map_err(Error::from)?;
    }
    // The log must not name a new block until the superblocks have the new size.
    maps.grow(new);
    checkpoint::run_holding(&store.engine, &mut maps, Logging::IfRoom)?;
    store.state().pool_mut().grow(new);
    Ok(supply::refill(&store.engine, &mut maps, 0).map(drop)?)
}
