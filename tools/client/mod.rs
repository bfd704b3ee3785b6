//! What commands do over a connection to a server, built on `granta_client`.
//!
//! Most functions here take `root`: the top directory that the connection can see. That is the root
//! of the store or, if the user gave a capability, the directory that the capability grants.

pub(crate) mod ctl;
pub(crate) mod files;
pub(crate) mod graph;
pub(crate) mod line;
pub(crate) mod path;
pub(crate) mod relay;
pub(crate) mod status;
pub(crate) mod time;
