//! The catalog: a copy-on-write B+tree that holds every record of every object.

mod extent;
pub mod key;
mod node;
mod past;
mod snapshot;
mod tree;

pub use extent::{EXTENT_BLOCKS_MAX, Extent, Holding};
pub use key::Key;
pub use node::{Node, Pointer, RECORD_BYTES_MAX};
pub use past::{Past, Standing, birth_of};
pub use snapshot::{Snapshot, Visit, read_node, walk};
pub use tree::{Root, Tree};
