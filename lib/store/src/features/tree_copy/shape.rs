//! Gives a tree copy its shape: creates the counterparts, links them under their names, and removes
//! the names that the source lacks.
//!
//! Invariants:
//! - Only a restore removes or replaces a name. Any other copy fails if a name is taken.
//! - The guard is asked before an index that existed already is changed.

use crate::base::error::{Error, Refusal, Result};
use crate::base::units::{ObjectId, Slot};
use crate::features::tree_copy::counterpart::Choice;
use crate::features::tree_copy::options::{Guard, Purpose, Sharing};
use crate::features::tree_copy::state::TreeCopy;
use crate::features::tree_copy::task::{EDGES_PER_STEP, Entry, Location, Pair, Progress, Task};
use crate::format::attr::{Meta, Template};
use crate::format::edge::Edge;
use crate::mvcc::step::Step;
use crate::mvcc::view::{RetainedBy, View};
use crate::objects::index::{self, Removal};
use crate::objects::{class, edge, fork, grant, object};

impl TreeCopy {
    /// Checks that the user may add a name at `location`. If the name is taken, a restore removes
    /// it, and any other copy fails.
    fn free_name<G: Guard>(
        &self,
        step: &mut Step<'_>,
        guard: &mut G,
        location: &Location,
    ) -> Result<(), G::Error> {
        if !location.is_new {
            guard.change(step, location.index)?;
        }
        match index::find(step, location.index, &location.name)? {
            Some(_) if self.purpose != Purpose::Restore => Err(Error::from(Refusal::Exists).into()),
            Some(edge) => {
                guard.remove(step, &edge)?;
                Ok(index::remove(step, &edge, Removal::Force)?)
            }
            None => Ok(()),
        }
    }

    /// Creates an empty counterpart for `entry`, under its name. An index that the source reached
    /// through a stub is left without a home.
    fn create<G: Guard>(
        &self,
        step: &mut Step<'_>,
        guard: &mut G,
        entry: &Entry,
    ) -> Result<Pair, G::Error> {
        let (attr, location) = (self.source_attr(step, entry.from)?, &entry.location);
        self.free_name(step, guard, location)?;
        let Meta { mode, flags, uid, gid, .. } = guard.meta(&attr, None)?.unwrap_or(attr.meta);
        let template = Template { kind: attr.kind, mode, flags, uid, gid, device: attr.device };
        let (edge, _) = index::create(step, location.index, &location.name, &template)?;
        let pair = Pair { from: entry.from, to: edge.target, is_new: true };
        if attr.is_index() && !entry.is_home {
            index::unhome(step, edge)?;
        }
        Ok(pair)
    }

    /// Makes `entry` lead to `to`, an object that exists, even if the draft has removed its last
    /// edge. The new edge becomes an index's home if the source's was, unless that makes a cycle.
    fn link<G: Guard>(
        &self,
        step: &mut Step<'_>,
        guard: &mut G,
        entry: &Entry,
        to: ObjectId,
    ) -> Result<(), G::Error> {
        let (Entry { from, location, .. }, attr) = (entry, object::attr(step, to)?);
        // The top and its parents were given their homes at the start. They are met again only if a
        // stub has led to an index above them, and must not be moved then.
        let is_placed = self.copies.contains_key(from)
            && (*from == self.top || self.parents.iter().any(|(parent, _)| parent == from));
        let is_home = entry.is_home && attr.is_index() && !is_placed;
        let there = index::find(step, location.index, &location.name)?;
        if there.is_some_and(|edge| (edge.target, edge.is_home, edge.grant) == (to, is_home, None))
        {
            return Ok(());
        }
        self.free_name(step, guard, location)?;
        let edge = index::attach(step, location.index, &location.name, to, None)?;
        if is_home && !index::is_within(step, location.index, to)? {
            index::move_home(step, &edge)?;
        }
        Ok(())
    }

