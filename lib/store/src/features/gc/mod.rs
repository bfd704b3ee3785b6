//! TODO

pub(crate) mod collector;
pub(crate) mod grant_sweep;
pub(crate) mod orphans;
pub(crate) mod reclaim;
