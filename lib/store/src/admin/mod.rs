//! TODO

pub(crate) mod audit;
pub(crate) mod backup;
pub(crate) mod check;
pub(crate) mod compact;
pub(crate) mod grow;
pub(crate) mod mirror;
pub(crate) mod outline;
pub(crate) mod repair;
pub(crate) mod salvage;
pub(crate) mod scrub;
pub(crate) mod wipe;
