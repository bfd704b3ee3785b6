//! All that a user can see of a store or has set in it, and what makes one tree a copy of another.

use super::model::{Link, Model, Name, Object};
use crate::base::units::ObjectId;
use crate::format::attr::{Attr, Class};
use crate::mvcc::view::View;
use crate::objects::object;
use crate::objects::settings::{self, Setting};
use crate::store::handle::Store;
use std::collections::{BTreeMap, BTreeSet};

/// For each object of a source, the one that stands for it in a copy.
pub(super) type Counterparts = BTreeMap<ObjectId, ObjectId>;

#[derive(Clone, PartialEq)]
pub(super) struct Picture {
    pub model: Model,
    pub attrs: BTreeMap<ObjectId, Attr>,
    pub settings: BTreeMap<ObjectId, Vec<Setting>>,
}

impl Picture {
    pub(super) fn take(store: &Store, view: View) -> Self {
        let model = Model::read_in(store, view, []).unwrap();
        let (mut attrs, mut settings) = (BTreeMap::new(), BTreeMap::new());
        for (&id, object) in &model.0 {
            attrs.insert(
                id,
                store.run(|step| step.within(view, |step| object::attr(step, id))).unwrap(),
            );
            if object.is_index {
                settings.insert(id, store.run(|step| settings::list(step, id)).unwrap());
            }
        }
        Self { model, attrs, settings }
    }

    pub(super) fn link(&self, index: ObjectId, name: &Name) -> Option<Link> {
        self.model.0.get(&index)?.links.get(name).copied()
    }

    pub(super) fn is_stub(&self, link: Link) -> bool {
        !link.is_home && self.model.0[&link.target].is_index
    }

    /// What `top` reaches without passing a stub or the edge `border`.
    pub(super) fn tree(
        &self,
        top: ObjectId,
        border: Option<(ObjectId, &Name)>,
    ) -> BTreeSet<ObjectId> {
        let (mut found, mut pending) = (BTreeSet::new(), vec![top]);
        while let Some(id) = pending.pop() {
            found.insert(id);
            for (name, &link) in &self.model.0[&id].links {
                if !self.is_stub(link) && border != Some((id, name)) {
                    pending.push(link.target);
                }
            }
        }
        found
    }

    /// The indices without a home that an edge leads to, other than `border`, from one of
    /// `indices`.
    pub(super) fn homeless(
        &self,
        indices: &BTreeSet<ObjectId>,
        border: Option<(ObjectId, &Name)>,
    ) -> BTreeSet<ObjectId> {
        let links = indices.iter().flat_map(|id| {
            self.model.0[id].links.iter().filter(move |(name, _)| border != Some((*id, name)))
        });
        let targets = links.filter(|(_, link)| self.is_stub(**link)).map(|(_, link)| link.target);
        targets.filter(|id| *id != ObjectId::ROOT && self.attrs[id].home().is_none()).collect()
    }

    /// Whether an object is the same in both, and has not been written to in between.
    pub(super) fn agrees(&self, other: &Self, id: ObjectId) -> bool {
        let seen = |picture: &Self| {
            let attr = picture.attrs.get(&id)?;
            Some((picture.model.0[&id].clone(), attr.meta, attr.version))
        };
        seen(self).is_some() && seen(self) == seen(other)
    }

    /// The edges, and the objects' numbers, for a failure's message.
    pub(super) fn outline(&self) -> String {
        let lines = self.model.0.iter().filter(|(_, object)| object.is_index).map(|(id, index)| {
            let links = index.links.iter().map(|(name, link)| {
                let sign = if link.is_home { '/' } else { '>' };
                format!(" {}{sign}{}", String::from_utf8_lossy(name), link.target)
            });
            format!("\n  {id}:{}", String::from_iter(links))
        });
        lines.collect()
    }
}

/// How a copy was made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Way {
    Restore,
    Clone,
    Load,
}

/// Panics unless `to` in `copy` equals `from` in `source`. Settings are left to the caller. A stub
/// that leaves the tree may lead where it did, but if that is one of `homeless_trees` it is
/// compared too.
pub(super) fn compare(
    way: Way,
    (source, from): (&Picture, ObjectId),
    (copy, to): (&Picture, ObjectId),
    homeless_trees: &BTreeSet<ObjectId>,
) -> Counterparts {
    let (top, tree, mut counterparts) = (from, source.tree(from, None), Counterparts::new());
    let mut pending = vec![(from, to)];
    while let Some((from, to)) = pending.pop() {
        if let Some(known) = counterparts.insert(from, to) {
            assert_eq!(known, to, "{from} has become two objects");
            continue;
        }
        let (old, new) = (&source.model.0[&from], &copy.model.0[&to]);
        let class = match old.class {
            Class::Immutable if way == Way::Clone && !old.is_index => Class::WRITE_ONCE,
            class => class,
        };
        let plain = |object: &Object| Object { links: BTreeMap::new(), class, ..object.clone() };
        assert!(plain(old) == plain(new), "{to} has not the contents of {from}");
        // A file that has been sealed since, and is otherwise the same, stays sealed.
        let is_sealed =
            way == Way::Restore && (class, new.class) == (Class::WRITE_ONCE, Class::Immutable);
        assert!(class == new.class || is_sealed, "{to} has not the class of {from}");
        assert_eq!(source.attrs[&from].meta, copy.attrs[&to].meta, "{to} differs from {from}");
        assert!(old.links.keys().eq(new.links.keys()), "{to} has not the names of {from}");
        for (link, own) in old.links.values().zip(new.links.values()) {
            assert!(
                link.is_home == own.is_home || link.target == top,
                "{own:?} is not as {link:?}"
            );
            let is_shared = way != Way::Load
                && source.is_stub(*link)
                && !tree.contains(&link.target)
                && !homeless_trees.contains(&link.target)
                && own.target == link.target;
            pending.extend((!is_shared).then_some((link.target, own.target)));
        }
    }
    let distinct = BTreeSet::from_iter(counterparts.values());
    assert_eq!(distinct.len(), counterparts.len(), "two objects have become one");
    counterparts
}
