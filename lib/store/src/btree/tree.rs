//! The catalog's cached nodes, and searching and changing them.
//!
//! - A method that needs a node which is not cached stalls before it changes anything.
//! - A changed node and all its ancestors are dirty, and stay cached until a checkpoint has written
//!   them. So a change can always be undone without a stall.
//! - A node keeps its id when it moves. Its parent's pointer is updated when the checkpoint ends.

use crate::base::error::{Damage, Refusal, Result};
use crate::base::node_pointer::NodePointer;
use crate::base::units::{BlockNo, NodeId};
use crate::base::would_block::{WaitFor, WouldBlock};
use crate::btree::dirty_nodes::DirtyNodes;
use crate::btree::walk::{MISPLACED, read_node};
use crate::device::volume::{ReadMode, Volume};
use crate::format::key::Key;
use crate::format::node::{CAPACITY, Node, Root};
use foldhash::{HashMap, HashSet, fast::RandomState};
use hashlink::LinkedHashMap;
use smallvec::SmallVec;
use std::{ops::ControlFlow, sync::Arc};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Status {
    Clean,
    Dirty,
    /// Unchanged since the running checkpoint began.
    Writing,
}

struct Cached {
    node: Arc<Node>,
    home: NodePointer,
    status: Status,
    used: bool,
}

/// The branches above a leaf, from the root down, and which child was taken in each.
type BranchPath = SmallVec<[(NodeId, usize); 8]>;

pub(crate) struct Tree {
    root: Root,
    cache: LinkedHashMap<NodeId, Cached, RandomState>,
    dirty: HashSet<NodeId>,
    writing: usize,
    /// The copies of nodes that no longer exist.
    abandoned: Vec<NodePointer>,
    /// Keys whose leaves may be small enough to merge.
    untidy: Vec<Key>,
    /// While set, a missing node is read on the spot, and this many clean nodes are kept.
    source: Option<(Arc<Volume>, usize)>,
    hits: u64,
}

impl Tree {
    pub(crate) fn new(root: Root) -> Self {
        let mut tree = Self {
            root,
            cache: LinkedHashMap::default(),
            dirty: HashSet::default(),
            writing: 0,
            abandoned: Vec::new(),
            untidy: Vec::new(),
            source: None,
            hits: 0,
        };
        if !root.pointer.is_written() {
            tree.set_root(Node::new(0));
        }
        tree
    }

    /// Builds new branches over existing leaves, which are given in order with their first keys.
    pub(crate) fn over_leaves(old: Root, leaves: Vec<(Key, NodePointer)>) -> Self {
        let mut tree = Self::new(Root { next_id: old.next_id, ..Root::default() });
        if leaves.is_empty() {
            return tree;
        }
        tree.discard(tree.root.pointer.id);
        tree.root.nodes = leaves.len() as u64;
        let mut row: Vec<_> =
            leaves.into_iter().map(|(key, leaf)| (key, tree.renamed(leaf))).collect();
        while row.len() > 1 {
            tree.root.level += 1;
            let mut branches: Vec<(Key, Node)> = Vec::new();
            for (key, pointer) in row {
                match branches.last_mut() {
                    Some((_, node)) if node.size() < CAPACITY / 2 => {
                        node.insert(node.len(), &key, &pointer.to_bytes());
                    }
                    _ => branches.push((key, Self::branch(tree.root.level, pointer))),
                }
            }
            row = branches.into_iter().map(|(key, node)| (key, tree.add(node))).collect();
        }
        tree.root.pointer = row[0].1;
        tree
    }

    fn renamed(&mut self, pointer: NodePointer) -> NodePointer {
        self.root.next_id.0 += 1;
        NodePointer { id: self.root.next_id, ..pointer }
    }

    fn branch(level: u8, first: NodePointer) -> Node {
        let mut node = Node::new(level);
        node.insert(0, &[], &first.to_bytes());
        node
    }

    pub(crate) fn nodes(&self) -> u64 {
        self.root.nodes
    }

    /// How many searches have found their leaf.
    pub(crate) fn hits(&self) -> u64 {
        self.hits
    }

    /// With `Some((volume, keep))`, a missing node is read on the spot instead of making the caller
    /// wait, and only `keep` clean nodes stay cached. `None` ends that.
    pub(crate) fn read_in_place(&mut self, source: Option<(Arc<Volume>, usize)>) {
        self.source = source;
    }

    pub(crate) fn depth(&self) -> u64 {
        u64::from(self.root.level) + 1
    }

    pub(crate) fn dirty_nodes(&self) -> usize {
        self.dirty.len()
    }

