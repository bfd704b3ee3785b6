//! Commands that start and stop long-running processes: the server (fsd), the garbage collector
//! (gcd) and the mount.

pub(crate) mod down;
pub(crate) mod mount;
mod shutdown;
mod state_file;
pub(crate) mod up;
