//! The three caches: our table of inodes, the kernel's pages and names, and copies on the local
//! disk.
//!
//! This layer holds them and the rules for what is still valid. It sends nothing to the server.

pub(crate) mod disk;
pub(crate) mod inode;
pub(crate) mod kernel;
pub(crate) mod table;
