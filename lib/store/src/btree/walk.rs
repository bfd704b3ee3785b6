//! Reading catalog nodes straight from the disk, without the cache: one node, or all the nodes of a
//! checkpoint.

use crate::base::error::{Damage, Result};
use crate::base::node_pointer::NodePointer;
use crate::device::volume::{ReadMode, Volume};
use crate::format::node::{Node, Root};

/// The damage when a node's level is not one less than its parent's.
pub(super) const MISPLACED: Damage = Damage::Malformed("a catalog node is at the wrong level");

/// Reads a node from either of its two blocks, and rewrites a bad copy from the good one. The
/// caller must keep the blocks from being reused meanwhile.
pub(crate) fn read_node(volume: &Volume, pointer: NodePointer, how: ReadMode) -> Result<Node> {
    let read = |copy: usize| volume.read_one(pointer.blocks[copy], pointer.sum, how);
    let (page, bad) = match read(0) {
        Some(page) if how == ReadMode::FirstGood || read(1).is_some() => (page, None),
        Some(page) => (page, Some(1)),
        None => (read(1).ok_or(Damage::Node(pointer.blocks))?, Some(0)),
    };
    if let Some(copy) = bad {
        volume.restore(pointer.blocks[copy], &page);
    }
    Node::decode(&page)
}

/// One node that a [`walk`] has come to.
pub(crate) struct Visit<'a> {
    pub pointer: NodePointer,
    /// The node, or why it could not be read.
    pub node: Result<&'a Node>,
}

/// Visits the nodes of a checkpointed catalog in key order, parents first.
///
/// A damaged node is visited too, as an error. If `visit` returns `Ok` for it, the walk skips its
/// subtree and goes on.
pub(crate) fn walk(
    volume: &Volume,
    root: Root,
    how: ReadMode,
    visit: &mut dyn FnMut(Visit<'_>) -> Result<()>,
) -> Result<()> {
    let mut pending =
        Vec::from_iter(root.pointer.is_written().then_some((root.pointer, root.level)));
    // Damaged pointers could name the same nodes over and over, so stop at the recorded count.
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
            Ok(_) => visit(Visit { pointer, node: Err(MISPLACED.into()) })?,
            Err(error) => visit(Visit { pointer, node: Err(error) })?,
        }
    }
    Ok(())
}