    pub(crate) fn cached_nodes(&self) -> usize {
        // The running checkpoint may hold a second copy of each node that it writes.
        self.cache.len() + self.writing.min(self.dirty.len())
    }

    fn clean_nodes(&self) -> usize {
        self.cache.len().saturating_sub(self.dirty.len() + self.writing)
    }

    pub(crate) fn install(&mut self, home: NodePointer, node: Node) {
        if !self.cache.contains_key(&home.id) {
            let cached = Cached { node: Arc::new(node), home, status: Status::Clean, used: true };
            self.cache.insert(home.id, cached);
        }
    }

    /// Drops one clean node that has not been used lately, if there is any.
    pub(crate) fn evict(&mut self) -> bool {
        for _ in 0..if self.clean_nodes() > 0 { 2 * self.cache.len() } else { 0 } {
            let Some((id, mut cached)) = self.cache.pop_front() else { break };
            if !std::mem::take(&mut cached.used) && cached.status == Status::Clean {
                return true;
            }
            self.cache.insert(id, cached);
        }
        false
    }

    /// Finds the leaf that covers `key`.
    fn descend(&mut self, key: &[u8], path: &mut BranchPath) -> Result<NodeId> {
        if let Some((_, keep)) = self.source {
            while self.clean_nodes() > keep && self.evict() {}
        }
        let (mut id, mut level) = (self.root.pointer.id, self.root.level);
        loop {
            let Some(cached) = self.cache.get_mut(&id) else {
                let parent = path.last().map(|&(parent, index)| self.node(parent).child(index));
                self.fetch(parent.unwrap_or(self.root.pointer))?;
                continue;
            };
            cached.used = true;
            if cached.node.level != level {
                return Err(MISPLACED.into());
            }
            if level == 0 {
                self.hits += 1;
                return Ok(id);
            }
            let index = cached.node.route(key);
            path.push((id, index));
            (id, level) = (cached.node.child_id(index), level - 1);
        }
    }

    fn fetch(&mut self, pointer: NodePointer) -> Result<()> {
        if pointer.id > self.root.next_id {
            return Err(Damage::Malformed("a catalog node has an id that was never given").into());
        }
        let Some((volume, _)) = &self.source else {
            return Err(WouldBlock::new(WaitFor::Node(pointer)).into());
        };
        let node = read_node(volume, pointer, ReadMode::FirstGood)?;
        self.install(pointer, node);
        Ok(())
    }

    fn node(&self, id: NodeId) -> &Node {
        &self.cache[&id].node
    }

    fn node_mut(&mut self, id: NodeId) -> &mut Node {
        let cached = self.cache.get_mut(&id).expect("the nodes on a path are cached");
        if cached.status != Status::Dirty {
            cached.status = Status::Dirty;
            self.dirty.insert(id);
        }
        Arc::make_mut(&mut cached.node)
    }

    /// Opens a leaf for change. The ancestors of a dirty node are dirty already.
    fn leaf_mut(&mut self, leaf: NodeId, path: &BranchPath) -> &mut Node {
        if !self.dirty.contains(&leaf) {
            for &(id, _) in path {
                self.node_mut(id);
            }
        }
        self.node_mut(leaf)
    }

    pub(crate) fn get(&mut self, key: &[u8]) -> Result<Option<&[u8]>> {
        let leaf = self.descend(key, &mut BranchPath::new())?;
        let node = self.node(leaf);
        Ok(node.search(key).ok().map(|index| node.record(index).1))
    }

    /// Visits, in order, the records from `from` on whose keys begin with its first `shared` bytes.
    pub(crate) fn scan(
        &mut self,
        from: &[u8],
        shared: usize,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let prefix = &from[..shared];
        let mut next = Key::from(from);
        loop {
            let mut path = BranchPath::new();
            let leaf = self.descend(&next, &mut path)?;
            let node = self.node(leaf);
            for index in node.search(&next).unwrap_or_else(|after| after)..node.len() {
                let (key, value) = node.record(index);
                if !key.starts_with(prefix) || visit(key, value)?.is_break() {
                    return Ok(());
                }
            }
            let mut above = path.iter().rev().map(|&(id, index)| (self.node(id), index + 1));
            match above.find(|(node, index)| *index < node.len()) {
                Some((node, index)) if node.record(index).0.starts_with(prefix) => {
                    next = node.record(index).0.into();
                }
                _ => return Ok(()),
            }
        }
    }

