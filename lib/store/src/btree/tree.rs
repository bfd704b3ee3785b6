//! The catalog's cached nodes, and finding and changing them.
//!
//! Invariants:
//! - A method that needs a node which is not cached fails with [`WouldBlock`] before it changes
//!   anything.
//! - A changed node and all its ancestors are dirty, and stay cached until a checkpoint has written
//!   them. So a change can always be undone without reading the disk.
//! - A node keeps its id when it is written to new blocks, and the cache finds nodes by id. So the
//!   blocks in a parent's pointer need updating only when the checkpoint ends.
//! - Checkpoints do not overlap: each [`Tree::begin_checkpoint`] is followed by [`Tree::end_checkpoint`] before the
//!   next.

use crate::base::counter::Counter;
use crate::base::error::{Damage, Error, Refusal, Result};
use crate::base::node_pointer::NodePointer;
use crate::base::per_thread::PerThread;
use crate::base::units::{BlockNo, NodeId};
use crate::base::would_block::{WaitFor, WouldBlock};
use crate::btree::dirty_nodes::DirtyNodes;
use crate::btree::fingers::Fingers;
use crate::btree::gaps::Gaps;
use crate::btree::walk::{MISPLACED, read_node};
use crate::device::volume::{ReadMode, Volume};
use crate::format::key::Key;
use crate::format::node::{CAPACITY, Node, Root};
use foldhash::{HashMap, HashSet, fast::RandomState};
use hashlink::LinkedHashMap;
use parking_lot::Mutex;
use smallvec::SmallVec;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// How a cached node relates to the disk.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Status {
    /// The disk has the same contents, so the node may be evicted.
    Clean,
    /// Changed since the last checkpoint began.
    Dirty,
    /// The running checkpoint is writing it, and it has not changed since that began.
    Writing,
}

struct Cached {
    /// Shared with a checkpoint that is writing it. A change then copies it first.
    node: Arc<Node>,
    /// Where the node was last written. It is "unwritten" for a new node, and while a checkpoint is
    /// writing the node.
    pointer: NodePointer,
    status: Status,
    /// Set by each search, and cleared by eviction, which passes over the node once if it is set.
    used: AtomicBool,
}

impl Cached {
    fn new(node: Node, pointer: NodePointer, status: Status) -> Self {
        Self { node: Arc::new(node), pointer, status, used: true.into() }
    }

    /// Marks the node as used. It writes only if it must, since other threads read the same memory.
    fn touch(&self) -> &Arc<Node> {
        if !self.used.load(Relaxed) {
            self.used.store(true, Relaxed);
        }
        &self.node
    }
}

/// The branches above a leaf, from the root down, and which child was taken in each.
pub(super) type BranchPath = SmallVec<[(NodeId, usize); 8]>;

/// The catalog as it is now: the last checkpoint's nodes, with all changes since made in the cache.
pub(crate) struct Tree {
    root: Root,
    /// In the order that eviction considers them.
    cache: LinkedHashMap<NodeId, Cached, RandomState>,
    dirty: HashSet<NodeId>,
    /// How many nodes the running checkpoint is writing, or 0 if none is running.
    writing: usize,
    /// The blocks of nodes that have been removed from the tree, which the next checkpoint frees.
    abandoned: Vec<NodePointer>,
    /// Deleted keys whose leaves may now be small enough to merge. [`Self::tidy`] looks at them.
    merge_candidates: Vec<Key>,
    /// See [`Self::read_in_place`].
    source: Option<(Arc<Volume>, usize)>,
    fingers: Fingers,
    hits: PerThread<Counter>,
    pub(super) gaps: Mutex<Gaps>,
}

impl Tree {
    /// The tree of a checkpoint, with nothing cached. If `root` was never written, the tree is
    /// empty.
    pub(crate) fn new(root: Root) -> Self {
        let mut tree = Self {
            root,
            cache: LinkedHashMap::default(),
            dirty: HashSet::default(),
            writing: 0,
            abandoned: Vec::new(),
            merge_candidates: Vec::new(),
            source: None,
            fingers: Fingers::default(),
            hits: PerThread::default(),
            gaps: Mutex::default(),
        };
        if !root.pointer.is_written() {
            tree.set_root(Node::new(0));
        }
        tree
    }

