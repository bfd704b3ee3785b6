//! Cylinder maps: which blocks are taken, and by whom.
//!
//! The maps on disk ([`Atlas`]) always describe the last checkpoint. What has happened since is a
//! list of [`Intention`]s, which the log makes durable and the next checkpoint performs. Blocks are
//! handed out by the [`Pool`], which never waits for the disk.

mod atlas;
mod map;
mod pool;
mod survey;

pub use atlas::Atlas;
pub use map::{Bitmap, Entry, Intention, MapPage, Owner, PageRef};
pub use pool::Pool;
pub use survey::Survey;
