//! The state that all connections share, each part owned by the module that works on it.
//!
//! [`server::Server`] only gathers the parts. None of them knows of fids, paths or 9P sessions.
//! [`cluster`] defines the one trait through which this layer, the name space and the control
//! commands reach other members.

pub(crate) mod activity;
pub(crate) mod budgets;
pub(crate) mod cluster;
pub(crate) mod collector;
pub(crate) mod federation;
pub(crate) mod grants;
pub(crate) mod lifecycle;
pub(crate) mod locks;
pub(crate) mod maintenance;
pub(crate) mod mounts;
pub(crate) mod purge;
pub(crate) mod server;
pub(crate) mod status;
pub(crate) mod sweeper;
pub(crate) mod traffic;
pub(crate) mod transactions;
