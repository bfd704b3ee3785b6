//! The caches: our table of inodes, pages that have just been written, files fetched ahead of a scan,
//! the kernel's pages and names, and copies on the local disk.
//!
//! This layer holds them and the rules for what is still valid. It sends nothing to the server.

pub(crate) mod directory;
pub(crate) mod disk;
mod eviction;
pub(crate) mod inode;
pub(crate) mod invalidation;
pub(crate) mod kernel;
pub(crate) mod names;
pub(crate) mod scanned;
pub(crate) mod table;
pub(crate) mod written;
