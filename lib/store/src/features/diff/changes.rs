//! [`Diff`]: the list of changes between two states of a tree.
//!
//! It gathers the entries that *went* and those that *came*, and pairs them, in this order:
//!
//! 1. A new object under an old name *replaces* the one that had it, as when an editor saves.
//! 2. An object that lost one name and gained another was renamed.
//! 3. A new file in the slot of one that went was renamed and then replaced. Both keep the slot.

use crate::base::error::{Error, Refusal, Result};
use crate::base::proceed::Proceed;
use crate::base::units::{Instant, ObjectId};
use crate::features::diff::state::{Entry, TreeState};
use crate::features::diff::{changed, contents};
use crate::format::attr::Kind;
use crate::format::edge::Edge;
use crate::mvcc::view::{RetainedBy, View};
use crate::objects::edge::EdgeRecords;
use crate::objects::{charges, object};
use crate::store::handle::Store;
use foldhash::{HashMap, HashSet};

/// What has happened to one name. With only `new` it was added, and with only `old` deleted.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Change {
    /// The entry before.
    pub old: Option<Entry>,
    /// The entry after. It may lead to another object than `old` did.
    pub new: Option<Entry>,
    /// Whether the entry itself was renamed, and not just an index above it.
    pub is_renamed: bool,
    /// Whether its bytes, owner, mode, class or extended attributes differ.
    pub is_modified: bool,
}

impl Change {
    /// Whether a user could tell. If not, an equal object has replaced the old one.
    pub fn is_visible(&self) -> bool {
        self.is_renamed || self.is_modified || self.old.is_none() || self.new.is_none()
    }

    /// Its path after the change, or if it was deleted, before.
    pub fn path(&self) -> &[u8] {
        self.new.as_ref().or(self.old.as_ref()).map_or(&[], |entry| &entry.path)
    }
}

/// The changes between two states of a tree.
pub struct Diff<'a> {
    pub(crate) old: TreeState<'a>,
    pub(crate) new: TreeState<'a>,
    /// In the order of their paths. A deletion comes before anything else at its path.
    pub changes: Vec<Change>,
}

/// The entries that only one of the states has, and the objects that both have.
#[derive(Default)]
struct Differences {
    went: Vec<Entry>,
    came: Vec<Entry>,
    /// Objects of both trees whose attributes were replaced.
    touched: Vec<ObjectId>,
}

/// Adds to `entries` all that lies below those of them which lead to an index that `other` lacks.
/// A stub is followed only to an index that does not even exist there, and only if `is_new`.
fn add_subtrees(
    entries: &mut Vec<Entry>,
    own: &mut TreeState<'_>,
    other: &mut TreeState<'_>,
    is_new: bool,
    proceed: Proceed<'_>,
) -> Result<()> {
    let mut next = 0;
    while let Some(Entry { edge, .. }) = entries.get(next).cloned() {
        next += 1;
        if edge.kind != Kind::Index || other.place(edge.target)?.is_some() {
            continue;
        }
        let is_its_place = own.place(edge.target)?.is_some_and(|place| place.edge == edge);
        if is_its_place
            && (edge.is_home
                || (is_new && other.read(|step| object::find(step, edge.target))?.is_none()))
        {
            for below in own.list(edge.target)? {
                entries.extend(own.entry(below)?);
            }
            proceed().then_some(()).ok_or(Error::Abandoned)?;
        }
    }
    Ok(())
}

/// Whether two edges are of the same sort: to the same kind, and both stubs or neither.
fn is_same_link(old: &Edge, new: &Edge) -> bool {
    (old.kind, old.is_home, old.grant) == (new.kind, new.is_home, new.grant)
}

impl<'a> Diff<'a> {
    /// Compares the trees of two views of the past, which the caller retains. Each comes with its
    /// top, or with `None` if the tree did not exist then. This blocks.
    pub fn new(
        store: &'a Store,
        old: (View, Option<ObjectId>),
        new: (View, Option<ObjectId>),
        proceed: Proceed<'_>,
    ) -> Result<Self> {
        let (View::Past(from, one), View::Past(to, other)) = (old.0, new.0) else {
            return Err(Refusal::Gone.into());
        };
        let [mut old, mut new] = [old, new].map(|(view, top)| TreeState::new(store, view, top));
        let hides_scratch = [one, other].contains(&RetainedBy::History);
        (old.hides_scratch, new.hides_scratch) = (hides_scratch, hides_scratch);
        let mut diff = Self { old, new, changes: Vec::new() };
        let mut found = diff.differences(from, to, proceed)?;
        add_subtrees(&mut found.went, &mut diff.old, &mut diff.new, false, proceed)?;
        add_subtrees(&mut found.came, &mut diff.new, &mut diff.old, true, proceed)?;
        diff.pair(found, proceed)?;
        diff.changes.sort_by(|a, b| (a.path(), a.new.is_some()).cmp(&(b.path(), b.new.is_some())));
        Ok(diff)
    }

