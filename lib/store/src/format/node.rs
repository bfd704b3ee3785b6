//! One node of the catalog: `level[1] count[2]`, then sorted `key_len[2] value_len[2] key value`.
//!
//! A leaf has level 0. A branch's values are [`NodePointer`]s, and each key is the least that its
//! child may hold.
//!
//! Invariants, which decoding checks:
//! - Keys ascend strictly, and no record is larger than [`RECORD_BYTES_MAX`].
//! - A branch has at least one child, and its first key is empty.
//!
//! In memory, a node can be overfull until the tree splits it, and a branch can be empty until the
//! tree removes it.

use crate::base::block::{BLOCK_SIZE, Page};
use crate::base::encoding::decode;
use crate::base::error::{Damage, Result};
use crate::base::frame_vec::FrameVec;
use crate::base::node_pointer::{NodePointer, POINTER_BYTES};
use crate::base::units::NodeId;
use borsh::{BorshDeserialize, BorshSerialize};
use std::cmp::Ordering;

/// `level[1] count[2]`.
const HEADER_BYTES: usize = 3;
/// `key_len[2] value_len[2]`, before each record.
const LENGTHS_BYTES: usize = 4;
/// The bytes that a node has for its records, with their lengths.
pub(crate) const CAPACITY: usize = BLOCK_SIZE - HEADER_BYTES;
/// The most bytes in a record's key and value together. It is half a node, so that an overfull node
/// can always be split into two that fit.
pub(crate) const RECORD_BYTES_MAX: usize = CAPACITY / 2 - LENGTHS_BYTES;
/// Higher than any real tree gets. A root above this level is damaged.
const LEVEL_MAX: u8 = 24;

/// What the superblock records of the catalog.
#[derive(Clone, Copy, Debug, Default, BorshSerialize, BorshDeserialize)]
pub(crate) struct Root {
    pub pointer: NodePointer,
    /// The root node's level, which is 0 if it is the only node.
    pub level: u8,
    /// How many nodes the tree has.
    pub nodes: u64,
    /// The id that was given to a node most recently. The next node gets the one after it.
    pub last_id: NodeId,
}

impl Root {
    /// Whether the numbers are small enough to be real, so that arithmetic on them cannot overflow.
    pub(super) fn is_valid(self) -> bool {
        self.level <= LEVEL_MAX && self.nodes < 1 << 32 && self.last_id.0 < 1 << 62
    }
}

/// A node in memory. The records stay packed as on the disk, so reading and writing a node are
/// little more than a copy.
#[derive(Clone)]
pub(crate) struct Node {
    /// The height above the leaves.
    pub level: u8,
    /// The records, in order, without the node's header.
    bytes: FrameVec,
    /// Where each record starts in `bytes`.
    starts: Vec<u16>,
    /// The index after the last inserted record. If the next insertion is there too, the node is
    /// being filled in key order.
    next_in_sequence: usize,
}

impl Node {
    pub(crate) fn new(level: u8) -> Self {
        Self { level, bytes: FrameVec::holding(&[]), starts: Vec::new(), next_in_sequence: 0 }
    }

    /// Decodes a block, and checks the invariants.
    pub(crate) fn decode(page: &[u8]) -> Result<Self> {
        Self::parse(page).ok_or(Damage::Malformed("a catalog node does not decode").into())
    }

    fn parse(page: &[u8]) -> Option<Self> {
        let (&[level, low, high], body) = page.split_first_chunk()?;
        let count = usize::from(u16::from_le_bytes([low, high]));
        let mut node = Self::new(level);
        node.starts.reserve_exact(count.min(CAPACITY / LENGTHS_BYTES));
        let (mut at, mut previous) = (0, None);
        for _ in 0..count {
            let (key_len, value_len) = lengths(body.get(at..at + LENGTHS_BYTES)?);
            let record = body.get(at + LENGTHS_BYTES..at + LENGTHS_BYTES + key_len + value_len)?;
            let key = &record[..key_len];
            let sorted = previous.is_none_or(|previous| compare(previous, key).is_lt());
            // A key must also fit beside a pointer, because a split may copy it into a branch.
            let fits = key_len + value_len.max(POINTER_BYTES) <= RECORD_BYTES_MAX;
            let is_valid_branch_record =
                value_len == POINTER_BYTES && (previous.is_some() || key.is_empty());
            if !sorted || !fits || (level > 0 && !is_valid_branch_record) {
                return None;
            }
            node.starts.push(at as u16);
            (at, previous) = (at + LENGTHS_BYTES + record.len(), Some(key));
        }
        node.extend(&body[..at]);
        (level == 0 || count > 0).then_some(node)
    }

