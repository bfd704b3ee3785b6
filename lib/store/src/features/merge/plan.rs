//! [`Plan`]: what a merge is to do to the origin. This file turns each of the fork's changes into
//! an action, and finds the conflicts that concern one entry alone. It changes nothing.

use crate::base::error::{Error, Result};
use crate::base::proceed::Proceed;
use crate::base::units::ObjectId;
use crate::features::diff::changes::{Change, Diff};
use crate::features::diff::contents;
use crate::features::diff::state::{Entry, TreeState};
use crate::features::merge::combine::{Combined, combine};
use crate::features::merge::options::Clash;
use crate::features::merge::origin::{Found, Origin};
use crate::format::attr::Kind;
use crate::format::edge::Edge;
use crate::objects::{index, object, portal};
use foldhash::HashSet;
use smallvec::SmallVec;
use std::collections::BTreeMap;

/// An object of the origin.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Target {
    Existing(ObjectId),
    /// The copy that the merge makes of this object of the fork.
    New(ObjectId),
}

/// A name in an index of the origin.
pub(super) type Place = (Target, SmallVec<[u8; 32]>);

/// Takes a name away in the origin, gives one, or both.
#[derive(Clone)]
pub(super) struct Action {
    /// The path to report, which is the fork's.
    pub path: Vec<u8>,
    pub target: Target,
    pub kind: Kind,
    pub is_home: bool,
    /// The edge to take away. If it leads to `target`, it is moved.
    pub from: Option<Edge>,
    pub to: Option<Place>,
    /// Whether `from` is the home of an index that has to be empty by then.
    pub must_be_empty: bool,
    /// The fork's entry that `to` is for.
    pub entry: Option<Entry>,
    /// Set when a conflict has been settled in favour of the origin.
    pub is_dropped: bool,
}

pub(super) struct Plan<'a> {
    pub diff: Diff<'a>,
    pub origin: Origin<'a>,
    pub prefers_fork: bool,
    pub actions: Vec<Action>,
    /// What each object is to hold that is not simply left alone or copied, and its path.
    pub contents: BTreeMap<Target, (Combined, Vec<u8>)>,
    /// The object that stands, or will stand, for each object of the fork that has been met.
    pub targets: BTreeMap<ObjectId, Target>,
    /// The edges of the origin that some action takes away, by index and name.
    pub claimed: HashSet<(ObjectId, SmallVec<[u8; 32]>)>,
    pub conflicts: BTreeMap<Vec<u8>, Clash>,
    pub left_out: Vec<Vec<u8>>,
}

impl<'a> Plan<'a> {
    pub(super) fn new(
        diff: Diff<'a>,
        origin: Origin<'a>,
        prefers_fork: bool,
        proceed: Proceed<'_>,
    ) -> Result<Self> {
        let targets = BTreeMap::from([(origin.fork.top(), Target::Existing(origin.fork.origin))]);
        let (actions, contents, claimed, conflicts, left_out) = Default::default();
        let mut plan = Self {
            diff,
            origin,
            prefers_fork,
            actions,
            contents,
            targets,
            claimed,
            conflicts,
            left_out,
        };
        let changes = std::mem::take(&mut plan.diff.changes);
        // Further names for an object come last, when it is known what stands for that.
        let mut links = Vec::new();
        for change in &changes {
            match (&change.old, &change.new) {
                (Some(old), Some(new)) => plan.change(change, old, new)?,
                (Some(old), None) => plan.delete(old)?,
                (None, Some(new)) if plan.is_link(new)? => links.push(new),
                (None, new) => new.iter().try_for_each(|new| plan.add(new))?,
            }
            proceed().then_some(()).ok_or(Error::Abandoned)?;
        }
        links.into_iter().try_for_each(|new| plan.add(new))?;
        plan.diff.changes = changes;
        Ok(plan)
    }

    /// Notes a conflict, and says whether the fork wins it.
    pub(super) fn clash(&mut self, path: &[u8], clash: Clash) -> bool {
        self.conflicts.entry(path.to_vec()).or_insert(clash);
        self.prefers_fork
    }

    fn is_link(&mut self, new: &Entry) -> Result<bool> {
        Ok(new.edge.kind != Kind::Index
            || self.diff.new.place(new.edge.target)?.is_none_or(|place| place.edge != new.edge))
    }

    /// Whether an entry of the fork was made from a capability, or leads to another member.
    fn is_foreign(state: &TreeState<'_>, edge: &Edge) -> Result<bool> {
        Ok(edge.grant.is_some()
            || state.read(|step| portal::destination(step, edge.target))?.is_some())
    }