    /// Sets a record, or removes it if `value` is `None`. Shows `replaced` the old value, if any.
    pub(crate) fn set(
        &mut self,
        key: &[u8],
        value: Option<&[u8]>,
        replaced: impl FnOnce(&[u8]),
    ) -> Result<()> {
        let mut path = BranchPath::new();
        let leaf = self.descend(key, &mut path)?;
        let node = self.leaf_mut(leaf, &path);
        let mut sequential = false;
        let place = node.search(key);
        if let Ok(index) = place {
            replaced(node.record(index).1);
        }
        match (place, value) {
            (Ok(index), Some(value)) => node.set_value(index, value),
            (Err(index), Some(value)) => sequential = node.insert(index, key, value),
            (Ok(index), None) => node.remove(index),
            (Err(_), None) => {}
        }
        if node.size() > CAPACITY {
            self.split(leaf, path, sequential);
        } else if value.is_none() && node.size() < CAPACITY / 4 {
            self.untidy.push(key.into());
        }
        Ok(())
    }

    fn split(&mut self, mut id: NodeId, mut path: BranchPath, mut sequential: bool) {
        while self.node(id).size() > CAPACITY {
            let mut upper = self.node_mut(id).split(sequential);
            let separator = Key::from(upper.record(0).0);
            let level = upper.level;
            if level > 0 {
                upper.set_first_key(&[]);
            }
            let upper = self.add(upper).to_bytes();
            let (parent, index) = path
                .pop()
                .unwrap_or_else(|| (self.set_root(Self::branch(level + 1, self.root.pointer)), 0));
            sequential = self.node_mut(parent).insert(index + 1, &separator, &upper);
            id = parent;
        }
    }

    fn add(&mut self, node: Node) -> NodePointer {
        let home = self.renamed(NodePointer::default());
        self.root.nodes += 1;
        let cached = Cached { node: Arc::new(node), home, status: Status::Dirty, used: true };
        self.cache.insert(home.id, cached);
        self.dirty.insert(home.id);
        home
    }

    fn set_root(&mut self, node: Node) -> NodeId {
        self.root.level = node.level;
        self.root.pointer = self.add(node);
        self.root.pointer.id
    }

    fn discard(&mut self, id: NodeId) -> Arc<Node> {
        let cached = self.cache.remove(&id).expect("only cached nodes are discarded");
        self.dirty.remove(&id);
        self.root.nodes = self.root.nodes.saturating_sub(1);
        self.abandoned.extend(cached.home.is_written().then_some(cached.home));
        cached.node
    }

    /// Removes the nodes that deletions have emptied, and merges small ones with cached neighbours.
    /// This waits until no change can be undone, since it may route a key to an uncached node.
    pub(crate) fn tidy(&mut self) {
        while let Some(key) = self.untidy.pop() {
            let mut path = BranchPath::new();
            let Ok(mut id) = self.descend(&key, &mut path) else { continue };
            while self.dirty.contains(&id)
                && let Some((parent, index)) = path.pop()
                && self.shrink(parent, index)
            {
                id = parent;
            }
            self.lower_root();
        }
    }

    /// Removes or merges one dirty child of a branch, and says whether it did.
    fn shrink(&mut self, parent: NodeId, index: usize) -> bool {
        let branch = self.node(parent);
        let child = self.node(branch.child_id(index));
        if child.is_empty() {
            self.discard(branch.child_id(index));
            let branch = self.node_mut(parent);
            branch.remove(index);
            if index == 0 && !branch.is_empty() {
                branch.set_first_key(&[]);
            }
            return true;
        }
        let fits = |upper: usize| {
            let size = |index| {
                let cached = self.cache.get(&branch.child_id(index));
                cached.filter(|c| c.node.level == child.level).map_or(CAPACITY, |c| c.node.size())
            };
            (1..branch.len()).contains(&upper)
                && branch.child_id(upper - 1) != branch.child_id(upper)
                && size(upper - 1) + size(upper) + branch.record(upper).0.len() < CAPACITY * 3 / 4
        };
        let Some(upper) = [index, index + 1].into_iter().find(|&upper| fits(upper)) else {
            return false;
        };
        let (lower, separator) = (branch.child_id(upper - 1), Key::from(branch.record(upper).0));
        let mut moved = self.discard(branch.child_id(upper));
        if moved.level > 0 {
            Arc::make_mut(&mut moved).set_first_key(&separator);
        }
        self.node_mut(lower).append(&moved);
        self.node_mut(parent).remove(upper);
        true
    }

