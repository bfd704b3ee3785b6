//! TODO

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

/// Adds cylinders to the pool until it is well stocked. Says whether `wanted` blocks are spare.
pub(crate) fn refill(engine: &Engine, maps: &mut CylinderMaps, wanted: u64) -> Result<bool> {
    let spare = || space::spare_blocks(&engine.state());
    let goal = space::refill_target_blocks(&engine.state()).max(wanted);
    if spare() < goal {
        let mut outside: Vec<_> = maps.geometry.all_cylinders().collect();
        {
            let state = engine.state();
            outside.retain(|&c| !state.pool.contains(c) && maps.free_blocks(c) > 0);
        }
        // Those that the host granted before a restart come first: they cannot be refused.
        outside
            .sort_by_key(|&c| (!maps.summary(c).is_preallocated, Reverse(maps.free_blocks(c)), c));
        let mut host_is_full = false;
        for cylinder in outside {
            if spare() >= goal {
                break;
            }
            if !host_is_full || maps.summary(cylinder).taken > 0 {
                host_is_full |= !admit(engine, maps, cylinder)?;
            }
        }
    }
    Ok(spare() >= wanted)
}

/// Puts a cylinder in the pool, unless the host has no space for it.
fn admit(engine: &Engine, maps: &mut CylinderMaps, cylinder: CylinderNo) -> Result<bool> {
    let taken = engine.or_read_only(maps.bitmap(cylinder))?;
    match preallocate(engine, maps, cylinder) {
        Ok(()) => engine.state().pool.admit(cylinder, taken),
        Err(Error::Io(error)) if is_host_full(&error) => {
            if !maps.summary(cylinder).is_preallocated {
                release_to_host(engine, maps, cylinder, &taken);
            }
            return Ok(false);
        }
        Err(error) => return engine.or_read_only(Err(error)),
    }
    Ok(true)
}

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

/// Takes surplus cylinders out of the pool, the fullest first, and returns them.
pub(crate) fn dismiss_surplus(state: &mut State) -> Vec<CylinderNo> {
    let keep =
        space::refill_target_blocks(state) + u64::from(state.pool.geometry().cylinder_blocks) / 2;
    let mut idle: Vec<_> = state.pool.members().filter(|&(_, _, idle)| idle).collect();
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

/// Returns the free blocks of a cylinder outside the pool to the host.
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
    // An empty cylinder's map is blank. The first one keeps its head, which holds the log.
    if taken.not_any() && cylinder.0 > 0 {
        engine.volume.release(maps.geometry.run(cylinder, 3..data.start));
    }
}

/// The blocks of a cylinder that cannot be given out now.
pub(crate) fn taken(
    engine: &Engine,
    maps: &mut CylinderMaps,
    cylinder: CylinderNo,
) -> Result<Bitmap> {
    let pooled = engine.state().pool.taken(cylinder).cloned();
    pooled.map_or_else(|| maps.bitmap(cylinder), Ok)
}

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
