//! The catalog: a copy-on-write B+tree that maps byte keys to byte values, and holds every record.
//!
//! Changes are made to cached nodes, and reach the disk only at a checkpoint, which writes each
//! changed node to two new blocks. Until then the log makes them durable.
//!
//! - `tree`: the cached nodes, and changing them.
//! - `search`: finding records, and `fingers`, which lets that skip the descent.
//! - `past_scan`: searching for the earlier values of a key.
//! - `alive_scan`: scanning for the records of one instant, and `gaps`, which lets that skip nodes.
//! - `dirty_nodes`: writing the changed nodes at a checkpoint.
//! - `walk`: reading one node, or all of a checkpoint's nodes, straight from the disk.

mod alive_scan;
pub(crate) mod dirty_nodes;
mod fingers;
mod gaps;
pub(crate) mod past_scan;
pub(crate) mod search;
pub(crate) mod tree;
pub(crate) mod walk;