    fn lower_root(&mut self) {
        while self.root.level > 0
            && self.cache.get(&self.root.pointer.id).is_some_and(|root| root.node.len() <= 1)
        {
            let old = self.discard(self.root.pointer.id);
            if old.is_empty() {
                self.set_root(Node::new(0));
            } else {
                (self.root.pointer, self.root.level) = (old.child(0), self.root.level - 1);
            }
        }
    }

    /// Begins a checkpoint: gives every dirty node two new blocks.
    pub(crate) fn freeze(
        &mut self,
        mut allocate: impl FnMut() -> Option<[BlockNo; 2]>,
    ) -> Result<DirtyNodes> {
        debug_assert_eq!(self.writing, 0, "two checkpoints overlap");
        let mut ids: Vec<_> = self.dirty.iter().map(|&id| (self.node(id).level, id)).collect();
        ids.sort_unstable();
        // Blocks are handed out downwards. Reversed, neighbouring leaves ascend on the disk.
        let mut places: Vec<_> =
            ids.iter().map(|_| allocate()).collect::<Option<_>>().ok_or(Refusal::NoSpace)?;
        let replaced = std::mem::take(&mut self.abandoned);
        let mut snapshot = DirtyNodes { root: self.root, nodes: Vec::new(), replaced };
        for ((_, id), places) in ids.into_iter().zip(places.drain(..).rev()) {
            let cached = self.cache.get_mut(&id).expect("dirty nodes are cached");
            let old = std::mem::replace(&mut cached.home, NodePointer::unwritten(id));
            cached.status = Status::Writing;
            snapshot.replaced.extend(old.is_written().then_some(old));
            snapshot.nodes.push((id, places, cached.node.clone()));
        }
        self.writing = snapshot.nodes.len();
        self.dirty.clear();
        Ok(snapshot)
    }

    /// Ends a checkpoint: tells the nodes that it wrote, and their parents, where they now are.
    pub(crate) fn thaw(&mut self, moved: &HashMap<NodeId, NodePointer>) {
        let newer = self.dirty.iter().filter(|id| !moved.contains_key(id));
        for id in moved.keys().chain(newer) {
            // A clean one has been discarded, and then installed by a reader that had missed it earlier.
            let Some(cached) = self.cache.get_mut(id).filter(|c| c.status != Status::Clean) else {
                self.abandoned.extend(moved.get(id));
                continue;
            };
            cached.home = moved.get(id).copied().unwrap_or(cached.home);
            if cached.status == Status::Writing {
                cached.status = Status::Clean;
            }
            if cached.node.level > 0 {
                Arc::make_mut(&mut cached.node).repoint(|child| moved.get(&child).copied());
            }
        }
        self.root.pointer = moved.get(&self.root.pointer.id).copied().unwrap_or(self.root.pointer);
        self.writing = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::block::Checksum;

    /// Begins a checkpoint, and says where it puts the nodes and which copies it frees.
    fn freeze(tree: &mut Tree, next: &mut u64) -> (HashMap<NodeId, NodePointer>, Vec<NodePointer>) {
        let allocate = || {
            *next += 2;
            Some([BlockNo(*next), BlockNo(*next + 1)])
        };
        let DirtyNodes { nodes, replaced, .. } = tree.freeze(allocate).unwrap();
        let sum = Checksum::default();
        (
            nodes.iter().map(|&(id, blocks, _)| (id, NodePointer { id, blocks, sum })).collect(),
            replaced,
        )
    }

    #[test]
    fn a_node_removed_during_a_checkpoint_is_freed_though_a_late_reader_brings_it_back() {
        let (mut tree, mut next) = (Tree::new(Root::default()), 0);
        let set_all = |tree: &mut Tree, value: Option<&[u8]>| {
            (0..30_u8).for_each(|key| tree.set(&[key], value, |_| ()).unwrap());
            tree.tidy();
        };
        set_all(&mut tree, Some(&[1; 500]));
        let (first, _) = freeze(&mut tree, &mut next);
        tree.thaw(&first);
        let read: Vec<_> = first.values().map(|&home| (home, tree.node(home.id).clone())).collect();

        set_all(&mut tree, Some(&[2; 500]));
        let (second, _) = freeze(&mut tree, &mut next);
        set_all(&mut tree, None);
        assert!(tree.nodes() == 1 && second.len() > 2);
        read.into_iter().for_each(|(home, node)| tree.install(home, node));
        tree.thaw(&second);

        let (_, mut freed) = freeze(&mut tree, &mut next);
        let mut written: Vec<_> = second.into_values().collect();
        freed.sort_by_key(|pointer| pointer.id);
        written.sort_by_key(|pointer| pointer.id);
        assert_eq!(freed, written);
    }
}
