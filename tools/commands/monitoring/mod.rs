//! Commands that report on the server and measure it.
//!
//! File names in the server's reports are already escaped, so they are safe to print.

pub(crate) mod bench;
pub(crate) mod graph;
pub(crate) mod map;
pub(crate) mod status;
pub(crate) mod top;
