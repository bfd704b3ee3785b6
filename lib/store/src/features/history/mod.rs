//! TODO

pub(crate) mod deletion;
pub(crate) mod eras;
pub(crate) mod lineage;
pub(crate) mod maintenance;
pub(crate) mod pressure;
pub(crate) mod purge;
pub(crate) mod sweep;
pub(crate) mod thinning;
pub(crate) mod twins;
pub(crate) mod unnamed;
