//! Makes a place in a draft equal to a file or tree of some instant, without copying data. Clones
//! and restores are this, and then the draft's commit.
//!
//! The tree is what its home edges reach, and the trees without a home that only its stubs lead to.
//! This file gives it its shape; `counterpart` chooses which objects a restore keeps, and `contents`
//! makes each equal to its source.

use crate::base::error::{Error, Refusal, Result};
use crate::base::sabotage::Sabotage;
use crate::base::units::{ObjectId, Slot};
use crate::features::tree_copy::counterpart::{self, Choice};
use crate::mvcc::step::Step;
use crate::mvcc::view::{RetainedBy, View};
use crate::objects::attr::{Attr, Meta, Template};
use crate::objects::edge::{self, Edge};
use crate::objects::index::{self, Removal};
use crate::objects::settings::{self, Setting};
use crate::objects::{class, grant, object};
use foldhash::{HashMap, HashSet};
use std::collections::VecDeque;

pub(super) const EDGES_PER_STEP: usize = 16;

/// What a graft asks on behalf of its user, each time in the view that the object is in.
pub trait Guard {
    type Error: From<Error>;

    fn read(&mut self, step: &mut Step<'_>, object: ObjectId) -> Result<(), Self::Error>;
    /// Asks to change the bytes or the entries of an object that was there already.
    fn change(&mut self, step: &mut Step<'_>, object: ObjectId) -> Result<(), Self::Error>;
    fn remove(&mut self, step: &mut Step<'_>, edge: &Edge) -> Result<(), Self::Error>;
    /// What to give a copy of `source`. `None` leaves an existing object's attributes as they are.
    fn meta(&mut self, source: &Attr, existing: Option<&Attr>)
    -> Result<Option<Meta>, Self::Error>;
    fn may_set_xattr(&self, name: &[u8]) -> bool;
    fn sharing(&self) -> Sharing;

    /// Whether the user can get at the entries of an index, and so could make links to them.
    fn may_reach(&mut self, _tx: &mut Step<'_>, _index: ObjectId) -> Result<bool, Self::Error> {
        Ok(self.sharing() == Sharing::All)
    }

    /// Whether the user may set quotas, and keeps under them.
    fn is_administrator(&self) -> bool {
        false
    }
}

/// Which of the stubs that lead out of the tree may be copied as stubs, and so give access.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    None,
    /// Those that have not been removed since.
    Existing,
    All,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// The name must be free, and immutable files can be written once more.
    Clone,
    Restore,
    /// Like a clone, but in the class of its directory, and sealed if that is immutable.
    Attach,
}

#[derive(Clone)]
pub enum Destination {
    Name(ObjectId, Vec<u8>),
    /// An index that exists.
    Index(ObjectId),
}

/// An object of the source, and the one that is to equal it.
#[derive(Clone, Copy)]
pub(super) struct Pair {
    pub from: ObjectId,
    pub to: ObjectId,
    pub is_new: bool,
}

/// An index of the draft, and a name in it.
#[derive(Clone)]
pub(super) struct Spot {
    pub index: ObjectId,
    pub is_new: bool,
    pub name: Vec<u8>,
}

/// A name that is to lead to the counterpart of an object of the source.
#[derive(Clone)]
pub(super) struct Entry {
    pub from: ObjectId,
    pub spot: Spot,
    /// False only for a stub.
    pub is_home: bool,
}

#[derive(Clone)]
pub(super) enum Task {
    /// Makes the missing parent with this number.
    Parent(usize, Spot),
    Place(Entry),
    /// Places a file that has several names.
    Link(Entry),
    Search(Box<counterpart::Search>),
    Stub(Box<Edge>, Spot),
    Begin(Pair),
    Setting(Pair, Box<Setting>),
    /// Removes the entries after this slot that the source lacks.
    Prune(Pair, Slot),
    Entries(Pair, Slot),
    Pages(Pair, u64),
    /// Sets an extended attribute to the source's, or if false removes it.
    Xattr(Pair, Vec<u8>, bool),
    Finish(Pair),
    /// Finishes an index.
    Close(Pair),
}

impl Task {
    /// The queue in which it waits for all other tasks, if it does. A stub needs to know whether it
    /// leads into the tree, a link which of its names are in it, and every entry sets its index's time.
    fn queue(&self) -> Option<usize> {
        match self {
            Self::Stub(..) => Some(0),
            Self::Link(_) => Some(1),
            Self::Close(_) if !Sabotage::EarlyClose.is_on() => Some(2),
            _ => None,
        }
    }
}

/// What a step has found, for [`Graft::absorb`] once the step has succeeded.
#[derive(Default)]
pub struct Progress {
    /// In the order that they are to be done.
    tasks: Vec<Task>,
    pair: Option<Pair>,
    /// Whether the pair may be met again.
    is_shared: bool,
    /// Whether the pair is a part of the tree that its top does not reach by home edges.
    is_annex: bool,
}

impl From<Vec<Task>> for Progress {
    fn from(tasks: Vec<Task>) -> Self {
        Self { tasks, ..Self::default() }
    }
}

pub struct TreeCopy {
    pub(super) source: View,
    pub(super) draft: View,
    pub(super) purpose: Purpose,
    pub(super) top: ObjectId,
    /// The stub that is to be copied in place of the top, to which it leads.
    stub: Option<Box<Edge>>,
    pub(super) destination: Destination,
    /// Indices of the source above the top, each with the name that leads on.
    parents: Vec<(ObjectId, Vec<u8>)>,
    tasks: Vec<Task>,
    queues: [VecDeque<Task>; 3],
    /// The counterparts of indices, and of files with several names.
    copies: HashMap<ObjectId, ObjectId>,
    /// The objects that have become the counterpart of another.
    pub(super) taken: HashSet<ObjectId>,
    /// Indices of the source that belong to the tree without being below its top, and their counterparts.
    pub(super) annexes: [HashSet<ObjectId>; 2],
}

impl TreeCopy {
    pub fn new(
        source: View,
        from: ObjectId,
        draft: View,
        to: Destination,
        purpose: Purpose,
    ) -> Self {
        let (stub, parents, tasks, queues, copies, taken, annexes) = Default::default();
        let (top, destination) = (from, to);
        Self {
            source,
            draft,
            purpose,
            top,
            stub,
            destination,
            parents,
            tasks,
            queues,
            copies,
            taken,
            annexes,
        }
        .rewound()
    }

    /// Puts copies of indices of the source, without their entries, between the destination's name
    /// and the tree. Each comes with the name in it that leads on. This is for before the first step.
    #[must_use]
    pub fn through(self, parents: Vec<(ObjectId, Vec<u8>)>) -> Self {
        Self { parents, ..self }.rewound()
    }

    /// Copies a stub of the source instead of the tree that it leads to. This too is for before the first step.
    #[must_use]
    pub fn of_stub(self, stub: Edge) -> Self {
        assert!(stub.is_stub() && stub.target == self.top);
        Self { stub: Some(Box::new(stub)), ..self }.rewound()
    }

    fn rewound(mut self) -> Self {
        self.tasks = vec![match self.destination.clone() {
            Destination::Name(index, name) => self.descent(0, Spot { index, is_new: false, name }),
            Destination::Index(to) => Task::Begin(Pair { from: self.top, to, is_new: false }),
        }];
        self
    }

    /// The task that fills a spot which has so many parents above it.
    fn descent(&self, parents: usize, spot: Spot) -> Task {
        match &self.stub {
            _ if parents < self.parents.len() => Task::Parent(parents, spot),
            Some(stub) => Task::Stub(stub.clone(), spot),
            None => Task::Place(Entry { from: self.top, spot, is_home: true }),
        }
    }

    fn next(&self) -> Option<&Task> {
        self.tasks.last().or_else(|| self.queues.iter().find_map(VecDeque::front))
    }

    /// The object of the source that the next step is about. `None` at the end.
    pub fn subject(&self) -> Option<ObjectId> {
        self.next().map(|task| match task {
            Task::Parent(number, _) => self.parents[*number].0,
            Task::Place(entry) | Task::Link(entry) => entry.from,
            Task::Search(survey) => survey.entry.from,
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

    pub fn absorb(&mut self, progress: Progress) {
        if self.tasks.pop().is_none() {
            self.queues.iter_mut().find_map(VecDeque::pop_front);
        }
        if let Some(Pair { from, to, is_new }) = progress.pair {
            self.copies.extend(progress.is_shared.then_some((from, to)));
            self.taken.extend((!is_new && from != to).then_some(to));
            if progress.is_annex {
                self.annexes[0].insert(from);
                self.annexes[1].insert(to);
            }
        }
        let first = self.tasks.len();
        for task in progress.tasks {
            match task.queue() {
                Some(queue) => self.queues[queue].push_back(task),
                None => self.tasks.push(task),
            }
        }
        self.tasks[first..].reverse();
    }

    pub fn step<G: Guard>(&self, step: &mut Step<'_>, guard: &mut G) -> Result<Progress, G::Error> {
        step.enter(self.draft)?;
        let Some(task) = self.next() else { return Ok(Progress::default()) };
        let done = |()| Vec::new();
        Ok(Progress::from(match *task {
            Task::Parent(number, ref spot) => return self.parent(step, guard, number, spot),
            Task::Place(ref entry) | Task::Link(ref entry) => {
                return self.place(step, guard, entry);
            }
            Task::Search(ref survey) => {
                let choice = self.survey(step, guard, survey)?;
                return self.settle(step, guard, &survey.entry, choice);
            }
            Task::Begin(pair) => return self.begin(step, guard, pair),
            Task::Stub(ref edge, ref spot) => self.stub(step, guard, edge, spot)?,
            Task::Setting(pair, ref setting) => {
                settings::propose(step, pair.to, setting).map(done)?
            }
            Task::Prune(pair, after) => self.prune(step, guard, pair, after)?,
            Task::Entries(pair, after) => self.entries(step, pair, after)?,
            Task::Pages(pair, first) => self.pages(step, pair, first)?,
            Task::Xattr(pair, ref name, is_set) => {
                self.xattr(step, pair, name, is_set).map(done)?
            }
            Task::Finish(pair) | Task::Close(pair) => self.finish(step, guard, pair).map(done)?,
        }))
    }

    pub(super) fn source_attr(&self, step: &mut Step<'_>, object: ObjectId) -> Result<Attr> {
        step.within(self.source, |step| Ok(object::find(step, object)?.ok_or(Refusal::Gone)?))
    }

    /// Makes a name free, and checks that the user may fill it.
    fn vacate<G: Guard>(
        &self,
        step: &mut Step<'_>,
        guard: &mut G,
        spot: &Spot,
    ) -> Result<(), G::Error> {
        if !spot.is_new {
            guard.change(step, spot.index)?;
        }
        match index::find(step, spot.index, &spot.name)? {
            Some(_) if self.purpose != Purpose::Restore => Err(Error::from(Refusal::Exists).into()),
            Some(edge) => {
                guard.remove(step, &edge)?;
                Ok(index::remove(step, &edge, Removal::Force)?)
            }
            None => Ok(()),
        }
    }

    fn create<G: Guard>(
        &self,
        step: &mut Step<'_>,
        guard: &mut G,
        entry: &Entry,
    ) -> Result<Pair, G::Error> {
        let (attr, spot) = (self.source_attr(step, entry.from)?, &entry.spot);
        self.vacate(step, guard, spot)?;
        let Meta { mode, flags, uid, gid, .. } = guard.meta(&attr, None)?.unwrap_or(attr.meta);
        let template = Template { kind: attr.kind, mode, flags, uid, gid, device: attr.device };
        let (edge, _) = index::create(step, spot.index, &spot.name, &template)?;
        let pair = Pair { from: entry.from, to: edge.target, is_new: true };
        if attr.is_index() && !entry.is_home {
            index::unhome(step, edge)?;
        }
        Ok(pair)
    }

    /// Has an entry lead to an object that exists, even one whose last edge the draft has removed.
    fn link<G: Guard>(
        &self,
        step: &mut Step<'_>,
        guard: &mut G,
        entry: &Entry,
        to: ObjectId,
    ) -> Result<(), G::Error> {
        let (Entry { from, spot, .. }, attr) = (entry, object::attr(step, to)?);
        // The top and its parents have their homes, even if a stub has led to an index above them.
        let is_placed = self.copies.contains_key(from)
            && (*from == self.top || self.parents.iter().any(|(parent, _)| parent == from));
        let is_home = entry.is_home && attr.is_index() && !is_placed;
        let there = index::find(step, spot.index, &spot.name)?;
        if there.is_some_and(|edge| (edge.target, edge.is_home, edge.grant) == (to, is_home, None))
        {
            return Ok(());
        }
        self.vacate(step, guard, spot)?;
        let edge = index::attach(step, spot.index, &spot.name, to, None)?;
        if is_home && !index::is_within(step, spot.index, to)? {
            index::move_home(step, &edge)?;
        }
        Ok(())
    }

    fn parent<G: Guard>(
        &self,
        step: &mut Step<'_>,
        guard: &mut G,
        number: usize,
        spot: &Spot,
    ) -> Result<Progress, G::Error> {
        let (from, ref name) = self.parents[number];
        let attr = self.source_attr(step, from)?;
        if index::find(step, spot.index, &spot.name)?.is_some() {
            return Err(Error::from(Refusal::Exists).into());
        } else if attr.xattr_bytes > 0 {
            step.within(self.source, |step| guard.read(step, from))?;
        }
        let pair = self.create(step, guard, &Entry { from, spot: spot.clone(), is_home: true })?;
        let spot = Spot { index: pair.to, is_new: true, name: name.clone() };
        let mut tasks = self.properties(step, guard, pair, &attr)?;
        tasks.extend([self.descent(number + 1, spot), Task::Close(pair)]);
        // A stub that led to the parent leads to the copy only if that is all that is left.
        let is_shared = self.living(step, from)?.is_none();
        Ok(Progress { tasks, pair: Some(pair), is_shared, is_annex: false })
    }

    fn place<G: Guard>(
        &self,
        step: &mut Step<'_>,
        guard: &mut G,
        entry: &Entry,
    ) -> Result<Progress, G::Error> {
        let attr = self.source_attr(step, entry.from)?;
        if attr.class.is_portal() {
            let there = index::find(step, entry.spot.index, &entry.spot.name)?;
            let is_there = there.is_some_and(|edge| edge.target == entry.from && !edge.is_stub());
            let is_kept = is_there && self.purpose == Purpose::Restore;
            return Ok(is_kept.then(Progress::default).ok_or(Error::from(Refusal::Abroad))?);
        } else if let Some(&copy) = self.copies.get(&entry.from) {
            return self.link(step, guard, entry, copy).map(|()| Progress::default());
        }
        let choice = self.choose(step, guard, entry, &attr)?;
        self.settle(step, guard, entry, choice)
    }

    fn settle<G: Guard>(
        &self,
        step: &mut Step<'_>,
        guard: &mut G,
        entry: &Entry,
        choice: Choice,
    ) -> Result<Progress, G::Error> {
        let pair = match choice {
            Choice::Undecided(survey) => return Ok(vec![Task::Search(survey)].into()),
            Choice::New => self.create(step, guard, entry)?,
            Choice::Keep(to) | Choice::Rejoin(to) => {
                self.link(step, guard, entry, to)?;
                Pair { from: entry.from, to, is_new: false }
            }
        };
        let is_annex = !entry.is_home || matches!(choice, Choice::Rejoin(_));
        Ok(Progress { is_annex, ..self.begin(step, guard, pair)? })
    }

    fn begin<G: Guard>(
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
            tasks.extend(self.refill(step, guard, pair, &attr)?);
            tasks.extend(self.properties(step, guard, pair, &attr)?);
            tasks.push(Task::Finish(pair));
        }
        let is_shared = attr.is_index() || attr.links > 1;
        Ok(Progress { tasks, pair: Some(pair), is_shared, is_annex: false })
    }

    fn prune<G: Guard>(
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
            self.vacate(
                step,
                guard,
                &Spot { index: pair.to, is_new: false, name: edge.name.to_vec() },
            )?;
        }
        Ok(vec![Task::Prune(pair, edge.slot)])
    }

    fn entries(&self, step: &mut Step<'_>, pair: Pair, after: Slot) -> Result<Vec<Task>> {
        step.enter(self.source)?;
        let (edges, mut tasks) = (edge::edges(step, pair.from, after, EDGES_PER_STEP)?, Vec::new());
        for edge in &edges {
            let spot = Spot { index: pair.to, is_new: pair.is_new, name: edge.name.to_vec() };
            let entry = Entry { from: edge.target, spot, is_home: true };
            if !class::is_shown(step, edge.target, None)? {
                continue;
            }
            tasks.push(if edge.is_stub() {
                Task::Stub(Box::new(edge.clone()), entry.spot)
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

    /// A stub into the tree leads to the copy. One that leaves it leads where it did, unless that is
    /// gone, or is not for the user to share; then that is copied too.
    fn stub<G: Guard>(
        &self,
        step: &mut Step<'_>,
        guard: &mut G,
        edge: &Edge,
        spot: &Spot,
    ) -> Result<Vec<Task>, G::Error> {
        let (target, is_plain) = (edge.target, edge.grant.is_none());
        let entry = Entry { from: target, spot: spot.clone(), is_home: false };
        if let Some(&copy) = self.copies.get(&target).filter(|_| is_plain) {
            return self.link(step, guard, &entry, copy).map(|()| Vec::new());
        } else if is_plain && self.purpose == Purpose::Restore && self.is_annex(step, target)? {
            return Ok(vec![Task::Place(entry)]);
        }
        let there = index::find(step, spot.index, &spot.name)?;
        if there.as_ref().is_some_and(|there| {
            there.is_stub() && (there.target, there.grant) == (target, edge.grant)
        }) {
            return Ok(Vec::new());
        } else if self.may_share(step, guard, edge)? {
            self.vacate(step, guard, spot)?;
            index::attach(step, spot.index, &spot.name, target, edge.grant)?;
        } else if is_plain {
            return Ok(vec![Task::Place(entry)]);
        } else if there.is_some() {
            self.vacate(step, guard, spot)?;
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
        let Some(now) = self.living(step, stub.target)?.filter(|_| is_allowed) else {
            return Ok(false);
        };
        Ok(match stub.grant {
            Some(id) => grant::find(step, id)?.is_some(),
            // A tree without a home is no one else's, so a clone has its own.
            None => {
                self.purpose == Purpose::Restore
                    || now.class.is_portal()
                    || index::is_within(step, stub.target, ObjectId::ROOT)?
            }
        })
    }
}
