//! TODO

pub(crate) mod disk;
pub(crate) mod file_disk;
pub(crate) mod volume;
