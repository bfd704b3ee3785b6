//! Scanning for the records that were alive at one instant, at a cost that does not grow with the
//! records which were not.
//!
//! Two things let it skip. The past versions of one key are sorted by their deaths, so the one that
//! matters can be sought. And a node in which it finds nothing is given a gap; see `gaps`.

use crate::base::error::Result;
use crate::base::node_pointer::NodePointer;
use crate::base::units::Instant;
use crate::btree::search::Search;
use crate::format::key::{Key, Space};
use crate::format::node::Node;
use crate::format::past::Past;
use crate::format::record::birth_of;
use std::ops::{ControlFlow, Range};

/// What a scan has learnt of a node: that the scan ends in it, or else the node's gap around the
/// instant. There is none if a record was alive, or if some records were not looked at.
type Passage = ControlFlow<(), Option<Range<Instant>>>;

struct Scan<'a, V> {
    /// No record before this key is wanted any more.
    from: Key,
    /// The scan ends at the first key that does not begin with this, or is not before `end`.
    prefix: &'a [u8],
    end: Option<&'a [u8]>,
    at: Instant,
    visit: V,
}

impl<V: FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>>> Scan<'_, V> {
    fn covers(&self, key: &[u8]) -> bool {
        key.starts_with(self.prefix) && self.end.is_none_or(|end| key < end)
    }

    fn leaf(&mut self, leaf: &Node) -> Result<Passage> {
        let is_past = self.prefix.first() == Some(&(Space::Past as u8));
        let first = leaf.search(&self.from).unwrap_or_else(|after| after);
        let mut gap = (first == 0).then_some(Instant::default()..Instant::NEVER);
        for index in first..leaf.len() {
            let (key, value) = leaf.record(index);
            if !self.covers(key) {
                return Ok(ControlFlow::Break(()));
            }
            let life =
                if is_past { Past::life_of(key, value)? } else { birth_of(value)?..Instant::NEVER };
            // The present is asked for as `NEVER`, which no range contains.
            if life.start <= self.at && (!is_past || self.at < life.end) {
                gap = None;
                if (self.visit)(key, value)?.is_break() {
                    return Ok(ControlFlow::Break(()));
                }
            } else if let Some(gap) = &mut gap {
                if self.at < life.start {
                    gap.end = gap.end.min(life.start);
                } else {
                    gap.start = gap.start.max(life.end);
                }
            }
            if index + 1 == leaf.len() {
                self.from = match is_past {
                    true => Past::next_to_see(key, self.at)?,
                    false => Key::from(key).successor(),
                };
            }
        }
        Ok(ControlFlow::Continue(gap))
    }

    fn node(&mut self, tree: &mut Search<'_>, pointer: NodePointer, level: u8) -> Result<Passage> {
        if let Some(gap) = tree.0.gaps.lock().around(pointer.id, self.at) {
            return Ok(ControlFlow::Continue(Some(gap)));
        }
        let node = tree.load(pointer, level)?;
        let passage = if level == 0 { self.leaf(&node)? } else { self.branch(tree, &node)? };
        if let ControlFlow::Continue(Some(gap)) = &passage {
            tree.0.gaps.lock().add(pointer.id, gap.clone());
        }
        Ok(passage)
    }

    fn branch(&mut self, tree: &mut Search<'_>, branch: &Node) -> Result<Passage> {
        let (mut gap, mut next) = (Some(Instant::default()..Instant::NEVER), 0);
        while next < branch.len() {
            let is_behind = next + 1 < branch.len() && branch.record(next + 1).0 <= &self.from[..];
            let index = if is_behind { branch.route(&self.from).max(next) } else { next };
            let start = branch.record(index).0;
            if start > &self.from[..] && !self.covers(start) {
                return Ok(ControlFlow::Break(()));
            }
            let passage = self.node(tree, branch.child(index), branch.level - 1)?;
            let ControlFlow::Continue(below) = passage else { return Ok(passage) };
            let both = gap.zip(below).filter(|_| index == next);
            gap = both.map(|(one, other)| one.start.max(other.start)..one.end.min(other.end));
            next = index + 1;
        }
        Ok(ControlFlow::Continue(gap))
    }
}

