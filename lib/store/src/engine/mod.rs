//! The engine: holds the store's state in memory, changes it atomically, and makes the changes
//! durable. It deals in records and pages; what they mean is for the layers above.
//!
//! A change passes through three stages. A *step* makes it in memory. A *commit* writes it to the
//! log, which makes it durable. A *checkpoint* writes it into the catalog and the cylinder maps on
//! the disk, after which its part of the log can be reused.
//!
//! What is in memory:
//! - `shared`: the `Engine`, which has all the parts and their locks.
//! - `main_lock`: the lock that steps take.
//! - `state`: the catalog, the cache and the allocator, under the main lock.
//! - `cache`: file data, which it finds by `block_hash`.
//! - `fetch`: reading into the cache what a step found missing.
//! - `bypass`: large reads that go past the cache. `bypassed` remembers the latest.
//! - `pending`: the changes that still wait for a commit or a checkpoint.
//! - `limits`: how many of those there may be.
//! - `events`: counters for statistics.
//!
//! Changing it:
//! - `savepoint`: making a step's changes, and then accepting them or rolling them back.
//! - `undo`: the old values that a rollback puts back.
//!
//! Making it durable:
//! - `placement`: giving blocks to dirty pages.
//! - `batch`: the changes of one commit, and writing them.
//! - `commit`: group commit.
//! - `checkpoint`: the checkpoint.
//! - `replay`: applying the log at a restart.
//!
//! Space:
//! - `space`: how much is free, and how much is held back.
//! - `supply`: moving cylinders into and out of the allocator's pool.

pub(crate) mod batch;
mod block_hash;
pub(crate) mod bypass;
pub(crate) mod bypassed;
pub(crate) mod cache;
pub(crate) mod checkpoint;
pub(crate) mod commit;
pub(crate) mod events;
pub(crate) mod fetch;
pub(crate) mod limits;
pub(crate) mod main_lock;
pub(crate) mod pending;
pub(crate) mod placement;
pub(crate) mod replay;
pub(crate) mod savepoint;
pub(crate) mod shared;
pub(crate) mod space;
pub(crate) mod state;
pub(crate) mod supply;
pub(crate) mod undo;