    /// Creates the copy of `self.parents[number]` at `location`, whose name must be free.
    pub(super) fn parent<G: Guard>(
        &self,
        step: &mut Step<'_>,
        guard: &mut G,
        number: usize,
        location: &Location,
    ) -> Result<Progress, G::Error> {
        let (from, ref name) = self.parents[number];
        let attr = self.source_attr(step, from)?;
        if index::find(step, location.index, &location.name)?.is_some() {
            return Err(Error::from(Refusal::Exists).into());
        } else if attr.xattr_bytes > 0 {
            step.within(self.source, |step| guard.read(step, from))?;
        }
        let pair =
            self.create(step, guard, &Entry { from, location: location.clone(), is_home: true })?;
        let location = Location { index: pair.to, is_new: true, name: name.clone() };
        let mut tasks = self.properties(step, guard, pair, &attr)?;
        tasks.extend([self.task_below_parents(number + 1, location), Task::Close(pair)]);
        // A stub that led to the parent is pointed at this partial copy only if the original is
        // gone.
        let is_shared = self.live_attr(step, from)?.is_none();
        Ok(Progress { tasks, pair: Some(pair), is_shared, is_extra_top: false })
    }

    /// Finds or creates the counterpart for `entry`, and gives it the name. A portal cannot be
    /// copied, so it is an error unless a restore finds it still in place.
    pub(super) fn place<G: Guard>(
        &self,
        step: &mut Step<'_>,
        guard: &mut G,
        entry: &Entry,
    ) -> Result<Progress, G::Error> {
        let attr = self.source_attr(step, entry.from)?;
        if attr.class.is_portal() {
            let there = index::find(step, entry.location.index, &entry.location.name)?;
            let is_there = there.is_some_and(|edge| edge.target == entry.from && !edge.is_stub());
            let is_kept = is_there && self.purpose == Purpose::Restore;
            return Ok(is_kept.then(Progress::default).ok_or(Error::from(Refusal::REMOTE))?);
        } else if let Some(&copy) = self.copies.get(&entry.from) {
            return self.link(step, guard, entry, copy).map(|()| Progress::default());
        }
        let choice = self.choose(step, guard, entry, &attr)?;
        self.apply_choice(step, guard, entry, choice)
    }

    /// Creates or links the counterpart that has been chosen for `entry`, and begins to fill it. If
    /// the choice is still open, this returns the task that goes on comparing.
    pub(super) fn apply_choice<G: Guard>(
        &self,
        step: &mut Step<'_>,
        guard: &mut G,
        entry: &Entry,
        choice: Choice,
    ) -> Result<Progress, G::Error> {
        let pair = match choice {
            Choice::Undecided(comparison) => return Ok(vec![Task::Compare(comparison)].into()),
            Choice::New => self.create(step, guard, entry)?,
            Choice::Keep(to) | Choice::Rejoin(to) => {
                self.link(step, guard, entry, to)?;
                Pair { from: entry.from, to, is_new: false }
            }
        };
        let is_extra_top = !entry.is_home || matches!(choice, Choice::Rejoin(_));
        Ok(Progress { is_extra_top, ..self.begin(step, guard, pair)? })
    }

    /// Starts to make a counterpart equal to its source, and returns the tasks that do the rest.
    pub(super) fn begin<G: Guard>(
        &self,
        step: &mut Step<'_>,
        guard: &mut G,
        pair: Pair,
    ) -> Result<Progress, G::Error> {
        let attr = self.source_attr(step, pair.from)?;
        let mut tasks = Vec::new();
        if attr.is_index() {
            step.within(self.source, |step| guard.read(step, pair.from))?;
            tasks.extend(self.properties(step, guard, pair, &attr)?);
            tasks.extend((!pair.is_new).then_some(Task::Prune(pair, Slot::default())));
            tasks.extend([Task::Entries(pair, Slot::default()), Task::Close(pair)]);
        } else {
            tasks.extend(self.replace_bytes(step, guard, pair, &attr)?);
            tasks.extend(self.properties(step, guard, pair, &attr)?);
            tasks.push(Task::Finish(pair));
        }
        let is_shared = attr.is_index() || attr.links > 1;
        Ok(Progress { tasks, pair: Some(pair), is_shared, is_extra_top: false })
    }

    /// Looks at the counterpart's first entry after the slot `after`, and removes it if the source
    /// has no such name. Returns the task for the next entry.
    pub(super) fn prune<G: Guard>(
        &self,
        step: &mut Step<'_>,
        guard: &mut G,
        pair: Pair,
        after: Slot,
    ) -> Result<Vec<Task>, G::Error> {
        let Some(edge) = edge::edges(step, pair.to, after, 1)?.pop() else {
            return Ok(Vec::new());
        };
        let is_wanted =
            step.within(self.source, |step| index::find(step, pair.from, &edge.name))?.is_some();
        // Automatic history cannot say whether a scratch file was there, nor bring it back.
        let is_unknown =
            matches!(self.source, View::Past(_, RetainedBy::History | RetainedBy::Version(_)))
                && object::attr(step, edge.target)?.is_scratch_file();
        if !is_wanted && !is_unknown && class::is_shown(step, edge.target, None)? {
            self.free_name(
                step,
                guard,
                &Location { index: pair.to, is_new: false, name: edge.name.to_vec() },
            )?;
        }
        Ok(vec![Task::Prune(pair, edge.slot)])
    }

