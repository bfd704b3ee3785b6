//! [`TreeCopy`]: the tasks that a copy has left, and what it has learnt so far.
//!
//! Invariants:
//! - A step never changes this state, because it may be undone and run again. It returns a
//!   [`Progress`], which [`TreeCopy::absorb`] applies once the step has succeeded.
//! - A deferred task runs only when no ordinary task is left.

use crate::base::error::{Refusal, Result};
use crate::base::units::ObjectId;
use crate::features::tree_copy::options::{Destination, Purpose};
use crate::features::tree_copy::task::{Entry, Location, Pair, Progress, Task};
use crate::format::attr::Attr;
use crate::format::edge::Edge;
use crate::mvcc::step::Step;
use crate::mvcc::view::View;
use crate::objects::object;
use foldhash::{HashMap, HashSet};
use std::collections::VecDeque;

/// A copy of a file or tree into a draft, in progress.
///
/// While [`Self::subject`] returns an object, call [`Self::step`] in a step of the store and give
/// the result to [`Self::absorb`]. Then commit the draft.
pub struct TreeCopy {
    /// The view to copy from.
    pub(super) source: View,
    /// The view to copy into, which is a draft.
    pub(super) draft: View,
    pub(super) purpose: Purpose,
    /// The file or index of the source that is being copied.
    pub(super) top: ObjectId,
    /// The stub that is to be copied in place of the top, to which it leads.
    stub: Option<Box<Edge>>,
    pub(super) destination: Destination,
    /// Indices of the source above the top that are to be copied without their other entries, the
    /// highest first. Each has the name in it that leads down towards the top.
    pub(super) parents: Vec<(ObjectId, Vec<u8>)>,
    /// The tasks that are not deferred. This is a stack, so the tree is walked depth first.
    tasks: Vec<Task>,
    /// The deferred tasks. See [`Task::queue`].
    queues: [VecDeque<Task>; 3],
    /// The counterpart of each source object that may be met again: indices, and files with several
    /// names.
    pub(super) copies: HashMap<ObjectId, ObjectId>,
    /// The existing objects that have become the counterpart of a different object. None may be
    /// used a second time.
    pub(super) taken: HashSet<ObjectId>,
    /// Indices of the source whose subtrees belong to the tree as well as that of `top`. Each was
    /// reached through a stub, or has been linked back in by a restore.
    pub(super) extra_tops: HashSet<ObjectId>,
    /// The counterparts of `extra_tops`.
    pub(super) extra_top_copies: HashSet<ObjectId>,
}

impl TreeCopy {
    /// Sets up a copy of the object `from`, as `source` shows it, to the place `to` in `draft`.
    /// Nothing is read or changed until the first step.
    pub fn new(
        source: View,
        from: ObjectId,
        draft: View,
        to: Destination,
        purpose: Purpose,
    ) -> Self {
        Self {
            source,
            draft,
            purpose,
            top: from,
            stub: None,
            destination: to,
            parents: Vec::new(),
            tasks: Vec::new(),
            queues: Default::default(),
            copies: HashMap::default(),
            taken: HashSet::default(),
            extra_tops: HashSet::default(),
            extra_top_copies: HashSet::default(),
        }
        .with_first_task()
    }

    /// Puts copies of indices of the source, without their other entries, between the destination's
    /// name and the tree, as `mkdir -p` would. The highest comes first, and each has the name in it
    /// that leads down. Call this before the first step.
    #[must_use]
    pub fn through(self, parents: Vec<(ObjectId, Vec<u8>)>) -> Self {
        Self { parents, ..self }.with_first_task()
    }

    /// Copies a stub of the source instead of the tree that it leads to. Call this before the first
    /// step.
    ///
    /// # Panics
    ///
    /// If the edge is not a stub, or does not lead to the object that was given to [`Self::new`].
    #[must_use]
    pub fn of_stub(self, stub: Edge) -> Self {
        assert!(stub.is_stub() && stub.target == self.top);
        Self { stub: Some(Box::new(stub)), ..self }.with_first_task()
    }