    /// Adds an action, unless another already takes its edge away.
    pub(super) fn push(&mut self, action: Action) {
        if action
            .from
            .as_ref()
            .is_none_or(|edge| self.claimed.insert((edge.index, edge.name.clone())))
        {
            self.actions.push(action);
        } else {
            self.clash(&action.path, Clash::BothChanged);
        }
    }

    /// The action that takes `edge` away.
    pub(super) fn removal(edge: Edge, path: Vec<u8>) -> Action {
        let (target, kind, is_home) = (Target::Existing(edge.target), edge.kind, edge.is_home);
        Action {
            path,
            target,
            kind,
            is_home,
            from: Some(edge),
            to: None,
            must_be_empty: false,
            entry: None,
            is_dropped: false,
        }
    }

    /// What stands for an index of the fork. If the origin has deleted that, it is a conflict, and
    /// it is made again if the fork wins.
    pub(super) fn index(&mut self, index: ObjectId) -> Result<Option<Target>> {
        let (mut missing, mut above) = (Vec::new(), index);
        while !self.targets.contains_key(&above) {
            if let Some(own) = self.origin.index(&mut self.diff.old, above)? {
                self.targets.insert(above, Target::Existing(own));
            } else if let Some(entry) = self.diff.new.place(above)?.filter(|_| self.prefers_fork) {
                above = entry.edge.index;
                missing.push(entry);
            } else {
                return Ok(None);
            }
        }
        for entry in missing.iter().rev() {
            self.clash(&entry.path, Clash::DeletedInOrigin);
            self.add(entry)?;
        }
        Ok(self.targets.get(&index).copied())
    }

    /// The place in the origin for an entry of the fork. `None` after a conflict that the fork
    /// loses.
    pub(super) fn place(&mut self, new: &Entry) -> Result<Option<Place>> {
        let index = self.index(new.edge.index)?;
        // If the index above has lost a conflict, that one stands for all that is below it.
        let above =
            self.diff.new.place(new.edge.index)?.map(|above| above.path).unwrap_or_default();
        if index.is_none() && !self.conflicts.contains_key(&above) {
            self.clash(&new.path, Clash::DeletedInOrigin);
        }
        Ok(index.map(|index| (index, new.edge.name.clone())))
    }

    fn delete(&mut self, old: &Entry) -> Result<()> {
        if Self::is_foreign(&self.diff.old, &old.edge)? {
            return Ok(());
        }
        let Some(Found { edge, is_renamed }) = self.origin.find(&mut self.diff.old, &old.edge)?
        else {
            return Ok(());
        };
        let is_last = !old.edge.is_stub() && self.diff.new.entries_of(old.edge.target)?.is_empty();
        let pair = [(self.diff.old.view, old.edge.target), (self.origin.state.view, edge.target)];
        let is_lost = is_last || Some(edge.target) != self.origin.counterpart(old.edge.target)?;
        let has_changed =
            is_renamed || (is_lost && !contents::are_equal(self.diff.old.store, pair)?);
        if !has_changed || self.clash(&old.path, Clash::DeletedInFork) {
            let must_be_empty = edge.is_home && is_last;
            self.push(Action { must_be_empty, ..Self::removal(edge, old.path.clone()) });
        }
        Ok(())
    }

    fn add(&mut self, new: &Entry) -> Result<()> {
        let (object, store) = (new.edge.target, self.diff.new.store);
        if Self::is_foreign(&self.diff.new, &new.edge)? {
            self.left_out.push(new.path.clone());
            return Ok(());
        }
        let is_link = self.is_link(new)?;
        if !is_link && self.targets.contains_key(&object) {
            return Ok(());
        }
        let Some(to) = self.place(new)? else { return Ok(()) };
        let target = match self.existing(object)? {
            Some(target) => target,
            None if is_link && new.edge.kind == Kind::Index => match self.index(object)? {
                Some(target) => target,
                None => {
                    self.clash(&new.path, Clash::DeletedInOrigin);
                    return Ok(());
                }
            },
            None => Target::New(object),
        };
        // If the origin has made the same thing under that name, the two are one.
        if let (Target::Existing(index), name) = &to
            && let Some(there) = self.origin.at(*index, name)?
            && (there.kind, there.is_home, there.grant) == (new.edge.kind, new.edge.is_home, None)
            && !self.is_leaving(&there, new)?
        {
            let pair = [(self.diff.new.view, object), (self.origin.state.view, there.target)];
            let is_first = !self.targets.contains_key(&object)
                && target == Target::New(object)
                && !there.is_stub();
            if target == Target::Existing(there.target)
                || (is_first && (there.is_home || contents::are_equal(store, pair)?))
            {
                self.targets.insert(object, Target::Existing(there.target));
                return Ok(());
            }
        }
        self.targets.insert(object, target);
        let (path, Edge { kind, is_home, .. }) = (new.path.clone(), new.edge.clone());
        self.push(Action {
            path,
            target,
            kind,
            is_home,
            from: None,
            to: Some(to),
            must_be_empty: false,
            entry: Some(new.clone()),
            is_dropped: false,
        });
        Ok(())
    }

