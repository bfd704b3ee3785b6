//! Granta's FUSE client: it mounts a server's files, caches them, and reconnects after an outage.
//!
//! Call [`mount`], and then [`Mounted::serve`]. The kernel may cache pages, names and attributes
//! for a long time, because the server sends a notice when another client changes one, and the
//! mount then invalidates it. `docs/workstation.md` lists what the mount promises to programs.
//!
//! The layers, from the bottom up. Each imports only from those before it.
//!
//! 1. `base`: options, inode numbers, the clock, and the calling program with its signals.
//! 2. `session`: the connection to the server: fids, batches of requests, and reconnecting.
//! 3. `handles`: the state of open files: their buffered writes, errors and locks.
//! 4. `cache`: the inode table, the kernel's cache, and local copies of immutable files.
//! 5. `metadata`: attributes and lookups, from the cache or the server, the server's notices,
//!    and deferred changes.
//! 6. `data`: operations on open files: open, read, write, sync, close and lock.
//! 7. `namespace`: operations by name or inode: make, remove, rename, list, and set attributes.
//! 8. `notify`: raising inotify events for the changes of other clients.
//! 9. `fuse`: the kernel's requests, translated into those operations, for each server in use.
//! 10. `app`: mounting and unmounting.

mod app;
mod base;
mod cache;
mod data;
mod fuse;
mod handles;
mod metadata;
mod namespace;
mod notify;
mod session;

pub use app::mount::{Mounted, mount, mount_with};
pub use base::options::{Locking, Options, Settings};
pub use fuse::description::{Description, describe};
