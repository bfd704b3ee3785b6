//! Enlarging an image while it serves.

use crate::{
    OpenError, Store,
    checkpoint::{self, Logging},
    space,
    volume::Health,
};

/// Enlarges every replica in service. The new size is durable when this returns.
pub fn grow(store: &Store, size_bytes: u64) -> Result<(), OpenError> {
    store.ensure_writable()?;
    let mut atlas = store.atlas.lock();
    let old = atlas.geometry;
    let new = old.resized(size_bytes)?;
    if new.blocks < old.blocks {
        return Err(OpenError::Shrink { size: old.size_bytes(), asked: size_bytes });
    }
    for replica in store.volume.replicas().iter().filter(|r| r.health() != Health::Failed) {
        replica.disk.grow(new.size_bytes()).map_err(OpenError::io(replica.disk.name()))?;
    }
    let last = crate::CylinderNo(old.cylinders() - 1);
    if store.state.lock().pool.contains(last) {
        store.volume.grant(new.run(last, new.data(last))).map_err(crate::Error::from)?;
    }
    // The log must not name a new block until the superblocks have the new size.
    atlas.grow(new);
    checkpoint::run_holding(store, &mut atlas, Logging::IfRoom)?;
    let mut state = store.state.lock();
    state.pool.grow(new);
    state.data_blocks = new.data_blocks();
    drop(state);
    Ok(space::stock(store, &mut atlas, 0).map(drop)?)
}
