//! Small types that every other layer uses. Nothing here talks to the server.

pub(crate) mod caller;
pub(crate) mod error;
pub(crate) mod ino;
pub(crate) mod interrupts;
pub(crate) mod options;
pub(crate) mod readers;
