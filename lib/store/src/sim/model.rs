//! What the store should hold, as plainly as it can be said, and the operations on both.

use crate::{
    Error, Gid, ObjectId, Refusal, Result, Slot, Txn, Uid, file,
    index::{self, Removal},
    object::{self, Kind, Template},
    xattr,
};
use std::{
    collections::{BTreeMap, BTreeSet, btree_map::Entry},
    rc::Rc,
};

pub type Name = Vec<u8>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link {
    pub target: ObjectId,
    pub is_home: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Object {
    pub is_index: bool,
    pub mode: u16,
    pub data: Vec<u8>,
    pub links: BTreeMap<Name, Link>,
    pub xattrs: BTreeMap<Name, Vec<u8>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Model(pub BTreeMap<ObjectId, Rc<Object>>);

#[derive(Clone, Debug)]
pub enum Op {
    Create { index: ObjectId, name: Name, is_index: bool },
    Preserve { index: ObjectId, name: Name, target: ObjectId },
    Remove { index: ObjectId, name: Name, removal: Removal },
    Rename { index: ObjectId, name: Name, to: ObjectId, new_name: Name },
    Rehome { index: ObjectId, name: Name },
    Write { file: ObjectId, offset: usize, len: usize, seed: u64 },
    Truncate { file: ObjectId, size: usize },
    Chmod { object: ObjectId, mode: u16 },
    Xattr { object: ObjectId, name: Name, len: Option<usize>, seed: u64 },
}

pub fn bytes(len: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn template(kind: Kind) -> Template {
    Template::new(kind, 0, Uid(0), Gid(0))
}

impl Op {
    /// Applies the operation to the store, and returns the object that it made, if any.
    pub fn run(&self, tx: &mut Txn<'_>) -> Result<Option<ObjectId>> {
        match self {
            Self::Create { index, name, is_index } => {
                let template = template(if *is_index { Kind::Index } else { Kind::File });
                return Ok(Some(index::create(tx, *index, name, &template)?.0.target));
            }
            Self::Preserve { index, name, target } => {
                drop(index::preserve(tx, *index, name, *target)?)
            }
            Self::Remove { index, name, removal } => {
                let edge = index::lookup(tx, *index, name)?;
                index::remove(tx, &edge, *removal)?;
            }
            Self::Rename { index, name, to, new_name } => {
                let edge = index::lookup(tx, *index, name)?;
                index::rename(tx, &edge, *to, new_name)?;
            }
            Self::Rehome { index, name } => {
                let edge = index::lookup(tx, *index, name)?;
                index::rehome(tx, &edge)?;
            }
            Self::Write { file, offset, len, seed } => {
                file::write(tx, *file, *offset as u64, &bytes(*len, *seed))?
            }
            Self::Truncate { file, size } => file::truncate(tx, *file, *size as u64)?,
            Self::Chmod { object, mode } => {
                object::set_meta(tx, *object, |meta, _| meta.mode = *mode)?;
            }
            Self::Xattr { object, name, len, seed } => {
                xattr::set(tx, *object, name, len.map(|len| bytes(len, *seed)).as_deref())?;
            }
        }
        Ok(None)
    }
}

/// The refusals that an operation may meet. Some depend on whether garbage has been freed yet.
#[derive(Debug, Default)]
pub struct Expectation {
    pub certain: Option<Refusal>,
    pub possible: Vec<Refusal>,
}

impl Model {
    pub fn empty() -> Self {
        Self([(ObjectId::ROOT, Rc::new(Object { is_index: true, ..Object::default() }))].into())
    }

    pub fn reach(&self, roots: impl IntoIterator<Item = ObjectId>) -> BTreeSet<ObjectId> {
        let mut pending: Vec<_> = roots.into_iter().chain([ObjectId::ROOT]).collect();
        let mut reached = BTreeSet::new();
        while let Some(id) = pending.pop() {
            if reached.insert(id) {
                pending.extend(self.0[&id].links.values().map(|link| link.target));
            }
        }
        reached
    }

    pub fn pruned(&self, roots: impl IntoIterator<Item = ObjectId>) -> Self {
        Self(self.reach(roots).into_iter().map(|id| (id, self.0[&id].clone())).collect())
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

    fn get_mut(&mut self, id: ObjectId) -> &mut Object {
        Rc::make_mut(self.0.get_mut(&id).unwrap())
    }

    pub fn expect(&self, op: &Op, live: &BTreeSet<ObjectId>) -> Expectation {
        let mut possible = Vec::new();
        let certain = self.rules(op, live, &mut possible).err();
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
            Op::Create { index, name, .. } | Op::Preserve { index, name, .. } => {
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
            Op::Write { .. } | Op::Truncate { .. } | Op::Chmod { .. } => Ok(()),
        }
    }

    fn is_idle_rename(&self, op: &Op) -> bool {
        let Op::Rename { index, name, to, new_name } = op else { return false };
        let link = self.link(*index, name).unwrap();
        (index, name) == (to, new_name)
            || (self.link(*to, new_name) == Ok(link) && !self.0[&link.target].is_index)
    }

    pub fn apply(&mut self, op: &Op, created: Option<ObjectId>) {
        match op.clone() {
            Op::Create { index, name, is_index } => {
                let target = created.unwrap();
                assert!(
                    self.0
                        .insert(target, Rc::new(Object { is_index, ..Object::default() }))
                        .is_none()
                );
                self.get_mut(index).links.insert(name, Link { target, is_home: is_index });
            }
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
    pub fn read(store: &crate::Store, roots: impl IntoIterator<Item = ObjectId>) -> Result<Self> {
        let mut pending: Vec<_> = roots.into_iter().chain([ObjectId::ROOT]).collect();
        let mut model = Self::default();
        while let Some(id) = pending.pop() {
            if let Entry::Vacant(gap) = model.0.entry(id) {
                let object = store.run(|tx| read_object(tx, id))?;
                pending.extend(object.links.values().map(|link| link.target));
                gap.insert(Rc::new(object));
            }
        }
        Ok(model)
    }
}

pub fn read_object(tx: &mut Txn<'_>, id: ObjectId) -> Result<Object> {
    let attr = object::attr(tx, id)?;
    if !object::is_alive(tx, id, &attr)? {
        return Err(Error::Refused(Refusal::NotFound));
    }
    let mut object =
        Object { is_index: attr.is_index(), mode: attr.meta.mode, ..Object::default() };
    if attr.is_index() {
        let edges = index::edges(tx, id, Slot::default(), usize::MAX)?.into_iter();
        object.links = edges
            .map(|e| (e.name.to_vec(), Link { target: e.target, is_home: e.is_home }))
            .collect();
    } else {
        object.data = file::read_to_vec(tx, id, 0, usize::MAX)?;
    }
    for name in xattr::names(tx, id)? {
        object.xattrs.insert(name.clone(), xattr::get(tx, id, &name)?.unwrap_or_default());
    }
    Ok(object)
}