    /// The node as a block. It must not be overfull.
    pub(crate) fn encode(&self) -> Page {
        let mut page = Page::encoding(&(self.level, self.len() as u16));
        page.bytes_mut()[HEADER_BYTES..][..self.bytes.len()].copy_from_slice(&self.bytes);
        page
    }

    /// The number of records.
    pub(crate) fn len(&self) -> usize {
        self.starts.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.starts.is_empty()
    }

    /// The bytes that the records take. The node is overfull if that exceeds [`CAPACITY`].
    pub(crate) fn size(&self) -> usize {
        self.bytes.len()
    }

    /// Where record number `index` starts in `bytes`. Past the last record, that is the end of
    /// `bytes`.
    fn start(&self, index: usize) -> usize {
        self.starts.get(index).map_or(self.bytes.len(), |&start| start.into())
    }

    /// The key and the value of record number `index`.
    pub(crate) fn record(&self, index: usize) -> (&[u8], &[u8]) {
        let record = &self.bytes[self.starts[index].into()..];
        let (key_len, value_len) = lengths(record);
        record[LENGTHS_BYTES..][..key_len + value_len].split_at(key_len)
    }

    /// The records of a leaf. A branch has none.
    pub(crate) fn records(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        (0..if self.level == 0 { self.len() } else { 0 }).map(|index| self.record(index))
    }

    /// The index of the record with this key, or as `Err` the index at which it would be inserted.
    pub(crate) fn search(&self, key: &[u8]) -> Result<usize, usize> {
        // The library's search has no branches, so the processor cannot fetch the next key early.
        let (bytes, mut low, mut high) = (&*self.bytes, 0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            let record = &bytes[self.starts[middle].into()..];
            match compare(&record[LENGTHS_BYTES..][..lengths(record).0], key) {
                Ordering::Less => low = middle + 1,
                Ordering::Equal => return Ok(middle),
                Ordering::Greater => high = middle,
            }
        }
        Err(low)
    }

    /// Which child of a branch covers `key`.
    pub(crate) fn route(&self, key: &[u8]) -> usize {
        self.search(key).unwrap_or_else(|after| after.saturating_sub(1))
    }

    /// The id of a branch's child. It is cheaper than decoding the whole pointer.
    pub(crate) fn child_id(&self, index: usize) -> NodeId {
        NodeId(self.record(index).1.first_chunk().map_or(0, |id| u64::from_le_bytes(*id)))
    }

    /// The pointer to a branch's child.
    pub(crate) fn child(&self, index: usize) -> NodePointer {
        decode(self.record(index).1).unwrap_or_default()
    }

    /// Updates the pointer of each child for which `moved` has a new one.
    pub(crate) fn repoint(&mut self, moved: impl Fn(NodeId) -> Option<NodePointer>) {
        for index in 0..if self.level > 0 { self.len() } else { 0 } {
            if let Some(pointer) = moved(self.child_id(index)) {
                self.set_value(index, &pointer.to_bytes());
            }
        }
    }

    /// Replaces a record's value, which may leave the node overfull.
    pub(crate) fn set_value(&mut self, index: usize, value: &[u8]) {
        let old_len = self.record(index).1.len();
        let (start, end) = (self.start(index), self.start(index + 1));
        self.resize_gap(end - old_len, old_len, value.len(), index + 1);
        self.bytes[start + 2..start + 4].copy_from_slice(&(value.len() as u16).to_le_bytes());
        self.bytes[end - old_len..][..value.len()].copy_from_slice(value);
    }

    /// Inserts a record, which may leave the node overfull. Returns whether it went directly after
    /// the previous insertion, which is the `sequential` of [`Self::split`].
    pub(crate) fn insert(&mut self, index: usize, key: &[u8], value: &[u8]) -> bool {
        let start = self.start(index);
        self.resize_gap(start, 0, LENGTHS_BYTES + key.len() + value.len(), index);
        self.starts.insert(index, start as u16);
        let record = &mut self.bytes[start..];
        record[..2].copy_from_slice(&(key.len() as u16).to_le_bytes());
        record[2..4].copy_from_slice(&(value.len() as u16).to_le_bytes());
        record[LENGTHS_BYTES..][..key.len()].copy_from_slice(key);
        record[LENGTHS_BYTES + key.len()..][..value.len()].copy_from_slice(value);
        std::mem::replace(&mut self.next_in_sequence, index + 1) == index
    }

