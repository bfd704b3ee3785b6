//! Writing the catalog's changed nodes at a checkpoint. It needs no lock on the tree, so clients go
//! on working meanwhile.
//!
//! Invariants: children are encoded before their parents, because a parent holds their checksums.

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

/// The nodes that a checkpoint must write, as they were when it began. `Tree::freeze` makes this.
pub(crate) struct DirtyNodes {
    /// The tree's root. Its pointer is up to date only after [`Self::write`].
    pub root: Root,
    /// Each node, with the two blocks that it goes to. Children come before their parents.
    pub(super) nodes: Vec<(NodeId, [BlockNo; 2], Arc<Node>)>,
    /// The old blocks of nodes that have changed or been removed, which this checkpoint frees.
    pub(super) replaced: Vec<NodePointer>,
}

impl DirtyNodes {
    /// Writes both copies of each node, and updates the root. Adds the intentions that allocate the
    /// new blocks and free the old ones. Returns each node's new pointer, for `Tree::thaw`.
    pub(crate) fn write(
        &mut self,
        volume: &Volume,
        intentions: &mut Vec<Intention>,
    ) -> Result<HashMap<NodeId, NodePointer>> {
        intentions.extend(self.replaced.drain(..).flat_map(Intention::free_node));
        let mut moved = HashMap::default();
        // A read tries the first copy, so only that is worth a place in the host's cache.
        let mut copies = [(Vec::new(), Caching::Host), (Vec::new(), Caching::None)];
        let write = |(blocks, caching): &mut (Vec<(BlockNo, Page)>, Caching)| {
            volume.write_scattered(&mut std::mem::take(blocks), *caching)
        };
        for (id, places, mut node) in self.nodes.drain(..) {
            if node.level > 0 {
                Arc::make_mut(&mut node).repoint(|child| moved.get(&child).copied());
            }
            let page = node.encode();
            let pointer = NodePointer { id, blocks: places, sum: Checksum::of(&page) };
            moved.insert(id, pointer);
            intentions.extend(Intention::allocate_node(pointer));
            for (place, (blocks, _)) in places.into_iter().zip(&mut copies) {
                blocks.push((place, page.clone()));
            }
            if moved.len().is_multiple_of(NODES_PER_WRITE) {
                copies.iter_mut().try_for_each(write)?;
            }
        }
        copies.iter_mut().try_for_each(write)?;
        if let Some(&pointer) = moved.get(&self.root.pointer.id) {
            self.root.pointer = pointer;
        }
        Ok(moved)
    }
}
