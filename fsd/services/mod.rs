//! The state that all connections share, each part owned by the module that works on it.
//!
//! [`server::Server`] only gathers the parts. None of them knows of fids, paths or 9P sessions.
//! [`cluster`] defines the one trait through which this layer, the name space and the control
//! commands reach other members.

pub mod activity;
pub mod budgets;
pub mod cluster;
pub mod collector;
pub mod federation;
pub mod grants;
pub mod lifecycle;
pub mod locks;
pub mod maintenance;
pub mod mounts;
pub mod purge;
pub mod server;
pub mod status;
pub mod sweeper;
pub mod traffic;
pub mod transactions;
