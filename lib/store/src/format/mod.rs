//! TODO

pub(crate) mod cylinder_map;
pub(crate) mod extent;
pub(crate) mod geometry;
pub(crate) mod key;
pub(crate) mod log;
pub(crate) mod name;
pub(crate) mod node;
pub(crate) mod past;
pub(crate) mod record;
pub(crate) mod superblock;
pub(crate) mod totals;