    /// For a repair: builds new branches over existing leaves, which are given in order with their
    /// first keys.
    pub(crate) fn over_leaves(old: Root, leaves: Vec<(Key, NodePointer)>) -> Self {
        let mut tree = Self::new(Root { last_id: old.last_id, ..Root::default() });
        if leaves.is_empty() {
            return tree;
        }
        tree.discard(tree.root.pointer.id);
        tree.root.nodes = leaves.len() as u64;
        let mut row: Vec<_> =
            leaves.into_iter().map(|(key, leaf)| (key, tree.with_new_id(leaf))).collect();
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

    /// The same pointer with a new node id.
    fn with_new_id(&mut self, pointer: NodePointer) -> NodePointer {
        self.root.last_id.0 += 1;
        NodePointer { id: self.root.last_id, ..pointer }
    }

    /// A new branch with one child.
    fn branch(level: u8, first: NodePointer) -> Node {
        let mut node = Node::new(level);
        node.insert(0, &[], &first.to_bytes());
        node
    }

    /// How many nodes the tree has, cached or not.
    pub(crate) fn nodes(&self) -> u64 {
        self.root.nodes
    }

    /// How many searches have found their leaf.
    pub(crate) fn hits(&self) -> u64 {
        self.hits.sum()
    }

    /// With `Some((volume, keep))`, a missing node is read on the spot instead of making the caller
    /// wait, and only `keep` clean nodes stay cached. `None` ends that.
    pub(crate) fn read_in_place(&mut self, source: Option<(Arc<Volume>, usize)>) {
        self.source = source;
    }

    /// How many nodes there are on a path from the root to a leaf.
    pub(crate) fn depth(&self) -> u64 {
        u64::from(self.root.level) + 1
    }

    pub(crate) fn dirty_nodes(&self) -> usize {
        self.dirty.len()
    }

    /// About how many nodes take memory.
    pub(crate) fn cached_nodes(&self) -> usize {
        // The running checkpoint may hold a second copy of each node that it writes.
        self.cache.len() + self.writing.min(self.dirty.len())
    }

    /// A lower bound on how many nodes can be evicted.
    fn clean_nodes(&self) -> usize {
        self.cache.len().saturating_sub(self.dirty.len() + self.writing)
    }

    /// Caches a node that has been read from `pointer`. If the node is cached already, that version
    /// stays, because it may be newer.
    pub(crate) fn install(&mut self, pointer: NodePointer, node: Node) {
        if !self.cache.contains_key(&pointer.id) {
            self.cache.insert(pointer.id, Cached::new(node, pointer, Status::Clean));
        }
    }

    /// Drops one clean node that has not been used lately, by the clock algorithm. Returns false if
    /// there is none to drop.
    pub(crate) fn evict(&mut self) -> bool {
        for _ in 0..if self.clean_nodes() > 0 { 2 * self.cache.len() } else { 0 } {
            let Some((id, mut cached)) = self.cache.pop_front() else { break };
            if !std::mem::take(cached.used.get_mut()) && cached.status == Status::Clean {
                return true;
            }
            self.cache.insert(id, cached);
        }
        false
    }

    fn evict_if_reading_in_place(&mut self) {
        if let Some((_, keep)) = self.source {
            while self.clean_nodes() > keep && self.evict() {}
        }
    }

    /// The root, and its level.
    pub(super) fn root(&self) -> (NodePointer, u8) {
        (self.root.pointer, self.root.level)
    }

    /// The cached node that `pointer` leads to, which must be at `level`.
    pub(super) fn visit(&self, pointer: NodePointer, level: u8) -> Result<&Arc<Node>> {
        let node = self.cache.get(&pointer.id).ok_or_else(|| self.missing(pointer))?.touch();
        self.hits.own().add((level == 0).into());
        if node.level == level { Ok(node) } else { Err(MISPLACED.into()) }
    }

    /// Finds the leaf that covers `key`, and records the branches above it in `path`.
    fn descend(&self, key: &[u8], path: &mut BranchPath) -> Result<(NodeId, &Node)> {
        let (mut id, mut level) = (self.root.pointer.id, self.root.level);
        loop {
            let Some(node) = self.cache.get(&id).map(Cached::touch) else {
                let parent = path.last().map(|&(parent, index)| self.node(parent).child(index));
                return Err(self.missing(parent.unwrap_or(self.root.pointer)));
            };
            if node.level != level {
                return Err(MISPLACED.into());
            }
            if level == 0 {
                self.hits.own().add(1);
                return Ok((id, node));
            }
            let index = node.route(key);
            path.push((id, index));
            (id, level) = (node.child_id(index), level - 1);
        }
    }

    /// Like [`Self::descend`], but only for reading: `path` may get just the lowest branch, which
    /// then has a later child too.
    pub(super) fn locate(&self, key: &[u8], path: &mut BranchPath) -> Result<(NodeId, &Node)> {
        let finger = self.fingers.branch(key);
        if let Some(last) = finger.get()
            && let Some(leaf) = self.leaf_at(last, key)
        {
            self.hits.own().add(1);
            path.push(last);
            return Ok(leaf);
        }
        let leaf = self.descend(key, path)?;
        path.last().iter().for_each(|&&last| finger.set(last));
        Ok(leaf)
    }

    /// The size of the leaf that covers `key`.
    pub(crate) fn leaf_bytes(&self, key: &[u8]) -> Result<usize> {
        Ok(self.locate(key, &mut BranchPath::new())?.1.size())
    }

    /// The child of a branch, if it is a cached leaf and the branch shows that it covers `key`.
    fn leaf_at(&self, (branch, index): (NodeId, usize), key: &[u8]) -> Option<(NodeId, &Node)> {
        let branch = self.cache.get(&branch).filter(|Cached { node, .. }| {
            (1..node.len().saturating_sub(1)).contains(&index)
                && (node.record(index).0..node.record(index + 1).0).contains(&key)
        })?;
        let id = branch.touch().child_id(index);
        let leaf = self.cache.get(&id)?;
        (leaf.node.level == 0).then(|| (id, &**leaf.touch()))
    }

    /// The value of the record with this key, if there is one.
    pub(super) fn value(&self, key: &[u8]) -> Result<Option<&[u8]>> {
        if let Some((_, leaf, index)) = self.found_before(key) {
            self.hits.own().add(1);
            return Ok(Some(leaf.touch().record(index).1));
        }
        let (id, leaf) = self.locate(key, &mut BranchPath::new())?;
        let Ok(index) = leaf.search(key) else { return Ok(None) };
        self.fingers.record(key).set((id, index));
        Ok(Some(leaf.record(index).1))
    }

    /// The leaf and the index of a record, if it is still where this thread last found it.
    fn found_before(&self, key: &[u8]) -> Option<(NodeId, &Cached, usize)> {
        let (id, index) = self.fingers.record(key).get()?;
        let leaf = self.cache.get(&id)?;
        let Cached { node, .. } = leaf;
        (node.level == 0 && index < node.len() && node.record(index).0 == key)
            .then_some((id, leaf, index))
    }

    /// The error of a search that needs a node which is not cached.
    fn missing(&self, pointer: NodePointer) -> Error {
        if pointer.id > self.root.last_id {
            return Damage::Malformed("a catalog node has an id that was never given").into();
        }
        WouldBlock::new(WaitFor::Node(pointer)).into()
    }

    /// If [`Self::read_in_place`] is on, caches the nodes that lead to `key`.
    pub(super) fn read_path(&mut self, key: &[u8]) -> Result<()> {
        self.read_missing(|tree| tree.descend(key, &mut BranchPath::new()).map(drop))
    }

    /// If [`Self::read_in_place`] is on, caches one node.
    pub(super) fn read_node(&mut self, pointer: NodePointer) -> Result<()> {
        self.read_missing(|tree| match tree.cache.contains_key(&pointer.id) {
            true => Ok(()),
            false => Err(tree.missing(pointer)),
        })
    }

    /// If [`Self::read_in_place`] is on, reads each node that `search` lacks.
    fn read_missing(&mut self, search: impl Fn(&Self) -> Result<()>) -> Result<()> {
        self.evict_if_reading_in_place();
        while let Some((volume, _)) = &self.source
            && let Err(Error::Stalled(blocked)) = search(self)
            && let WaitFor::Node(pointer) = blocked.need
        {
            let node = read_node(volume, pointer, ReadMode::FirstGood)?;
            self.install(pointer, node);
        }
        Ok(())
    }

    pub(super) fn node(&self, id: NodeId) -> &Node {
        &self.cache[&id].node
    }

    /// Marks a cached node as dirty, and returns it for changing. The caller sees to its ancestors.
    fn node_mut(&mut self, id: NodeId) -> &mut Node {
        let cached = self.cache.get_mut(&id).expect("the nodes on a path are cached");
        if cached.status != Status::Dirty {
            cached.status = Status::Dirty;
            self.dirty.insert(id);
        }
        Arc::make_mut(&mut cached.node)
    }

    /// Marks a leaf and its ancestors as dirty, and returns the leaf for changing. If the leaf is
    /// dirty already, so are they.
    fn leaf_mut(&mut self, leaf: NodeId, path: &BranchPath) -> &mut Node {
        if !self.dirty.contains(&leaf) {
            for &(id, _) in path {
                self.node_mut(id);
            }
        }
        self.node_mut(leaf)
    }

    /// Sets a record, or removes it if `value` is `None`. Calls `replaced` with the old value, if
    /// there was one.
    pub(crate) fn set(
        &mut self,
        key: &[u8],
        value: Option<&[u8]>,
        replaced: impl FnOnce(&[u8]),
    ) -> Result<()> {
        // The branches are not needed if they are dirty already, and nothing in them will change.
        if let Some((value, (id, leaf, index))) = value.zip(self.found_before(key))
            && leaf.status == Status::Dirty
            && leaf.node.size() - leaf.node.record(index).1.len() + value.len() <= CAPACITY
            && self.gaps.get_mut().is_empty()
        {
            let node = self.node_mut(id);
            replaced(node.record(index).1);
            node.set_value(index, value);
            return Ok(());
        }
        let mut path = BranchPath::new();
        self.read_path(key)?;
        let (leaf, _) = self.descend(key, &mut path)?;
        self.gaps.get_mut().forget(path.iter().map(|&(id, _)| id).chain([leaf]));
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
            self.merge_candidates.push(key.into());
        }
        Ok(())
    }

