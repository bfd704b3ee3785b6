//! TODO

use crate::base::block::{Checksum, Page};
use crate::base::error::Result;
use crate::base::node_pointer::NodePointer;
use crate::base::units::{BlockNo, NodeId};
use crate::device::volume::{Caching, Volume};
use crate::format::cylinder_map::Intention;
use crate::format::node::{Node, Root};
use foldhash::HashMap;
use std::sync::Arc;

/// Nodes encoded between two writes, which bounds the memory that a checkpoint adds.
const NODES_PER_WRITE: usize = 256;

/// The nodes that changed since the last checkpoint, as they were when this one began.
pub(crate) struct DirtyNodes {
    pub root: Root,
    /// Children come before their parents.
    pub(super) nodes: Vec<(NodeId, [BlockNo; 2], Arc<Node>)>,
    /// The copies that these nodes replace.
    pub(super) replaced: Vec<NodePointer>,
}

impl DirtyNodes {
    /// Writes both copies of each node, updates the root, and adds the matching intentions.
    pub(crate) fn write(
        &mut self,
        volume: &Volume,
        intentions: &mut Vec<Intention>,
    ) -> Result<HashMap<NodeId, NodePointer>> {
        intentions.extend(self.replaced.drain(..).flat_map(Intention::free_node));
        let mut moved = HashMap::default();
        let mut blocks: Vec<(BlockNo, Page)> = Vec::new();
        for (id, places, mut node) in self.nodes.drain(..) {
            if node.level > 0 {
                Arc::make_mut(&mut node).repoint(|child| moved.get(&child).copied());
            }
            let page = node.encode();
            let pointer = NodePointer { id, blocks: places, sum: Checksum::of(&page) };
            moved.insert(id, pointer);
            intentions.extend(Intention::allocate_node(pointer));
            blocks.extend(places.map(|place| (place, page.clone())));
            if blocks.len() >= 2 * NODES_PER_WRITE {
                volume.write_scattered(&mut blocks, Caching::Host)?;
                blocks.clear();
            }
        }
        volume.write_scattered(&mut blocks, Caching::Host)?;
        if let Some(&pointer) = moved.get(&self.root.pointer.id) {
            self.root.pointer = pointer;
        }
        Ok(moved)
    }
}