    /// Sets the task with which the copy starts, replacing any earlier choice.
    fn with_first_task(mut self) -> Self {
        self.tasks = vec![match self.destination.clone() {
            Destination::Name(index, name) => {
                self.task_below_parents(0, Location { index, is_new: false, name })
            }
            Destination::Index(to) => Task::Begin(Pair { from: self.top, to, is_new: false }),
        }];
        self
    }

    /// The task that fills `location` once this many of `self.parents` have been created: the next
    /// parent, or after the last of them the top.
    pub(super) fn task_below_parents(&self, parents: usize, location: Location) -> Task {
        match &self.stub {
            _ if parents < self.parents.len() => Task::Parent(parents, location),
            Some(stub) => Task::Stub(stub.clone(), location),
            None => Task::Place(Entry { from: self.top, location, is_home: true }),
        }
    }

    /// The task that the next step will run.
    pub(super) fn next(&self) -> Option<&Task> {
        self.tasks.last().or_else(|| self.queues.iter().find_map(VecDeque::front))
    }

    /// The object of the source that the next step is about. `None` at the end.
    pub fn subject(&self) -> Option<ObjectId> {
        self.next().map(|task| match task {
            Task::Parent(number, _) => self.parents[*number].0,
            Task::Place(entry) | Task::Link(entry) => entry.from,
            Task::Compare(comparison) => comparison.entry.from,
            Task::Stub(edge, _) => edge.index,
            Task::Begin(pair)
            | Task::Setting(pair, _)
            | Task::Prune(pair, _)
            | Task::Entries(pair, _)
            | Task::Pages(pair, _)
            | Task::Xattr(pair, ..)
            | Task::Finish(pair)
            | Task::Close(pair) => pair.from,
        })
    }

    /// Records that a step has succeeded: drops its task, and adds those that follow from it.
    pub fn absorb(&mut self, progress: Progress) {
        if self.tasks.pop().is_none() {
            self.queues.iter_mut().find_map(VecDeque::pop_front);
        }
        if let Some(Pair { from, to, is_new }) = progress.pair {
            self.copies.extend(progress.is_shared.then_some((from, to)));
            self.taken.extend((!is_new && from != to).then_some(to));
            if progress.is_extra_top {
                self.extra_tops.insert(from);
                self.extra_top_copies.insert(to);
            }
        }
        let first = self.tasks.len();
        for task in progress.tasks {
            match task.queue() {
                Some(queue) => self.queues[queue].push_back(task),
                None => self.tasks.push(task),
            }
        }
        // The stack is popped from its end, so the first new task must come last.
        self.tasks[first..].reverse();
    }

    /// An object's attributes in the source. Fails with `Gone` if history no longer has them.
    pub(super) fn source_attr(&self, step: &mut Step<'_>, object: ObjectId) -> Result<Attr> {
        step.within(self.source, |step| Ok(object::find(step, object)?.ok_or(Refusal::Gone)?))
    }

    /// The view that the draft lies over: the store as it was when the draft began.
    pub(super) fn basis(&self, step: &Step<'_>) -> Result<View> {
        let View::Draft(id) = self.draft else { return Err(Refusal::Gone.into()) };
        step.basis(id)
    }

    /// An object's attributes in the basis, provided that it is alive both there and in the
    /// present. Only such an object can be given a new edge.
    pub(super) fn live_attr(&self, step: &mut Step<'_>, id: ObjectId) -> Result<Option<Attr>> {
        let mut found = None;
        for view in [View::Present, self.basis(step)?] {
            found = step.within(view, |step| match object::find(step, id)? {
                Some(attr) => object::is_alive(step, id, &attr).map(|is| is.then_some(attr)),
                None => Ok(None),
            })?;
            if found.is_none() {
                break;
            }
        }
        Ok(found)
    }
}
