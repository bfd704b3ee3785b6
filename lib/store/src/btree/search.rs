//! Searching the catalog. Many threads can search one tree at a time.

use crate::base::error::Result;
use crate::base::maybe_mut::MaybeMut;
use crate::base::node_pointer::NodePointer;
use crate::btree::tree::{BranchPath, Tree};
use crate::btree::walk::MISPLACED;
use crate::format::key::Key;
use crate::format::node::Node;
use std::{ops::ControlFlow, sync::Arc};

/// A tree that is being searched. A search that needs a node which is not cached fails with
/// `WouldBlock`, unless it has the tree to itself and [`Tree::read_in_place`] is on.
pub(crate) struct Search<'a>(pub(super) MaybeMut<'a, Tree>);

impl Tree {
    pub(crate) fn search(&mut self) -> Search<'_> {
        Search(MaybeMut::Exclusive(self))
    }

    pub(crate) fn search_shared(&self) -> Search<'_> {
        Search(MaybeMut::shared(self))
    }
}

impl<'a> Search<'a> {
    /// Reads the nodes that lead to `key`, if the search is to do that itself.
    fn prepare(&mut self, key: &[u8]) -> Result<()> {
        if let MaybeMut::Exclusive(tree) = &mut self.0 { tree.read_path(key) } else { Ok(()) }
    }

    /// The node that `pointer` leads to, which must be at `level`.
    pub(super) fn load(&mut self, pointer: NodePointer, level: u8) -> Result<Arc<Node>> {
        if let MaybeMut::Exclusive(tree) = &mut self.0 {
            tree.read_node(pointer)?;
        }
        self.0.visit(pointer, level).cloned()
    }

    /// The leaf that covers `key`.
    pub(super) fn leaf_for(&mut self, key: &[u8]) -> Result<&Node> {
        self.prepare(key)?;
        Ok(self.0.locate(key, &mut BranchPath::new())?.1)
    }

    /// The value of the record with this key, if there is one.
    pub(crate) fn get(mut self, key: &[u8]) -> Result<Option<&'a [u8]>> {
        self.prepare(key)?;
        self.0.into_ref().value(key)
    }

    /// Visits records in key order, from the key `from` on, for as long as their keys start with
    /// the first `shared` bytes of `from`. `visit` can stop it earlier.
    ///
    /// It can fail with `WouldBlock` after it has visited some records.
    pub(crate) fn scan(
        &mut self,
        from: &[u8],
        shared: usize,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let prefix = &from[..shared];
        let mut next = Key::from(from);
        loop {
            self.prepare(&next)?;
            let mut path = BranchPath::new();
            let (_, node) = self.0.locate(&next, &mut path)?;
            for index in node.search(&next).unwrap_or_else(|after| after)..node.len() {
                let (key, value) = node.record(index);
                if !key.starts_with(prefix) || visit(key, value)?.is_break() {
                    return Ok(());
                }
            }
            // Leaves are not linked. The next one starts at the next key of the lowest branch that
            // has one.
            let mut above = path.iter().rev().map(|&(id, index)| (self.0.node(id), index + 1));
            match above.find(|(node, index)| *index < node.len()) {
                // Splitting a damaged leaf can put a branch's keys out of order.
                Some((node, index)) if node.record(index).0 <= &*next => {
                    return Err(MISPLACED.into());
                }
                Some((node, index)) if node.record(index).0.starts_with(prefix) => {
                    next = node.record(index).0.into();
                }
                _ => return Ok(()),
            }
        }
    }
}
