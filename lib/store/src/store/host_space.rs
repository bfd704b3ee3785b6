//! How far the host's file system lets a sparse image fill.
//!
//! The image takes the host's space a whole cylinder at a time. So it can have as many cylinders as
//! fit in what it occupies now and what the host has left, and the capacity and free space that
//! clients are told of shrink to match.

use crate::base::block::BLOCK_BYTES;
use crate::base::units::CylinderNo;
use crate::device::disk::HostShare;
use crate::device::volume::{Health, Volume};
use crate::engine::space;
use crate::engine::state::State;
use crate::store::handle::Store;

/// What the host has left for the image.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct HostSpace {
    /// The free space of the host's file system, for the replica that will run out first.
    pub free_bytes: u64,
    /// Whether the host will run out of space before the image is full.
    pub is_limit: bool,
}

/// The space that one replica can get from its host.
#[derive(Clone, Copy)]
pub(crate) struct HostBudget {
    /// What the replica occupies on the host now, plus `free_bytes`.
    total_bytes: u64,
    /// The host's free space, divided equally among the replicas on the same file system.
    free_bytes: u64,
}

impl HostBudget {
    /// The budget of the replica that will run out first. `None` if all are block devices.
    pub(crate) fn of(volume: &Volume) -> Option<Self> {
        let replicas = volume.replicas();
        let serving = replicas.iter().filter(|replica| replica.health() != Health::Failed);
        let shares = Vec::from_iter(serving.filter_map(|replica| replica.disk.host_share()));
        let budget = |share: &HostShare| {
            let sharers = shares.iter().filter(|other| other.file_system == share.file_system);
            let free_bytes = share.free_bytes / sharers.count() as u64;
            Self { total_bytes: share.allocated_bytes.saturating_add(free_bytes), free_bytes }
        };
        shares.iter().map(budget).min_by_key(|budget| budget.total_bytes)
    }

    /// How many of the image's data blocks the host has no room for.
    fn shortfall_blocks(self, state: &State) -> u64 {
        let geometry = state.pool().geometry();
        if self.total_bytes >= geometry.size_bytes() {
            return 0;
        }
        // The log is preallocated when the image is made, apart from any cylinder's data.
        let blocks = (self.total_bytes / BLOCK_BYTES).saturating_sub(geometry.log_blocks.into());
        let cylinders = blocks / u64::from(geometry.cylinder_blocks);
        state
            .pool()
            .data_blocks()
            .saturating_sub(cylinders * geometry.data(CylinderNo(1)).len() as u64)
    }
}

/// The store's capacity and free space in blocks, as far as the host allows.
pub(crate) fn limit(state: &State, budget: Option<HostBudget>) -> (u64, u64) {
    let (capacity, free) = (space::capacity_blocks(state), space::free_blocks(state));
    let shortfall = budget.map_or(0, |budget| budget.shortfall_blocks(state));
    // Blocks that are preallocated already can be used, however full the host is.
    let preallocated = space::spare_blocks(state).saturating_sub(space::reserve_blocks(state));
    let usable = free.saturating_sub(shortfall).max(preallocated).min(free);
    (capacity - (free - usable), usable)
}

impl Store {
    /// What the host has left for the image. `None` if no replica is a file.
    pub fn host_space(&self) -> Option<HostSpace> {
        let budget = HostBudget::of(&self.engine.volume)?;
        let is_limit = budget.shortfall_blocks(&self.state()) > 0;
        Some(HostSpace { free_bytes: budget.free_bytes, is_limit })
    }
}
