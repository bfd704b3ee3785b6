//! Makes a place in a draft equal to a file or tree of some instant, without copying data. Clones
//! and restores are this, and then the draft's commit.
//!
//! The tree is what its home edges reach. Stubs are made last, when it is known whether they lead
//! into it. Indices that are there already stay, as do files that are the very same object.

use crate::{
    Error, Instant, ObjectId, Refusal, Result, Slot, Txn, View,
    catalog::{Extent, Holding},
    class::{self, Class},
    draft::Overlay,
    file, grant,
    index::{self, Edge, Removal},
    object::{self, Attr, Meta, Template},
    objects::{Layer, pages},
    xattr,
};
use foldhash::HashMap;
use std::collections::VecDeque;

const EXTENTS_PER_STEP: usize = if cfg!(test) { 2 } else { 16 };

/// What a graft asks on behalf of its user, each time in the view that the object is in.
pub trait Guard {
    type Error: From<Error>;

    fn read(&mut self, tx: &mut Txn<'_>, object: ObjectId) -> Result<(), Self::Error>;
    /// Asks to change the bytes or the entries of an object that was there already.
    fn change(&mut self, tx: &mut Txn<'_>, object: ObjectId) -> Result<(), Self::Error>;
    fn remove(&mut self, tx: &mut Txn<'_>, edge: &Edge) -> Result<(), Self::Error>;
    /// What to give a copy of `source`. `None` leaves an existing object's attributes as they are.
    fn meta(&mut self, source: &Attr, existing: Option<&Attr>)
    -> Result<Option<Meta>, Self::Error>;
    fn may_set_xattr(&self, name: &[u8]) -> bool;
    fn sharing(&self) -> Sharing;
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
struct Pair {
    from: ObjectId,
    to: ObjectId,
    is_new: bool,
}

/// An index of the draft, and a name in it.
#[derive(Clone)]
struct Spot {
    index: ObjectId,
    is_new: bool,
    name: Vec<u8>,
}

#[derive(Clone)]
enum Task {
    Place {
        from: ObjectId,
        spot: Spot,
        is_home: bool,
    },
    Stub(Box<Edge>, Spot),
    Begin(Pair),
    /// Removes the entries after this slot that the source lacks.
    Prune(Pair, Slot),
    Entries(Pair, Slot),
    Pages(Pair, u64),
    Xattr(Pair, Vec<u8>),
    Finish(Pair),
}

/// What a step has found, for [`Graft::absorb`] once the step has succeeded.
#[derive(Default)]
pub struct Progress {
    /// In the order that they are to be done.
    tasks: Vec<Task>,
    pair: Option<Pair>,
}

pub struct Graft {
    source: View,
    draft: View,
    purpose: Purpose,
    tasks: Vec<Task>,
    stubs: VecDeque<Task>,
    /// The counterparts of indices, and of files with several names.
    copies: HashMap<ObjectId, ObjectId>,
}

impl Graft {
    pub fn new(
        source: View,
        from: ObjectId,
        draft: View,
        to: Destination,
        purpose: Purpose,
    ) -> Self {
        let task = match to {
            Destination::Name(index, name) => {
                Task::Place { from, spot: Spot { index, is_new: false, name }, is_home: true }
            }
            Destination::Index(to) => Task::Begin(Pair { from, to, is_new: false }),
        };
        Self {
            source,
            draft,
            purpose,
            tasks: vec![task],
            stubs: VecDeque::new(),
            copies: HashMap::default(),
        }
    }

    fn next(&self) -> Option<&Task> {
        self.tasks.last().or(self.stubs.front())
    }

    /// The object of the source that the next step is about. `None` at the end.
    pub fn subject(&self) -> Option<ObjectId> {
        self.next().map(|task| match task {
            Task::Place { from, .. } => *from,
            Task::Stub(edge, _) => edge.index,
            Task::Begin(pair)
            | Task::Prune(pair, _)
            | Task::Entries(pair, _)
            | Task::Pages(pair, _)
            | Task::Xattr(pair, _)
            | Task::Finish(pair) => pair.from,
        })
    }

    pub fn absorb(&mut self, progress: Progress) {
        if self.tasks.pop().is_none() {
            self.stubs.pop_front();
        }
        self.copies.extend(progress.pair.map(|pair| (pair.from, pair.to)));
        let (stubs, tasks): (Vec<_>, Vec<_>) =
            progress.tasks.into_iter().partition(|task| matches!(task, Task::Stub(..)));
        self.stubs.extend(stubs);
        self.tasks.extend(tasks.into_iter().rev());
    }

    pub fn step<G: Guard>(&self, tx: &mut Txn<'_>, guard: &mut G) -> Result<Progress, G::Error> {
        tx.enter(self.draft)?;
        let tasks = match self.next().cloned() {
            None => Vec::new(),
            Some(Task::Place { from, spot, is_home }) => {
                return self.place(tx, guard, from, &spot, is_home);
            }
            Some(Task::Begin(pair)) => return self.begin(tx, guard, pair),
            Some(Task::Stub(edge, spot)) => self.stub(tx, guard, &edge, spot)?,
            Some(Task::Prune(pair, after)) => self.prune(tx, guard, pair, after)?,
            Some(Task::Entries(pair, after)) => self.entries(tx, pair, after)?,
            Some(Task::Pages(pair, first)) => self.pages(tx, pair, first)?,
            Some(Task::Xattr(pair, name)) => self.xattr(tx, pair, &name).map(|()| Vec::new())?,
            Some(Task::Finish(pair)) => self.finish(tx, guard, pair).map(|()| Vec::new())?,
        };
        Ok(Progress { tasks, pair: None })
    }

    fn source_attr(&self, tx: &mut Txn<'_>, object: ObjectId) -> Result<Attr> {
        tx.within(self.source, |tx| Ok(object::find(tx, object)?.ok_or(Refusal::Gone)?))
    }

    /// Makes a name free, and checks that the user may fill it.
    fn vacate<G: Guard>(
        &self,
        tx: &mut Txn<'_>,
        guard: &mut G,
        spot: &Spot,
    ) -> Result<(), G::Error> {
        if !spot.is_new {
            guard.change(tx, spot.index)?;
        }
        match index::find(tx, spot.index, &spot.name)? {
            Some(_) if self.purpose != Purpose::Restore => Err(Error::from(Refusal::Exists).into()),
            Some(edge) => {
                guard.remove(tx, &edge)?;
                Ok(index::remove(tx, &edge, Removal::Force)?)
            }
            None => Ok(()),
        }
    }

    fn place<G: Guard>(
        &self,
        tx: &mut Txn<'_>,
        guard: &mut G,
        from: ObjectId,
        spot: &Spot,
        is_home: bool,
    ) -> Result<Progress, G::Error> {
        let attr = self.source_attr(tx, from)?;
        let there = index::find(tx, spot.index, &spot.name)?
            .filter(|edge| self.purpose == Purpose::Restore && !edge.is_stub());
        if attr.class.is_portal() {
            let is_there = there.is_some_and(|edge| edge.target == from);
            return if is_there {
                Ok(Progress::default())
            } else {
                Err(Error::from(Refusal::Abroad).into())
            };
        } else if let Some(&copy) = self.copies.get(&from) {
            if there.is_none_or(|edge| edge.target != copy) {
                self.vacate(tx, guard, spot)?;
                let edge = index::preserve(tx, spot.index, &spot.name, copy)?;
                // A stub can lead below the top of a tree that has no home, before that top is met.
                if attr.is_index()
                    && is_home
                    && object::attr(tx, copy)?.home().is_none()
                    && !index::is_within(tx, spot.index, copy)?
                {
                    index::rehome(tx, &edge)?;
                }
            }
            return Ok(Progress::default());
        }
        if let Some(edge) = there {
            let now = object::attr(tx, edge.target)?;
            let is_writable = now.class != Class::Immutable || now.version == attr.version;
            let is_reusable = (attr.is_index() && now.is_index() && is_home)
                || (edge.target == from && is_writable);
            if is_reusable && !now.class.is_portal() {
                return self.begin(tx, guard, Pair { from, to: edge.target, is_new: false });
            }
        }
        self.vacate(tx, guard, spot)?;
        let Meta { mode, flags, uid, gid, .. } = guard.meta(&attr, None)?.unwrap_or(attr.meta);
        let template = Template { kind: attr.kind, mode, flags, uid, gid, device: attr.device };
        let (edge, _) = index::create(tx, spot.index, &spot.name, &template)?;
        let pair = Pair { from, to: edge.target, is_new: true };
        if attr.is_index() && !is_home {
            index::unhome(tx, edge)?;
        }
        self.begin(tx, guard, pair)
    }

    fn begin<G: Guard>(
        &self,
        tx: &mut Txn<'_>,
        guard: &mut G,
        pair: Pair,
    ) -> Result<Progress, G::Error> {
        let Pair { from, to, is_new } = pair;
        let (attr, now) = (self.source_attr(tx, from)?, object::attr(tx, to)?);
        let mut tasks = Vec::new();
        if attr.is_index() {
            tx.within(self.source, |tx| guard.read(tx, from))?;
            tasks.extend((!is_new).then_some(Task::Prune(pair, Slot::default())));
            tasks.push(Task::Entries(pair, Slot::default()));
        } else if is_new || now.version != attr.version {
            tx.within(self.source, |tx| guard.read(tx, from))?;
            if !is_new {
                guard.change(tx, to)?;
            }
            file::truncate(tx, to, 0)?;
            if attr.inline {
                let bytes =
                    tx.within(self.source, |tx| file::inline_bytes(tx, from).map(<[u8]>::to_vec))?;
                file::write(tx, to, 0, &bytes)?;
            }
            file::truncate(tx, to, attr.size)?;
            tasks.extend((attr.pages > 0).then_some(Task::Pages(pair, 0)));
        }
        if (attr.xattr_bytes, now.xattr_bytes) != (0, 0)
            && (is_new || guard.meta(&attr, Some(&now))?.is_some())
        {
            // Those that are to go come first, since there is a limit on all together.
            let (own, wanted) =
                (xattr::names(tx, to)?, tx.within(self.source, |tx| xattr::names(tx, from))?);
            let names = own.into_iter().filter(|name| !wanted.contains(name)).chain(wanted.clone());
            tasks.extend(
                names.filter(|name| guard.may_set_xattr(name)).map(|name| Task::Xattr(pair, name)),
            );
        }
        tasks.push(Task::Finish(pair));
        Ok(Progress { tasks, pair: (attr.is_index() || attr.links > 1).then_some(pair) })
    }

    fn prune<G: Guard>(
        &self,
        tx: &mut Txn<'_>,
        guard: &mut G,
        pair: Pair,
        after: Slot,
    ) -> Result<Vec<Task>, G::Error> {
        let Some(edge) = index::edges(tx, pair.to, after, 1)?.pop() else { return Ok(Vec::new()) };
        let is_wanted =
            tx.within(self.source, |tx| index::find(tx, pair.from, &edge.name))?.is_some();
        if !is_wanted && class::is_shown(tx, edge.target, None)? {
            self.vacate(
                tx,
                guard,
                &Spot { index: pair.to, is_new: false, name: edge.name.to_vec() },
            )?;
        }
        Ok(vec![Task::Prune(pair, edge.slot)])
    }

    fn entries(&self, tx: &mut Txn<'_>, pair: Pair, after: Slot) -> Result<Vec<Task>> {
        tx.enter(self.source)?;
        let (edges, mut tasks) = (index::edges(tx, pair.from, after, 16)?, Vec::new());
        for edge in &edges {
            let spot = Spot { index: pair.to, is_new: pair.is_new, name: edge.name.to_vec() };
            if class::is_shown(tx, edge.target, None)? {
                tasks.push(if edge.is_stub() {
                    Task::Stub(Box::new(edge.clone()), spot)
                } else {
                    Task::Place { from: edge.target, spot, is_home: true }
                });
            }
        }
        tasks.extend(edges.last().map(|last| Task::Entries(pair, last.slot)));
        Ok(tasks)
    }

    /// A stub into the tree leads to the copy. One that leaves it leads where it did, unless that is
    /// gone, or has no home and so is no one else's; then that is copied too.
    fn stub<G: Guard>(
        &self,
        tx: &mut Txn<'_>,
        guard: &mut G,
        edge: &Edge,
        spot: Spot,
    ) -> Result<Vec<Task>, G::Error> {
        let copy = self.copies.get(&edge.target).copied().filter(|_| edge.grant.is_none());
        let target = copy.unwrap_or(edge.target);
        let there = index::find(tx, spot.index, &spot.name)?;
        if there.is_some_and(|there| {
            there.is_stub() && (there.target, there.grant) == (target, edge.grant)
        }) {
            return Ok(Vec::new());
        }
        let is_alive = |tx: &mut Txn<'_>| {
            let attr = object::find(tx, target)?;
            attr.map_or(Ok(false), |attr| object::is_alive(tx, target, &attr))
        };
        let may_lead_there = match (guard.sharing(), edge.grant) {
            _ if copy.is_some() => true,
            (Sharing::None, _) => false,
            _ if !is_alive(tx)? => false,
            (Sharing::Existing, _) if index::locate(tx, target, edge.id)?.is_none() => false,
            (_, Some(id)) => grant::find(tx, id)?.is_some(),
            (_, None) => {
                index::is_within(tx, target, ObjectId::ROOT)?
                    || crate::portal::destination(tx, target)?.is_some()
            }
        };
        if may_lead_there {
            self.vacate(tx, guard, &spot)?;
            index::preserve_under(tx, spot.index, &spot.name, target, edge.grant)?;
        } else if edge.grant.is_none() {
            return Ok(vec![Task::Place { from: target, spot, is_home: false }]);
        }
        Ok(Vec::new())
    }

    fn pages(&self, tx: &mut Txn<'_>, pair: Pair, first: u64) -> Result<Vec<Task>> {
        let range = first..self.source_attr(tx, pair.from)?.size.div_ceil(crate::BLOCK_BYTES);
        let at = if let View::Past(at, _) = self.source { at } else { Instant::NEVER };
        let layer = Layer { file: pair.from, at: Some(at) };
        layer.require_placed(tx, range.clone())?;
        let extents = layer.extents(tx, range.clone(), EXTENTS_PER_STEP)?;
        let extents: Vec<_> =
            extents.iter().filter_map(|extent| extent.clipped(range.clone())).collect();
        let Some(end) = extents.last().map(|last| last.pages().end) else { return Ok(Vec::new()) };
        let mut attr = object::attr(tx, pair.to)?;
        Overlay::prepare(tx, pair.to, &mut attr)?;
        Overlay::extend(tx, pair.to, &mut attr, end, |tx, shadow, own| {
            extents.into_iter().try_for_each(|extent| {
                let holding = match extent.holding {
                    Holding::Own => Holding::Borrowed(pair.from),
                    Holding::Erased => return Err(Refusal::Gone.into()),
                    borrowed => borrowed,
                };
                pages::attach(tx, shadow, own, Extent { holding, ..extent })
            })
        })?;
        object::save(tx, pair.to, &attr)?;
        Ok(Vec::from_iter((end < range.end).then_some(Task::Pages(pair, end))))
    }

    fn xattr(&self, tx: &mut Txn<'_>, pair: Pair, name: &[u8]) -> Result<()> {
        let value = tx.within(self.source, |tx| xattr::get(tx, pair.from, name))?;
        if xattr::get(tx, pair.to, name)? == value {
            Ok(())
        } else {
            xattr::set(tx, pair.to, name, value.as_deref())
        }
    }

    fn finish<G: Guard>(
        &self,
        tx: &mut Txn<'_>,
        guard: &mut G,
        pair: Pair,
    ) -> Result<(), G::Error> {
        let (attr, now) = (self.source_attr(tx, pair.from)?, object::attr(tx, pair.to)?);
        let meta = guard.meta(&attr, (!pair.is_new).then_some(&now))?.unwrap_or(now.meta);
        let class = match attr.class {
            _ if !pair.is_new => now.class,
            _ if self.purpose == Purpose::Attach => {
                if now.class == Class::Pliable {
                    Class::Immutable
                } else {
                    now.class
                }
            }
            Class::Immutable if self.purpose == Purpose::Restore => Class::Immutable,
            class => class.bequest(attr.kind),
        };
        if (meta, class) != (now.meta, now.class) {
            object::update(tx, pair.to, |attr, time| {
                (attr.meta, attr.class, attr.ctime) = (meta, class, time);
                Ok(())
            })?;
        }
        Ok(())
    }
}
