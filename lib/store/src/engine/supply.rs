//! Moving cylinders into and out of the allocator's pool, and with that taking space from the host
//! and giving it back.
//!
//! An image is a sparse file. Only about a cylinder's worth of free space beyond the reserve is
//! kept preallocated, so the file takes little more of the host than it holds.
//!
//! Invariants: a cylinder is preallocated whole before it joins the pool. Holes are punched only in
//! cylinders outside the pool. Callers hold the lock on the maps, so these do not race.

use crate::base::error::{Error, Result};
use crate::base::units::{CylinderNo, Run};
use crate::cylinders::maps::CylinderMaps;
use crate::device::volume::is_host_full;
use crate::engine::shared::Engine;
use crate::engine::space;
use crate::engine::state::State;
use crate::format::cylinder_map::Bitmap;
use crate::format::geometry::Geometry;
use std::cmp::Reverse;

/// Adds cylinders to the pool until its spare blocks reach both the usual target and `wanted`, or
/// no more can be added. Returns whether `wanted` blocks are spare.
pub(crate) fn refill(engine: &Engine, maps: &mut CylinderMaps, wanted: u64) -> Result<bool> {
    let spare = || space::spare_blocks(&engine.state());
    let goal = space::refill_target_blocks(&engine.state()).max(wanted);
    if spare() < goal {
        let mut outside: Vec<_> = maps.geometry.all_cylinders().collect();
        {
            let state = engine.state();
            outside.retain(|&c| !state.pool.contains(c) && maps.free_blocks(c) > 0);
        }
        // Cylinders that are still preallocated from before a restart come first, because they need
        // no more space from the host. Then come the emptiest.
        outside
            .sort_by_key(|&c| (!maps.summary(c).is_preallocated, Reverse(maps.free_blocks(c)), c));
        let mut host_is_full = false;
        for cylinder in outside {
            if spare() >= goal {
                break;
            }
            // Once the host is full, skip empty cylinders. One that is partly used may still fit,
            // because it needs less new space.
            if !host_is_full || maps.summary(cylinder).taken > 0 {
                host_is_full |= !admit(engine, maps, cylinder)?;
            }
        }
    }
    Ok(spare() >= wanted)
}

/// Preallocates a cylinder and adds it to the pool. Returns false if the host has no space for it.
fn admit(engine: &Engine, maps: &mut CylinderMaps, cylinder: CylinderNo) -> Result<bool> {
    let taken = engine.or_read_only(maps.bitmap(cylinder))?;
    match preallocate(engine, maps, cylinder) {
        Ok(()) => engine.state().pool.admit(cylinder, taken),
        Err(Error::Io(error)) if is_host_full(&error) => {
            // Give back whatever part the failed preallocation did get.
            if !maps.summary(cylinder).is_preallocated {
                release_to_host(engine, maps, cylinder, &taken);
            }
            return Ok(false);
        }
        Err(error) => return engine.or_read_only(Err(error)),
    }
    Ok(true)
}

/// Preallocates a whole cylinder on the host, and the table page that describes it.
pub(crate) fn preallocate(
    engine: &Engine,
    maps: &mut CylinderMaps,
    cylinder: CylinderNo,
) -> Result<()> {
    engine.volume.preallocate(maps.table_blocks(cylinder))?;
    engine.volume.preallocate(maps.geometry.run(cylinder, 0..maps.geometry.data(cylinder).end))?;
    maps.set_preallocated(cylinder, true);
    Ok(())
}

/// Takes out of the pool the cylinders that are full or that it can do without, the fullest first,
/// and returns them. It keeps half a cylinder more than the refill target, so that cylinders do not
/// go in and out all the time.
pub(super) fn dismiss_surplus(state: &mut State) -> Vec<CylinderNo> {
    let keep =
        space::refill_target_blocks(state) + u64::from(state.pool.geometry().cylinder_blocks) / 2;
    let mut idle: Vec<_> = state.pool.cylinders().filter(|&(_, _, idle)| idle).collect();
    idle.sort_by_key(|&(cylinder, free, _)| (free, Reverse(cylinder)));
    let mut dismissed = Vec::new();
    for (cylinder, free, _) in idle {
        if free == 0 || space::spare_blocks(state) >= keep + u64::from(free) {
            state.pool.dismiss(cylinder);
            dismissed.push(cylinder);
        }
    }
    dismissed
}

/// Punches holes for the free blocks of a cylinder that is outside the pool.
pub(crate) fn release_to_host(
    engine: &Engine,
    maps: &CylinderMaps,
    cylinder: CylinderNo,
    taken: &Bitmap,
) {
    /// Smaller holes would cost the host more in bookkeeping than they return.
    const HOLE_BLOCKS_MIN: u32 = 16;
    let data = maps.geometry.data(cylinder);
    let holes = free_runs(maps.geometry, cylinder, taken).filter(|run| run.len >= HOLE_BLOCKS_MIN);
    holes.for_each(|run| engine.volume.release(run));
    // An empty cylinder's map is blank, so its blocks, from offset 3 on, can go too. The first
    // cylinder keeps them, because its head also holds the log.
    if taken.not_any() && cylinder.0 > 0 {
        engine.volume.release(maps.geometry.run(cylinder, 3..data.start));
    }
}

/// The blocks of a cylinder that are not free: from the pool if the cylinder is in it, and
/// otherwise from its map.
pub(crate) fn taken(
    engine: &Engine,
    maps: &mut CylinderMaps,
    cylinder: CylinderNo,
) -> Result<Bitmap> {
    let pooled = engine.state().pool.taken(cylinder).cloned();
    pooled.map_or_else(|| maps.bitmap(cylinder), Ok)
}

/// The runs of a cylinder's data area that are clear in `taken`, in order.
pub(crate) fn free_runs(
    geometry: Geometry,
    cylinder: CylinderNo,
    taken: &Bitmap,
) -> impl Iterator<Item = Run> {
    let data = geometry.data(cylinder);
    let (mut at, end) = (data.start as usize, data.end as usize);
    std::iter::from_fn(move || {
        let start = at + taken[at..end].first_zero()?;
        at = start + taken[start..end].leading_zeros();
        Some(geometry.run(cylinder, start as u32..at as u32))
    })
}
