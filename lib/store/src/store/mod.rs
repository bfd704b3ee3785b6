//! TODO

pub(crate) mod checks;
pub(crate) mod draft_quota;
pub(crate) mod handle;
pub(crate) mod host_space;
pub(crate) mod stats;