impl Search<'_> {
    /// Like [`Self::scan`], but visits only the records that were alive at `at`, and stops before
    /// any key `end`. The keys must be of the space `Object` or `Past`.
    pub(crate) fn scan_alive(
        &mut self,
        (from, shared): (&[u8], usize),
        end: Option<&[u8]>,
        at: Instant,
        visit: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        debug_assert!(
            shared > 0 && [Space::Object, Space::Past].map(|it| it as u8).contains(&from[0])
        );
        let mut scan = Scan { from: from.into(), prefix: &from[..shared], end, at, visit };
        // Most scans end in their first leaf, which can often be found without a descent.
        if scan.leaf(self.leaf_for(from)?)?.is_break() {
            return Ok(());
        }
        let (root, level) = self.0.root();
        scan.node(self, root, level).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::units::ObjectId;
    use crate::btree::tree::Tree;
    use crate::format::key::Field;
    use crate::format::node::Root;
    use crate::format::past::PastState;

    fn key(slot: u64) -> Key {
        Key::object(ObjectId(7), Field::Edge).numbered(slot)
    }

    fn set(tree: &mut Tree, slot: u64, life: &Range<u64>, exists: bool) {
        let value = [&life.start.to_le_bytes()[..], &[0; 200]].concat();
        let past = Past::new(key(slot), value, Instant(life.end), PastState::Automatic).unwrap();
        tree.set(&past.record_key(), exists.then(|| past.record_value()).as_deref(), |_| ())
            .unwrap();
        tree.tidy();
    }

    /// The records that `at` sees, and how many nodes that took.
    fn seen(tree: &mut Tree, from: u64, at: u64) -> (Vec<(Key, Instant)>, u64) {
        let (mut found, before) = (Vec::new(), tree.hits());
        let keep = |past: Past| {
            found.push((past.key, past.death));
            Ok(ControlFlow::Continue(()))
        };
        tree.search().scan_past_at((&key(from), 8), None, Instant(at), keep).unwrap();
        (found, tree.hits() - before)
    }

    #[test]
    fn it_finds_what_a_full_scan_finds_while_records_come_and_go() {
        let (mut tree, mut random) = (Tree::new(Root::default()), fastrand::Rng::with_seed(1));
        let mut model = std::collections::BTreeSet::new();
        for round in 0..30_000 {
            // Most slots have one short life. Every hundredth has many.
            let slot = random.u64(..3000);
            let (slot, birth) = if random.bool() {
                (slot, slot / 30 * 10)
            } else {
                (slot / 100 * 100, random.u64(..100) * 10)
            };
            let life = birth..birth + 7;
            let exists = random.u8(..4) > if round < 20_000 { 0 } else { 2 };
            set(&mut tree, slot, &life, exists);
            let _ = if exists { model.insert((slot, birth)) } else { model.remove(&(slot, birth)) };
            if round % 5 == 0 {
                let (from, at) = (random.u64(..3000), random.u64(..1010));
                let alive =
                    model.range((from, 0)..).filter(|(_, birth)| (*birth..birth + 7).contains(&at));
                let expected =
                    Vec::from_iter(alive.map(|&(slot, birth)| (key(slot), Instant(birth + 7))));
                assert_eq!(seen(&mut tree, from, at).0, expected, "round {round}");
            }
        }
    }

    #[test]
    fn it_reads_few_nodes_for_what_it_cannot_see() {
        let mut tree = Tree::new(Root::default());
        (0..20_000).for_each(|birth| set(&mut tree, 1, &(birth..birth + 1), true));
        let (found, nodes) = seen(&mut tree, 0, 10_000);
        assert!(found == [(key(1), Instant(10_001))] && nodes < 12, "{nodes}");

        (2..20_000).for_each(|slot| set(&mut tree, slot, &(slot..slot + 1), true));
        assert!(seen(&mut tree, 0, 10_000).1 > 500);
        let (found, nodes) = seen(&mut tree, 0, 10_000);
        assert!(found.len() == 2 && nodes < 20, "{nodes}");
    }
}