    pub(crate) fn remove(&mut self, index: usize) {
        let start = self.start(index);
        self.resize_gap(start, self.start(index + 1) - start, 0, index + 1);
        self.starts.remove(index);
    }

    /// Replaces the first key of a branch.
    pub(crate) fn set_first_key(&mut self, key: &[u8]) {
        let pointer = self.child(0).to_bytes();
        self.remove(0);
        self.insert(0, key, &pointer);
    }

    /// Grows or shrinks the `old` bytes at offset `at` to `new` bytes, which the caller then fills.
    /// `later` is the index of the first record that moves as a result.
    fn resize_gap(&mut self, at: usize, old: usize, new: usize, later: usize) {
        if old == new {
            return;
        }
        let len = self.bytes.len();
        if new > old {
            self.bytes.set_len(len + new - old);
        }
        self.bytes.copy_within(at + old..len, at + new);
        self.bytes.set_len(len + new - old);
        let shift = (new as u16).wrapping_sub(old as u16);
        self.starts[later..].iter_mut().for_each(|start| *start = start.wrapping_add(shift));
    }

    /// Splits an overfull node and returns the upper part.
    ///
    /// It normally splits in the middle. If `sequential`, it splits after the last insertion, so
    /// that filling in key order leaves full nodes behind and not half-empty ones.
    pub(crate) fn split(&mut self, sequential: bool) -> Self {
        debug_assert!(self.size() > CAPACITY, "a node that fits is split");
        // Start from the preferred place, and move until both parts fit.
        let middle = self.starts.partition_point(|&start| usize::from(start) < self.size() / 2);
        let mut at =
            if sequential { self.next_in_sequence } else { middle }.clamp(1, self.len() - 1);
        while self.start(at) > CAPACITY {
            at -= 1;
        }
        while self.size() - self.start(at) > CAPACITY {
            at += 1;
        }
        let mut upper = Self::new(self.level);
        let boundary = self.start(at);
        upper.extend(&self.bytes[boundary..]);
        upper.starts.extend(self.starts.drain(at..).map(|start| start - boundary as u16));
        upper.next_in_sequence = self.next_in_sequence.saturating_sub(at);
        self.bytes.set_len(boundary);
        upper
    }

    /// Merges in the records of the next node of the same level. They must fit.
    pub(crate) fn append(&mut self, upper: &Self) {
        debug_assert_eq!(self.level, upper.level, "nodes of different levels are merged");
        debug_assert!(self.size() + upper.size() <= CAPACITY, "a merged node is overfull");
        let shift = self.size() as u16;
        self.starts.extend(upper.starts.iter().map(|start| start + shift));
        self.extend(&upper.bytes);
    }

    /// This leaf with as many records of the next one as fit, and the rest of that. `None` if no
    /// record fits, or if the two are out of order.
    pub(crate) fn filled_from(&self, upper: &Self) -> Option<(Self, Self)> {
        let fits = |&count: &usize| self.size() + upper.start(count) <= CAPACITY;
        let count = (1..=upper.len()).take_while(fits).last()?;
        let (mut filled, mut rest) = (self.clone(), Self::new(0));
        if filled.records().last().is_some_and(|(last, _)| last >= upper.record(0).0) {
            return None;
        }
        for (index, (key, value)) in upper.records().enumerate() {
            let node = if index < count { &mut filled } else { &mut rest };
            node.insert(node.len(), key, value);
        }
        Some((filled, rest))
    }

    /// Appends to `bytes`. The caller sees to `starts`.
    fn extend(&mut self, records: &[u8]) {
        let len = self.bytes.len();
        self.bytes.set_len(len + records.len());
        self.bytes[len..].copy_from_slice(records);
    }
}

/// The lengths of the key and the value of the record that `record` starts with.
fn lengths(record: &[u8]) -> (usize, usize) {
    let length = |at: usize| usize::from(u16::from_le_bytes([record[at], record[at + 1]]));
    (length(0), length(2))
}

/// Compares as bytes. Keys are short, so taking eight at a time is faster than a call of `memcmp`.
#[inline]
fn compare(mut a: &[u8], mut b: &[u8]) -> Ordering {
    while let Some(((a_word, a_rest), (b_word, b_rest))) =
        a.split_first_chunk().zip(b.split_first_chunk())
    {
        if a_word != b_word {
            return u64::from_be_bytes(*a_word).cmp(&u64::from_be_bytes(*b_word));
        }
        (a, b) = (a_rest, b_rest);
    }
    a.iter().cmp(b)
}
