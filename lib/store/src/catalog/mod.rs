//! The catalog: a copy-on-write B+tree that holds every record of every object.

mod extent;
pub mod key;
mod node;
mod snapshot;
mod tree;

pub use extent::{EXTENT_BLOCKS_MAX, Extent};
pub use key::Key;
pub use node::{Node, Pointer, RECORD_BYTES_MAX};
pub use snapshot::{Snapshot, Visit, read_node, walk};
pub use tree::{Root, Tree};