    /// Splits an overfull node, and then each ancestor that becomes overfull in turn.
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

    /// Caches a new, dirty node. The caller links it into the tree.
    fn add(&mut self, node: Node) -> NodePointer {
        let pointer = self.with_new_id(NodePointer::default());
        self.root.nodes += 1;
        self.cache.insert(pointer.id, Cached::new(node, pointer, Status::Dirty));
        self.dirty.insert(pointer.id);
        pointer
    }

    /// Makes a new node the root.
    fn set_root(&mut self, node: Node) -> NodeId {
        self.root.level = node.level;
        self.root.pointer = self.add(node);
        self.root.pointer.id
    }

    /// Forgets a node that the caller is unlinking from the tree. The next checkpoint frees its
    /// blocks.
    fn discard(&mut self, id: NodeId) -> Arc<Node> {
        let cached = self.cache.remove(&id).expect("only cached nodes are discarded");
        self.fingers.forget(cached.node.level);
        self.dirty.remove(&id);
        self.gaps.get_mut().forget([id]);
        self.root.nodes = self.root.nodes.saturating_sub(1);
        self.abandoned.extend(cached.pointer.is_written().then_some(cached.pointer));
        cached.node
    }

    /// Removes the nodes that deletions have emptied, and merges small ones with cached neighbours.
    ///
    /// Call it only when no change can be undone any more. Removing a leaf hands its keys to a
    /// neighbour that may not be cached, and an undo must not need the disk.
    pub(crate) fn tidy(&mut self) {
        while let Some(key) = self.merge_candidates.pop() {
            let mut path = BranchPath::new();
            let found = self.read_path(&key).and_then(|()| self.descend(&key, &mut path));
            let Ok((mut id, _)) = found else { continue };
            while self.dirty.contains(&id)
                && let Some((parent, index)) = path.pop()
                && self.shrink(parent, index)
            {
                id = parent;
            }
            self.lower_root();
        }
    }