    /// Returns a task for each of a few entries of the source after the slot `after`, and one to
    /// list more. Files that the source's view hides, such as unpublished ones, are left out.
    pub(super) fn entries(
        &self,
        step: &mut Step<'_>,
        pair: Pair,
        after: Slot,
    ) -> Result<Vec<Task>> {
        step.enter(self.source)?;
        let (edges, mut tasks) = (edge::edges(step, pair.from, after, EDGES_PER_STEP)?, Vec::new());
        for edge in &edges {
            let location =
                Location { index: pair.to, is_new: pair.is_new, name: edge.name.to_vec() };
            let entry = Entry { from: edge.target, location, is_home: true };
            if !class::is_shown(step, edge.target, None)? {
                continue;
            }
            tasks.push(if edge.is_stub() {
                Task::Stub(Box::new(edge.clone()), entry.location)
            } else if self.purpose == Purpose::Restore
                && !edge.is_home
                && object::attr(step, edge.target)?.links > 1
            {
                Task::Link(entry)
            } else {
                Task::Place(entry)
            });
        }
        tasks.extend(edges.last().map(|last| Task::Entries(pair, last.slot)));
        Ok(tasks)
    }

    /// Copies a stub. If its target has been copied, the new stub leads to the copy. Otherwise it
    /// leads to the same target, unless that is gone or the user may not share it. In that case the
    /// target is copied too, or, for a stub made from a capability, the entry is left out.
    pub(super) fn stub<G: Guard>(
        &self,
        step: &mut Step<'_>,
        guard: &mut G,
        edge: &Edge,
        location: &Location,
    ) -> Result<Vec<Task>, G::Error> {
        let (target, is_plain) = (edge.target, edge.grant.is_none());
        let entry = Entry { from: target, location: location.clone(), is_home: false };
        if let Some(&copy) = self.copies.get(&target).filter(|_| is_plain) {
            return self.link(step, guard, &entry, copy).map(|()| Vec::new());
        } else if is_plain
            && self.purpose == Purpose::Restore
            && self.is_restored_with_tree(step, target)?
        {
            return Ok(vec![Task::Place(entry)]);
        }
        let there = index::find(step, location.index, &location.name)?;
        if there.as_ref().is_some_and(|there| {
            there.is_stub() && (there.target, there.grant) == (target, edge.grant)
        }) {
            return Ok(Vec::new());
        } else if self.may_share(step, guard, edge)?
            && !fork::crosses_border(step, location.index, target, edge.grant)?
        {
            self.free_name(step, guard, location)?;
            index::attach(step, location.index, &location.name, target, edge.grant)?;
        } else if is_plain {
            return Ok(vec![Task::Place(entry)]);
        } else if there.is_some() {
            self.free_name(step, guard, location)?;
        }
        Ok(Vec::new())
    }

    /// Whether the copy of a stub may lead out of the tree, to where the stub did.
    fn may_share<G: Guard>(
        &self,
        step: &mut Step<'_>,
        guard: &mut G,
        stub: &Edge,
    ) -> Result<bool, G::Error> {
        let basis = self.basis(step)?;
        let is_allowed = match guard.sharing() {
            Sharing::None => false,
            Sharing::All => true,
            Sharing::Existing => {
                step.within(basis, |step| match index::locate(step, stub.target, stub.id)? {
                    Some(now) if self.source != basis => guard.may_reach(step, now.index),
                    now => Ok(now.is_some()),
                })?
            }
        };
        let Some(now) = self.live_attr(step, stub.target)?.filter(|_| is_allowed) else {
            return Ok(false);
        };
        Ok(match stub.grant {
            Some(id) => grant::find(step, id)?.is_some(),
            // A tree that has no home under the root belongs to the stubs that lead to it. So a
            // clone gets its own copy of that tree, and does not share it.
            None => {
                self.purpose == Purpose::Restore
                    || now.class.is_portal()
                    || index::is_within(step, stub.target, ObjectId::ROOT)?
            }
        })
    }
}