    /// Whether the origin's edge under the name of `new` stands for one that the base had there.
    /// The fork has then deleted or moved that.
    fn is_leaving(&mut self, there: &Edge, new: &Entry) -> Result<bool> {
        let old = self.diff.old.read(|step| index::find(step, new.edge.index, &new.edge.name))?;
        let found =
            old.map(|old| self.origin.find(&mut self.diff.old, &old)).transpose()?.flatten();
        Ok(found.is_some_and(|found| found.edge == *there)
            || self.claimed.contains(&(there.index, there.name.clone())))
    }

    /// What already stands for an object of the fork that is getting another name.
    fn existing(&mut self, object: ObjectId) -> Result<Option<Target>> {
        if let Some(&target) = self.targets.get(&object) {
            return Ok(Some(target));
        }
        let Some(own) = self.origin.counterpart(object)? else { return Ok(None) };
        let (base, store) = (self.diff.old.view, self.diff.old.store);
        let is_in_base = self
            .diff
            .old
            .read(|step| object::find(step, object))?
            .is_some_and(|attr| attr.links > 0);
        if !is_in_base || self.origin.edges_to(own)?.is_empty() {
            return Ok(None);
        }
        // A file whose old name has gone to another may have changes that no other name brings.
        let is_file = self.diff.new.read(|step| object::attr(step, object))?.kind != Kind::Index;
        let has_changed =
            is_file && !contents::are_equal(store, [(base, object), (self.diff.new.view, object)])?;
        Ok((!has_changed).then_some(Target::Existing(own)))
    }

    /// Plans for an entry that both the base and the fork have.
    fn change(&mut self, change: &Change, old: &Entry, new: &Entry) -> Result<()> {
        if Self::is_foreign(&self.diff.new, &new.edge)? {
            self.left_out.extend(change.is_visible().then(|| new.path.clone()));
            return Ok(());
        }
        let Some(Found { edge, is_renamed }) = self.origin.find(&mut self.diff.old, &old.edge)?
        else {
            let wins = change.is_visible() && self.clash(&new.path, Clash::DeletedInOrigin);
            return if wins { self.add(new) } else { Ok(()) };
        };
        let (object, store) = (new.edge.target, self.diff.new.store);
        let here = (Target::Existing(edge.index), edge.name.clone());
        // A file that the fork has replaced is replaced in the origin too, which parts it from its
        // other names.
        let is_replaced = old.edge.target != object
            && edge.kind != Kind::Index
            && (change.is_modified
                || self.targets.contains_key(&object)
                || !self.diff.new.entries_of(old.edge.target)?.is_empty());
        let target = if is_replaced {
            *self.targets.get(&object).unwrap_or(&Target::New(object))
        } else {
            Target::Existing(edge.target)
        };
        self.targets.entry(object).or_insert(target);
        if (change.is_modified || is_replaced) && !self.contents.contains_key(&target) {
            let objects = [
                (self.diff.old.view, old.edge.target),
                (self.diff.new.view, object),
                (self.origin.state.view, edge.target),
            ];
            let (combined, has_clashed) = combine(store, objects, self.prefers_fork)?;
            if has_clashed {
                self.clash(&new.path, Clash::BothChanged);
            }
            self.contents.insert(target, (combined, new.path.clone()));
        }
        let mut to = here.clone();
        if change.is_renamed
            && let Some(place) = self.place(new)?
            && (!is_renamed || place == here || self.clash(&new.path, Clash::BothRenamed))
        {
            to = place;
        }
        if to != here || target != Target::Existing(edge.target) {
            self.push(Action {
                target,
                to: Some(to),
                entry: Some(new.clone()),
                ..Self::removal(edge, new.path.clone())
            });
        }
        Ok(())
    }
}