    /// Removes a dirty child of a branch if it is empty, or merges it with a cached neighbour if
    /// together they fill less than 3/4 of a node. Returns whether it did either.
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
        self.gaps.get_mut().forget([lower]);
        self.node_mut(lower).append(&moved);
        self.node_mut(parent).remove(upper);
        true
    }

    /// Fills the leaf that covers `key` with records from the next leaf of the same branch. Returns
    /// the key at which to go on, or `None` at the end of the tree. As with [`Self::tidy`], no change
    /// may be waiting to be undone.
    pub(crate) fn pack(&mut self, key: &[u8]) -> Result<Option<Key>> {
        let mut path = BranchPath::new();
        let (lower, _) = self.descend(key, &mut path)?;
        let bound = path.iter().rev().find(|&&(id, index)| index + 1 < self.node(id).len());
        let Some(&(parent, index)) = bound else { return Ok(None) };
        let next = Key::from(self.node(parent).record(index + 1).0);
        if *next <= *key {
            return Err(MISPLACED.into());
        } else if path.last() != Some(&(parent, index)) {
            return Ok(Some(next));
        }
        let pointer = self.node(parent).child(index + 1);
        self.visit(pointer, 0)?;
        let Some((filled, rest)) = self.node(lower).filled_from(self.node(pointer.id)) else {
            return Ok(Some(next));
        };
        self.gaps.get_mut().forget(path.iter().map(|&(id, _)| id).chain([lower, pointer.id]));
        *self.leaf_mut(lower, &path) = filled;
        self.node_mut(parent).remove(index + 1);
        if rest.is_empty() {
            self.discard(pointer.id);
            return Ok(Some(key.into()));
        }
        let separator = Key::from(rest.record(0).0);
        *self.node_mut(pointer.id) = rest;
        self.node_mut(parent).insert(index + 1, &separator, &pointer.to_bytes());
        path.pop();
        self.split(parent, path, false);
        Ok(Some(separator))
    }

    /// Makes the tree shallower for as long as its root is a branch with at most one child.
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

    /// Begins a checkpoint: gives every dirty node two new blocks, and returns the nodes as they
    /// are now. The tree can go on changing while they are written.
    pub(crate) fn begin_checkpoint(
        &mut self,
        mut allocate: impl FnMut() -> Option<[BlockNo; 2]>,
    ) -> Result<DirtyNodes> {
        debug_assert_eq!(self.writing, 0, "two checkpoints overlap");
        let mut ids: Vec<_> = self.dirty.iter().map(|&id| (self.node(id).level, id)).collect();
        ids.sort_unstable();
        // The allocator hands out blocks downwards. Use them in reverse, so that neighbouring
        // leaves ascend on the disk.
        let mut places: Vec<_> =
            ids.iter().map(|_| allocate()).collect::<Option<_>>().ok_or(Refusal::NoSpace)?;
        let replaced = std::mem::take(&mut self.abandoned);
        let mut frozen = DirtyNodes { root: self.root, nodes: Vec::new(), replaced };
        for ((_, id), places) in ids.into_iter().zip(places.drain(..).rev()) {
            let cached = self.cache.get_mut(&id).expect("dirty nodes are cached");
            let old = std::mem::replace(&mut cached.pointer, NodePointer::unwritten(id));
            cached.status = Status::Writing;
            frozen.replaced.extend(old.is_written().then_some(old));
            frozen.nodes.push((id, places, cached.node.clone()));
        }
        self.writing = frozen.nodes.len();
        self.dirty.clear();
        Ok(frozen)
    }

    /// Ends a checkpoint: records the new blocks of the nodes that it wrote, in them and in their
    /// parents. Those that have not changed again become clean.
    pub(crate) fn end_checkpoint(&mut self, moved: &HashMap<NodeId, NodePointer>) {
        debug_assert_eq!(moved.len(), self.writing, "a checkpoint did not write every node");
        // Branches that became dirty during the checkpoint may point to nodes that it wrote.
        let newer = self.dirty.iter().filter(|id| !moved.contains_key(id));
        for id in moved.keys().chain(newer) {
            // A node that is missing was removed during the checkpoint, so its new blocks must be
            // freed. So was a node that is clean: a slow read has cached its old version again.
            let Some(cached) = self.cache.get_mut(id).filter(|c| c.status != Status::Clean) else {
                self.abandoned.extend(moved.get(id));
                continue;
            };
            cached.pointer = moved.get(id).copied().unwrap_or(cached.pointer);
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
        let DirtyNodes { nodes, replaced, .. } = tree.begin_checkpoint(allocate).unwrap();
        let sum = Checksum::default();
        (
            nodes.iter().map(|&(id, blocks, _)| (id, NodePointer { id, blocks, sum })).collect(),
            replaced,
        )
    }

    #[test]
    fn a_scan_ends_although_a_branch_is_out_of_order() {
        let mut tree = Tree::new(Root::default());
        (0..30_u8).for_each(|key| tree.set(&[key], Some(&[1; 500]), |_| ()).unwrap());
        let root = tree.node_mut(tree.root.pointer.id);
        root.insert(root.len() - 1, &[1], &root.child(0).to_bytes());
        let mut visits = 0;
        let scanned = tree.search().scan(&[], 0, |_, _| {
            visits += 1;
            assert!(visits < 1000, "the scan goes round and round");
            Ok(std::ops::ControlFlow::Continue(()))
        });
        assert!(matches!(scanned, Err(Error::Damaged(_))));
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
        tree.end_checkpoint(&first);
        let read: Vec<_> =
            first.values().map(|&pointer| (pointer, tree.node(pointer.id).clone())).collect();

        set_all(&mut tree, Some(&[2; 500]));
        let (second, _) = freeze(&mut tree, &mut next);
        set_all(&mut tree, None);
        assert!(tree.nodes() == 1 && second.len() > 2);
        read.into_iter().for_each(|(pointer, node)| tree.install(pointer, node));
        tree.end_checkpoint(&second);

        let (_, mut freed) = freeze(&mut tree, &mut next);
        let mut written: Vec<_> = second.into_values().collect();
        freed.sort_by_key(|pointer| pointer.id);
        written.sort_by_key(|pointer| pointer.id);
        assert_eq!(freed, written);
    }
}
