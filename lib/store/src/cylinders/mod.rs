//! Which blocks are in use: the cylinder maps on the disk, and the allocator in memory.
//!
//! - `maps`: reading the maps, and applying a checkpoint's allocations and frees to them.
//! - `map_builder`: working out from the catalog what the maps should say, to check or rebuild
//!   them.
//! - `pool`: the allocator.

pub(crate) mod map_builder;
pub(crate) mod maps;
pub(crate) mod pool;
