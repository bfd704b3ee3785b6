//! Helpers that need no connection to a server: output, and this machine's files, mounts and
//! terminal.

pub(crate) mod local_file;
pub(crate) mod mount_point;
pub(crate) mod mount_table;
pub(crate) mod output;
pub(crate) mod terminal;
pub(crate) mod text;
