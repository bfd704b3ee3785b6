//! What the store should hold, as plainly as it can be said, and the operations on both.

use super::mode::Mode;
use crate::base::error::{Error, Refusal, Result};
use crate::base::units::{ClientId, Gid, ObjectId, Slot, Uid};
use crate::format::attr::{Class, Kind, Template};
use crate::mvcc::step::Step;
use crate::mvcc::view::View;
use crate::objects::index::{self, Removal};
use crate::objects::{class, edge, file, object, ranges, xattr};
use crate::store::handle::Store;
use std::cell::RefCell;
use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::rc::Rc;

pub(super) type Name = Vec<u8>;

thread_local! {
/// The top of every fork that this run has made.
pub(super) static TOPS: RefCell<BTreeSet<ObjectId>> = RefCell::default();
}

fn is_top(id: ObjectId) -> bool {
    TOPS.with_borrow(|tops| tops.contains(&id))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Link {
    pub target: ObjectId,
    pub is_home: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Object {
    pub is_index: bool,
    pub class: Class,
    pub is_unpublished: bool,
    pub mode: u16,
    pub data: Vec<u8>,
    pub links: BTreeMap<Name, Link>,
    pub xattrs: BTreeMap<Name, Vec<u8>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Model(pub BTreeMap<ObjectId, Rc<Object>>);

#[derive(Clone, Debug)]
pub(super) enum Op {
    Create {
        index: ObjectId,
        name: Name,
        is_index: bool,
    },
    Preserve {
        index: ObjectId,
        name: Name,
        target: ObjectId,
    },
    Remove {
        index: ObjectId,
        name: Name,
        removal: Removal,
    },
    Rename {
        index: ObjectId,
        name: Name,
        to: ObjectId,
        new_name: Name,
    },
    Rehome {
        index: ObjectId,
        name: Name,
    },
    Write {
        file: ObjectId,
        offset: usize,
        len: usize,
        seed: u64,
    },
    Truncate {
        file: ObjectId,
        size: usize,
    },
    Punch {
        file: ObjectId,
        bytes: Range<usize>,
    },
    /// Copies a range to the same offsets of `file`, by sharing blocks where that is possible.
    Share {
        file: ObjectId,
        source: ObjectId,
        bytes: Range<usize>,
    },
    Chmod {
        object: ObjectId,
        mode: u16,
    },
    Class {
        object: ObjectId,
        class: Class,
    },
    /// Makes a file that is hidden until it is closed.
    CreateUnpublished {
        index: ObjectId,
        name: Name,
    },
    Close {
        file: ObjectId,
    },
    Xattr {
        object: ObjectId,
        name: Name,
        len: Option<usize>,
        seed: u64,
    },
}

pub(super) fn bytes(len: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    if Mode::compresses() && !seed.is_multiple_of(4) {
        bytes.chunks_mut(64).for_each(|chunk| {
            chunk.iter_mut().skip(seed as usize % 40 + 1).for_each(|byte| *byte = 1)
        });
    }
    bytes
}

pub(super) fn template(kind: Kind) -> Template {
    Template::new(kind, 0, Uid(0), Gid(0))
}

impl Op {
    /// Applies the operation to the store, and returns the object that it made, if any.
    pub(super) fn run(&self, step: &mut Step<'_>) -> Result<Option<ObjectId>> {
        match self {
            Self::Create { index, name, is_index } => {
                let template = template(if *is_index { Kind::Index } else { Kind::File });
                return Ok(Some(index::create(step, *index, name, &template)?.0.target));
            }
            Self::CreateUnpublished { index, name } => {
                let file = index::create(step, *index, name, &template(Kind::File))?.0.target;
                return class::mark_unpublished(step, file, ClientId(1)).map(|()| Some(file));
            }
            Self::Class { object, class } => class::set(step, *object, *class)?,
            Self::Close { file } => class::finish(step, *file)?,
            Self::Preserve { index, name, target } => {
                class::publish(step, *target)?;
                index::preserve(step, *index, name, *target)?;
            }
            Self::Remove { index, name, removal } => {
                let edge = index::lookup(step, *index, name)?;
                index::remove(step, &edge, *removal)?;
            }
            Self::Rename { index, name, to, new_name } => {
                let edge = index::lookup(step, *index, name)?;
                class::publish(step, edge.target)?;
                index::rename(step, &edge, *to, new_name)?;
            }
            Self::Rehome { index, name } => {
                let edge = index::lookup(step, *index, name)?;
                index::rehome(step, &edge)?;
            }
            Self::Write { file, offset, len, seed } => {
                file::write(step, *file, *offset as u64, &bytes(*len, *seed))?
            }
            Self::Truncate { file, size } => file::truncate(step, *file, *size as u64)?,
            Self::Punch { file, bytes } => {
                let (mut offset, end) = (bytes.start as u64, bytes.end as u64);
                begin_change(step, *file)?;
                while offset < end {
                    offset = ranges::punch(step, *file, offset..end)?;
                }
            }
            Self::Share { file, source, bytes } => share(step, *file, *source, bytes)?,
            Self::Chmod { object, mode } => {
                object::set_meta(step, *object, |meta, _| meta.mode = *mode)?;
            }
            Self::Xattr { object, name, len, seed } => {
                xattr::set(step, *object, name, len.map(|len| bytes(len, *seed)).as_deref())?;
            }
        }
        Ok(None)
    }
}

/// Meets the refusals that any change to a file would, even if the rest turns out to do nothing.
fn begin_change(step: &mut Step<'_>, file: ObjectId) -> Result<()> {
    let size = object::attr(step, file)?.size;
    file::truncate(step, file, size)
}

fn share(
    step: &mut Step<'_>,
    file: ObjectId,
    source: ObjectId,
    bytes: &Range<usize>,
) -> Result<()> {
    begin_change(step, file)?;
    let (mut offset, end) =
        (bytes.start as u64, object::attr(step, source)?.size.min(bytes.end as u64));
    while offset < end {
        let Some(reached) = ranges::share(step, file, source, offset..end)? else {
            let rest = file::read_to_vec(step, source, offset, (end - offset) as usize)?;
            return file::write(step, file, offset, &rest);
        };
        offset = reached;
    }
    Ok(())
}

/// The refusals that an operation may meet. Some depend on whether garbage has been freed yet.
#[derive(Debug, Default)]
pub(super) struct Expectation {
    pub certain: Option<Refusal>,
    pub possible: Vec<Refusal>,
}

impl Model {
    pub(super) fn empty() -> Self {
        Self([(ObjectId::ROOT, Rc::new(Object { is_index: true, ..Object::default() }))].into())
    }

    pub(super) fn reach(&self, roots: impl IntoIterator<Item = ObjectId>) -> BTreeSet<ObjectId> {
        let mut pending: Vec<_> = roots.into_iter().chain([ObjectId::ROOT]).collect();
        let mut reached = BTreeSet::new();
        while let Some(id) = pending.pop() {
            if reached.insert(id) {
                pending.extend(self.0[&id].links.values().map(|link| link.target));
            }
        }
        reached
    }

    pub(super) fn pruned(&self, roots: impl IntoIterator<Item = ObjectId>) -> Self {
        Self(self.reach(roots).into_iter().map(|id| (id, self.0[&id].clone())).collect())
    }

    /// What the root reaches, without the files that are `hidden`.
    pub(super) fn without(&self, hidden: impl Fn(ObjectId, &Object) -> bool) -> Self {
        let mut model = self.pruned([]);
        let hidden: BTreeSet<_> =
            model.0.iter().filter(|(id, object)| hidden(**id, object)).map(|(id, _)| *id).collect();
        for object in model
            .0
            .values_mut()
            .filter(|object| object.links.values().any(|link| hidden.contains(&link.target)))
        {
            Rc::make_mut(object).links.retain(|_, link| !hidden.contains(&link.target));
        }
        model.pruned([])
    }

    /// Describes the objects in which two models differ.
    pub(super) fn difference(&self, other: &Self) -> String {
        let brief = |model: &Self, id| {
            model.0.get(id).map(|object: &Rc<Object>| {
                let links = Vec::from_iter(object.links.values().map(|link| link.target.0));
                (
                    object.class,
                    object.is_unpublished,
                    object.mode,
                    object.data.len(),
                    object.xattrs.len(),
                    links,
                )
            })
        };
        let ids = BTreeSet::from_iter(self.0.keys().chain(other.0.keys()));
        let differing = ids.into_iter().filter(|id| self.0.get(id) != other.0.get(id));
        differing
            .map(|id| format!("{id}: {:?}, not {:?}; ", brief(self, id), brief(other, id)))
            .collect()
    }

    /// What a restart leaves of this model: all but the files that were never published.
    pub(super) fn published(&self) -> Self {
        self.without(|_, object| object.is_unpublished)
    }

    fn link(&self, index: ObjectId, name: &Name) -> Result<Link, Refusal> {
        self.0[&index].links.get(name).copied().ok_or(Refusal::NotFound)
    }

    fn home(&self, target: ObjectId) -> Option<ObjectId> {
        let home = Link { target, is_home: true };
        self.0
            .iter()
            .find(|(_, index)| index.links.values().any(|link| *link == home))
            .map(|(id, _)| *id)
    }

    pub(super) fn get_mut(&mut self, id: ObjectId) -> &mut Object {
        Rc::make_mut(self.0.get_mut(&id).unwrap())
    }

    pub(super) fn expect(&self, op: &Op, live: &BTreeSet<ObjectId>) -> Expectation {
        let mut possible = Vec::new();
        let mut certain = self.rules(op, live, &mut possible).err();
        match self.crosses_border(op) {
            Some(false) => {}
            Some(true) if certain.is_none() => certain = Some(Refusal::CROSSES_FORK),
            _ => possible.push(Refusal::CROSSES_FORK),
        }
        Expectation { certain, possible }
    }

    fn rules(
        &self,
        op: &Op,
        live: &BTreeSet<ObjectId>,
        possible: &mut Vec<Refusal>,
    ) -> Result<(), Refusal> {
        let refuse_if = |condition: bool, refusal| if condition { Err(refusal) } else { Ok(()) };
        let unlinked = |index: ObjectId| {
            index != ObjectId::ROOT
                && !live.iter().any(|id| self.0[id].links.values().any(|link| link.target == index))
        };
        let homes = |index, target| {
            let within = std::iter::successors(Some(index), |&above| self.home(above))
                .any(|above| above == target);
            refuse_if(within || target == ObjectId::ROOT, Refusal::HomeCycle)
        };
        let removable = |link: Link, removal, possible: &mut Vec<Refusal>| {
            let full = !self.0[&link.target].links.is_empty();
            match (removal, link.is_home, self.home(link.target)) {
                (Removal::Force, ..) => Ok(()),
                (Removal::NonDirectory, true, _) => Err(Refusal::IsIndex),
                (Removal::Directory, false, _) => Err(Refusal::NotIndex),
                (_, true, _) => refuse_if(full, Refusal::NotEmpty),
                (_, false, None) => {
                    refuse_if(full && link.target != ObjectId::ROOT, Refusal::HomelessTree)
                }
                (_, false, Some(home)) => {
                    possible
                        .extend((full && !live.contains(&home)).then_some(Refusal::HomelessTree));
                    Ok(())
                }
            }
        };
        match op {
            Op::Create { index, name, .. }
            | Op::CreateUnpublished { index, name }
            | Op::Preserve { index, name, .. } => {
                let garbage = matches!(op, Op::Preserve { target, .. } if !live.contains(target));
                possible.extend((garbage || unlinked(*index)).then_some(Refusal::NotFound));
                refuse_if(self.link(*index, name).is_ok(), Refusal::Exists)
            }
            Op::Remove { index, name, removal } => {
                removable(self.link(*index, name)?, *removal, possible)
            }
            Op::Rename { index, name, to, new_name } => {
                let (link, replaced) = (self.link(*index, name)?, self.link(*to, new_name).ok());
                if self.is_idle_rename(op) {
                    return Ok(());
                } else if link.is_home && index != to {
                    homes(*to, link.target)?;
                }
                let loses_edge = replaced.is_some_and(|replaced| replaced.target == *to);
                possible.extend((unlinked(*to) || loses_edge).then_some(Refusal::NotFound));
                let removal = if link.is_home { Removal::Directory } else { Removal::NonDirectory };
                replaced.map_or(Ok(()), |replaced| removable(replaced, removal, possible))
            }
            Op::Rehome { index, name } => match self.link(*index, name)? {
                link if link.is_home => Ok(()),
                link if self.0[&link.target].is_index => homes(*index, link.target),
                _ => Err(Refusal::NotIndex),
            },
            Op::Xattr { object, name, len, .. } => refuse_if(
                len.is_none() && !self.0[object].xattrs.contains_key(name),
                Refusal::NoXattr,
            ),
            Op::Write { file, .. }
            | Op::Truncate { file, .. }
            | Op::Punch { file, .. }
            | Op::Share { file, .. } => {
                refuse_if(self.0[file].class == Class::Immutable, Refusal::Immutable)
            }
            Op::Class { object, class } => match &self.0[object] {
                old if old.class == Class::Immutable && !old.is_index => {
                    refuse_if(*class != Class::Immutable, Refusal::Immutable)
                }
                old => refuse_if(
                    old.is_unpublished && (old.class, *class) != (Class::SCRATCH, Class::SCRATCH),
                    Refusal::BeingWritten,
                ),
            },
            Op::Chmod { .. } | Op::Close { .. } => Ok(()),
        }
    }

    /// What `top` leads to.
    pub(super) fn below(&self, top: ObjectId) -> BTreeSet<ObjectId> {
        self.sides(top).into_keys().collect()
    }

    /// The top of the fork that each object is in, or else the root. Only for what `top` reaches.
    fn sides(&self, top: ObjectId) -> BTreeMap<ObjectId, ObjectId> {
        let (mut pending, mut sides) = (vec![(top, top)], BTreeMap::new());
        while let Some((id, side)) = pending.pop() {
            let side = if is_top(id) { id } else { side };
            if let Entry::Vacant(gap) = sides.entry(id) {
                gap.insert(side);
                pending.extend(self.0[&id].links.values().map(|link| (link.target, side)));
            }
        }
        sides
    }

    /// The index in which a link or a rename gives an object a new name, and that object. `None`
    /// for other operations, and if the old name is missing.
    pub(super) fn naming(&self, op: &Op) -> Option<(ObjectId, ObjectId)> {
        match op {
            Op::Preserve { index, target, .. } => Some((*index, *target)),
            Op::Rename { index, name, to, .. } => Some((*to, self.link(*index, name).ok()?.target)),
            _ => None,
        }
    }

    /// Whether an operation takes a name across the border of a fork. `None` if that depends on
    /// garbage.
    fn crosses_border(&self, op: &Op) -> Option<bool> {
        let (index, target) = match op {
            _ if TOPS.with_borrow(BTreeSet::is_empty) => return Some(false),
            Op::Preserve { .. } => self.naming(op)?,
            Op::Rename { index, to, .. } if index != to => self.naming(op)?,
            _ => return Some(false),
        };
        let sides = self.sides(ObjectId::ROOT);
        Some(!is_top(target) && sides.get(&index)? != sides.get(&target)?)
    }

    /// Whether an ordinary index is in a fork or leads into one. If that fork is discarded, holding
    /// the index does not keep what the fork had inherited.
    pub(super) fn depends_on_fork(&self, id: ObjectId) -> bool {
        let is_inside =
            self.sides(ObjectId::ROOT).get(&id).is_some_and(|side| *side != ObjectId::ROOT);
        let leads_in = self.sides(id).iter().any(|(below, side)| below.is_forked() && *side == id);
        !id.is_forked() && self.0[&id].is_index && (is_inside || leads_in)
    }

    /// Whether an operation names a part of a deleted tree in a fork. The store may allow that,
    /// although the rest of the tree can then be named outside it.
    pub(super) fn splits_deleted_tree(&self, op: &Op) -> bool {
        let Some((index, target)) = self.naming(op) else { return false };
        let sides = self.sides(ObjectId::ROOT);
        let has_name =
            self.0.values().any(|index| index.links.values().any(|link| link.target == target));
        sides.get(&index).is_some_and(|side| *side != ObjectId::ROOT)
            && !sides.contains_key(&target)
            && has_name
    }

    fn is_idle_rename(&self, op: &Op) -> bool {
        let Op::Rename { index, name, to, new_name } = op else { return false };
        let link = self.link(*index, name).unwrap();
        (index, name) == (to, new_name)
            || (self.link(*to, new_name) == Ok(link) && !self.0[&link.target].is_index)
    }

    pub(super) fn apply(&mut self, op: &Op, created: Option<ObjectId>) {
        let revealed = match op {
            Op::Preserve { target: file, .. } | Op::Close { file } => Some(*file),
            Op::Rename { index, name, .. } => Some(self.link(*index, name).unwrap().target),
            _ => None,
        };
        revealed.into_iter().for_each(|file| self.get_mut(file).is_unpublished = false);
        match op.clone() {
            Op::Create { index, name, .. } | Op::CreateUnpublished { index, name } => {
                let (target, is_index) =
                    (created.unwrap(), matches!(op, Op::Create { is_index: true, .. }));
                let class = match self.0[&index].class {
                    Class::Immutable if !is_index => Class::WRITE_ONCE,
                    class => class,
                };
                let object = Object {
                    is_index,
                    class,
                    is_unpublished: matches!(op, Op::CreateUnpublished { .. }),
                    ..Object::default()
                };
                assert!(self.0.insert(target, Rc::new(object)).is_none());
                self.get_mut(index).links.insert(name, Link { target, is_home: is_index });
            }
            Op::Class { object, class } => self.get_mut(object).class = class,
            Op::Close { file } if self.0[&file].class == Class::WRITE_ONCE => {
                self.get_mut(file).class = Class::Immutable
            }
            Op::Close { .. } => {}
            Op::Preserve { index, name, target } => {
                self.get_mut(index).links.insert(name, Link { target, is_home: false });
            }
            Op::Remove { index, name, .. } => drop(self.get_mut(index).links.remove(&name)),
            Op::Rename { .. } if self.is_idle_rename(op) => {}
            Op::Rename { index, name, to, new_name } => {
                let link = self.get_mut(index).links.remove(&name).unwrap();
                self.get_mut(to).links.insert(new_name, link);
            }
            Op::Rehome { index, name } => {
                let target = self.link(index, &name).unwrap().target;
                if let Some(home) = self.home(target) {
                    self.get_mut(home)
                        .links
                        .values_mut()
                        .for_each(|link| link.is_home &= link.target != target);
                }
                self.get_mut(index).links.insert(name, Link { target, is_home: true });
            }
            Op::Write { file, offset, len, seed } => {
                let data = &mut self.get_mut(file).data;
                data.resize(data.len().max(offset + len), 0);
                data[offset..][..len].copy_from_slice(&bytes(len, seed));
            }
            Op::Truncate { file, size } => self.get_mut(file).data.resize(size, 0),
            Op::Punch { file, bytes } => {
                let data = self.get_mut(file).data.iter_mut();
                data.take(bytes.end).skip(bytes.start).for_each(|byte| *byte = 0);
            }
            Op::Share { file, source, bytes } => {
                let source = self.0[&source].clone();
                let bytes = bytes.start..bytes.end.min(source.data.len());
                if !bytes.is_empty() {
                    let data = &mut self.get_mut(file).data;
                    data.resize(data.len().max(bytes.end), 0);
                    data[bytes.clone()].copy_from_slice(&source.data[bytes]);
                }
            }
            Op::Chmod { object, mode } => self.get_mut(object).mode = mode,
            Op::Xattr { object, name, len: Some(len), seed } => {
                drop(self.get_mut(object).xattrs.insert(name, bytes(len, seed)))
            }
            Op::Xattr { object, name, len: None, .. } => {
                drop(self.get_mut(object).xattrs.remove(&name))
            }
        }
    }

    /// Reads from a store everything that the root and `roots` reach.
    pub(super) fn read(store: &Store, roots: impl IntoIterator<Item = ObjectId>) -> Result<Self> {
        Self::read_in(store, View::Present, roots)
    }

    pub(super) fn read_in(
        store: &Store,
        view: View,
        roots: impl IntoIterator<Item = ObjectId>,
    ) -> Result<Self> {
        let mut pending: Vec<_> = roots.into_iter().chain([ObjectId::ROOT]).collect();
        let mut model = Self::default();
        while let Some(id) = pending.pop() {
            if let Entry::Vacant(gap) = model.0.entry(id) {
                let object = store.run(|step| step.within(view, |step| read_object(step, id)))?;
                pending.extend(object.links.values().map(|link| link.target));
                gap.insert(Rc::new(object));
            }
        }
        Ok(model)
    }
}

pub(super) fn read_object(step: &mut Step<'_>, id: ObjectId) -> Result<Object> {
    let attr = object::attr(step, id)?;
    if !object::is_alive(step, id, &attr)? {
        return Err(Error::Refused(Refusal::NotFound));
    }
    read_contents(step, id)
}

/// Reads an object, even one that is dead.
pub(super) fn read_contents(step: &mut Step<'_>, id: ObjectId) -> Result<Object> {
    let attr = object::attr(step, id)?;
    let class = if let Class::Scratch { .. } = attr.class { Class::SCRATCH } else { attr.class };
    let mut object = Object {
        is_index: attr.is_index(),
        class,
        is_unpublished: attr.is_unpublished(),
        mode: attr.meta.mode,
        ..Object::default()
    };
    if attr.is_index() {
        for edge in edge::edges(step, id, Slot::default(), usize::MAX)? {
            assert_eq!(index::find(step, id, &edge.name)?.as_ref(), Some(&edge));
            if !matches!(step.view(), View::Past(..)) || class::is_shown(step, edge.target, None)? {
                object.links.insert(
                    edge.name.to_vec(),
                    Link { target: edge.target, is_home: edge.is_home },
                );
            }
        }
    } else {
        object.data = file::read_to_vec(step, id, 0, usize::MAX)?;
    }
    for name in xattr::names(step, id)? {
        object.xattrs.insert(name.clone(), xattr::get(step, id, &name)?.unwrap_or_default());
    }
    Ok(object)
}
