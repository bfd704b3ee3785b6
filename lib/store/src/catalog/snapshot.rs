//! The catalog as a checkpoint has it: writing its nodes, and reading them back.

use super::{Node, Pointer, Root};
use crate::{
    BlockNo, Checksum, Damage, NodeId, Page, Result,
    cylinder::Intention,
    volume::{Caching, Thoroughness, Volume},
};
use foldhash::HashMap;
use std::sync::Arc;

/// Nodes encoded between two writes, which bounds the memory that a checkpoint adds.
const NODES_PER_WRITE: usize = 256;

/// The nodes that changed since the last checkpoint, as they were when this one began.
pub struct Snapshot {
    pub root: Root,
    /// Children come before their parents.
    pub(super) nodes: Vec<(NodeId, [BlockNo; 2], Arc<Node>)>,
    /// The copies that these nodes replace.
    pub(super) replaced: Vec<Pointer>,
}

impl Snapshot {
    /// Writes both copies of each node, updates the root, and adds the matching intentions.
    pub fn write(
        &mut self,
        volume: &Volume,
        intentions: &mut Vec<Intention>,
    ) -> Result<HashMap<NodeId, Pointer>> {
        intentions.extend(self.replaced.drain(..).flat_map(Pointer::frees));
        let mut moved = HashMap::default();
        let mut blocks: Vec<(BlockNo, Page)> = Vec::new();
        for (id, places, mut node) in self.nodes.drain(..) {
            if node.level > 0 {
                Arc::make_mut(&mut node).repoint(|child| moved.get(&child).copied());
            }
            let page = node.encode();
            let pointer = Pointer { id, blocks: places, sum: Checksum::of(&page) };
            moved.insert(id, pointer);
            intentions.extend(pointer.claims());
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

/// Reads a node, and rewrites a bad copy from the good one. The caller must keep its blocks from
/// being reused.
pub fn read_node(volume: &Volume, pointer: Pointer, how: Thoroughness) -> Result<Node> {
    let read = |copy: usize| volume.read_one(pointer.blocks[copy], pointer.sum, how);
    let (page, bad) = match read(0) {
        Some(page) if how == Thoroughness::FirstGood || read(1).is_some() => (page, None),
        Some(page) => (page, Some(1)),
        None => (read(1).ok_or(Damage::Node(pointer.blocks))?, Some(0)),
    };
    if let Some(copy) = bad {
        volume.restore(pointer.blocks[copy], &page);
    }
    Node::decode(&page)
}

pub struct Visit<'a> {
    pub pointer: Pointer,
    pub node: Result<&'a Node>,
}

/// Visits the nodes of a checkpointed catalog in key order, parents first, past any damage that
/// `visit` tolerates.
pub fn walk(
    volume: &Volume,
    root: Root,
    how: Thoroughness,
    visit: &mut dyn FnMut(Visit<'_>) -> Result<()>,
) -> Result<()> {
    let mut pending =
        Vec::from_iter(root.pointer.is_written().then_some((root.pointer, root.level)));
    let mut budget = root.nodes;
    while let Some((pointer, level)) = pending.pop() {
        budget = budget.checked_sub(1).ok_or(Damage::Malformed("the catalog has extra nodes"))?;
        match read_node(volume, pointer, how) {
            Ok(node) if node.level == level => {
                visit(Visit { pointer, node: Ok(&node) })?;
                if level > 0 {
                    pending.extend((0..node.len()).rev().map(|i| (node.child(i), level - 1)));
                }
            }
            Ok(_) => visit(Visit { pointer, node: Err(super::tree::MISPLACED.into()) })?,
            Err(error) => visit(Visit { pointer, node: Err(error) })?,
        }
    }
    Ok(())
}
