//! Files and indices: the graph that the catalog's records describe.

pub mod account;
pub mod class;
pub mod collector;
mod edge;
pub mod file;
pub mod grant;
mod holds;
pub mod index;
pub mod object;
pub(crate) mod pages;
mod reading;
pub(crate) mod reclaim;
mod watch;
pub mod xattr;

pub(crate) use edge::{Edge, graph_key};
pub use holds::Hold;
pub(crate) use holds::Holds;
pub(crate) use reading::Layer;
pub(crate) use watch::Watch;
