//! The state of open files. It is only data: the `data` layer makes the requests that act on it.

pub(crate) mod file;
pub(crate) mod lock_waits;
pub(crate) mod locks;
pub(crate) mod open_files;
pub(crate) mod write_buffer;
pub(crate) mod write_errors;