    /// What the objects that have been added or modified cost a quota. In a fork, that leaves out
    /// what they have inherited.
    pub fn bytes(&self) -> Result<u64> {
        let changed =
            self.changes.iter().filter(|change| change.is_modified || change.old.is_none());
        let objects = HashSet::from_iter(
            changed.filter_map(|change| change.new.as_ref()).map(|new| new.edge.target),
        );
        objects.into_iter().try_fold(0u64, |sum, object| {
            Ok(sum.saturating_add(charges::cost_bytes(
                &self.new.read(|step| object::attr(step, object))?,
            )))
        })
    }

    /// The indices whose entries the changes reveal, each once, with its view and path.
    pub fn indices(&mut self) -> Result<Vec<(View, ObjectId, Vec<u8>)>> {
        let mut found = Vec::new();
        for (state, is_old) in [(&mut self.old, true), (&mut self.new, false)] {
            let mut seen = HashSet::default();
            for entry in self
                .changes
                .iter()
                .filter_map(|change| if is_old { change.old.as_ref() } else { change.new.as_ref() })
            {
                let mut index = entry.edge.index;
                while seen.insert(index)
                    && let Some(place) = state.place(index)?
                {
                    found.push((state.view, index, place.path));
                    index = place.edge.index;
                }
            }
        }
        Ok(found)
    }

    /// Finds what differs in the indices that both trees have, and in their tops.
    fn differences(
        &mut self,
        from: Instant,
        to: Instant,
        proceed: Proceed<'_>,
    ) -> Result<Differences> {
        let (Self { old, new, .. }, mut found) = (self, Differences::default());
        let (store, span) = (old.store, from.min(to)..from.max(to));
        if old.top != new.top {
            for (state, entries) in [(&mut *old, &mut found.went), (&mut *new, &mut found.came)] {
                for edge in state.top.map_or(Ok(Vec::new()), |top| state.list(top))? {
                    entries.extend(state.entry(edge)?);
                }
            }
        }
        let (Some(top), Some(_)) = (old.top, new.top) else { return Ok(found) };
        for object in changed::objects(store, top, &span, proceed)? {
            proceed().then_some(()).ok_or(Error::Abandoned)?;
            let (before, after) = (old.entries_of(object)?, new.entries_of(object)?);
            let (Some(entry), Some(_)) = (before.first(), after.first()) else {
                // A file that has been published, or has become scratch, has kept its edge.
                for (entries, list, other) in
                    [(before, &mut found.went, &*new), (after, &mut found.came, &*old)]
                {
                    for entry in entries {
                        let edge = other
                            .read(|step| Edge::get(step, &Edge::back_key(object, entry.edge.id)))?;
                        let is_hidden = other.read(|step| other.shown(step, object))?.is_none();
                        list.extend(
                            (is_hidden && edge.as_ref() == Some(&entry.edge)).then_some(entry),
                        );
                    }
                }
                continue;
            };
            found.touched.push(object);
            if entry.edge.kind == Kind::Index {
                let mut edges = changed::edges(store, object, &span, proceed)?;
                edges.rotate_left(usize::from(from > to));
                for edge in old.keep_shown(&edges[0])? {
                    found.went.extend(old.entry(edge)?);
                }
                for edge in new.keep_shown(&edges[1])? {
                    found.came.extend(new.entry(edge)?);
                }
            }
        }
        Ok(found)
    }

