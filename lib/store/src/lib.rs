//! Granta's store: a graph of files and indices in a checksummed, copy-on-write image.
//!
//! Open a [`Store`], then call the functions of [`object`], [`index`], [`file`] and [`xattr`]
//! inside [`Store::run`]. Each run is atomic, in memory and across a crash.
//!
//! From the bottom up: [`Disk`] and `volume`; `cylinder` and `cache`; `log` and `catalog`; `txn`,
//! `commit` and `checkpoint`; `view` and `objects`; `draft`, `history` and `federation`; `backup` and `upkeep`.
//! `docs/design.md` has the formats and protocols.

mod background;
pub mod backup;
mod block;
mod cache;
mod catalog;
mod checkpoint;
mod commit;
mod cylinder;
mod disk;
pub mod draft;
mod error;
mod federation;
mod geometry;
pub mod history;
mod log;
mod objects;
mod open;
mod recovery;
mod sabotage;
mod space;
mod stall;
pub mod stamp;
mod state;
mod stats;
mod store;
mod superblock;
mod txn;
mod units;
mod upkeep;
mod view;
mod volume;

#[cfg(test)]
mod sim;

pub use background::{Background, Pace};
pub use block::{BLOCK_BYTES, BLOCK_SIZE, Page};
pub use disk::{Access, Disk, FileDisk, HostShare};
pub use error::{Damage, Error, OpenError, Refusal, Result};
pub use federation::{doubt, freeze, portal};
pub use objects::{Hold, account, class, collector, file, grant, index, object, xattr};
pub use open::{create, format, is_blank, is_in_use};
pub use stall::Stall;
pub use stats::{Events, Stats, host::HostSpace};
pub use store::{CACHE_BYTES_MIN, Options, Patience, Store};
pub use txn::Txn;
pub use units::*;
pub use upkeep::{check, compact, grow, mirror, outline, repair, scrub, wipe};
pub use view::{Keeper, View};
pub use volume::Health;

use block::Checksum;