    /// Pairs the entries that went with those that came, and makes the list of changes.
    fn pair(
        &mut self,
        Differences { mut went, mut came, touched }: Differences,
        proceed: Proceed<'_>,
    ) -> Result<()> {
        let name = |entry: &Entry| (entry.edge.index, entry.edge.name.clone());
        for entries in [&mut went, &mut came] {
            // In this order an index comes before its entries.
            entries.sort_by(|a, b| a.path.cmp(&b.path));
            entries.dedup_by(|a, b| a.edge == b.edge);
        }
        let by_name = HashMap::from_iter(went.iter().map(name).zip(0..));
        // For each entry that came, the place in `went` of its pair.
        let (mut pairs, mut is_paired) = (vec![None; came.len()], vec![false; went.len()]);
        // The old index that each new one has replaced.
        let mut replaced = HashMap::from_iter(self.new.top.zip(self.old.top));
        for (entry, pair) in came.iter().zip(&mut pairs) {
            let Edge { index, target, .. } = entry.edge;
            let index = replaced.get(&index).copied().unwrap_or(index);
            if let Some(&place) = by_name.get::<(_, _)>(&(index, entry.edge.name.clone()))
                && !is_paired[place]
                && let old = &went[place].edge
                && (is_same_link(old, &entry.edge) && old.target == target
                    || self.replaces(old, &entry.edge, false)?)
            {
                replaced.extend(old.is_home.then_some((target, old.target)));
                (*pair, is_paired[place]) = (Some(place), true);
            }
        }
        let (mut by_target, mut by_slot) =
            (HashMap::<_, Vec<usize>>::default(), HashMap::default());
        for (place, Entry { edge, .. }) in
            went.iter().enumerate().filter(|(place, _)| !is_paired[*place])
        {
            by_target.entry(edge.target).or_default().push(place);
            by_slot.insert(edge.slot, place);
        }
        for (Entry { edge, .. }, pair) in
            came.iter().zip(&mut pairs).filter(|(_, pair)| pair.is_none())
        {
            let same = by_target.get(&edge.target).into_iter().flatten().copied();
            let same =
                same.filter(|&place| !is_paired[place] && is_same_link(&went[place].edge, edge));
            *pair = same.min_by_key(|&place| went[place].edge.id != edge.id);
            if let Some(&place) =
                by_slot.get(&edge.slot).filter(|&&place| pair.is_none() && !is_paired[place])
                && edge.kind == Kind::File
                && self.replaces(&went[place].edge, edge, true)?
            {
                *pair = Some(place);
            }
            pair.iter().for_each(|&place| is_paired[place] = true);
        }
        let listed = HashSet::from_iter(came.iter().map(name));
        for (new, pair) in came.into_iter().zip(pairs) {
            let old = pair.map(|place| went[place].clone());
            let index = replaced.get(&new.edge.index).copied().unwrap_or(new.edge.index);
            let is_renamed =
                old.as_ref().is_some_and(|old| name(old) != (index, new.edge.name.clone()));
            self.add(old, new, is_renamed)?;
            proceed().then_some(()).ok_or(Error::Abandoned)?;
        }
        for (old, _) in went.into_iter().zip(is_paired).filter(|(_, is_paired)| !is_paired) {
            self.changes.push(Change {
                old: Some(old),
                new: None,
                is_renamed: false,
                is_modified: false,
            });
        }
        for object in touched {
            for new in
                self.new.entries_of(object)?.into_iter().filter(|new| !listed.contains(&name(new)))
            {
                let old = if Some(object) == self.old.top {
                    self.old.place(object)?
                } else {
                    self.old.entry(new.edge.clone())?
                };
                old.map_or(Ok(()), |old| self.add(Some(old), new, false))?;
            }
            proceed().then_some(()).ok_or(Error::Abandoned)?;
        }
        Ok(())
    }

    /// Whether `new` leads to a new object that takes the place of the one that `old` led to. For
    /// an index, or with `must_be_gone`, the old one must have left the tree.
    fn replaces(&mut self, old: &Edge, new: &Edge, must_be_gone: bool) -> Result<bool> {
        Ok(is_same_link(old, new)
            && !new.is_stub()
            && self.old.entries_of(new.target)?.is_empty()
            && (!(must_be_gone || old.is_home) || self.new.entries_of(old.target)?.is_empty()))
    }

    /// Adds the change that has led to `new`, unless there is none.
    fn add(&mut self, old: Option<Entry>, new: Entry, is_renamed: bool) -> Result<()> {
        let is_modified = match &old {
            Some(old)
                if !new.edge.is_stub()
                    || self
                        .new
                        .place(new.edge.target)?
                        .is_some_and(|place| place.edge == new.edge)
                        && self.old.place(old.edge.target)?.is_some() =>
            {
                let pair = [(self.old.view, old.edge.target), (self.new.view, new.edge.target)];
                !contents::are_equal(self.old.store, pair)?
            }
            _ => false,
        };
        let is_moved = old.as_ref().is_none_or(|old| {
            (old.edge.target, old.edge.index) != (new.edge.target, new.edge.index)
        });
        if is_modified || is_renamed || is_moved {
            self.changes.push(Change { old, new: Some(new), is_renamed, is_modified });
        }
        Ok(())
    }
}
