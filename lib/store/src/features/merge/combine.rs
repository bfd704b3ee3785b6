//! The three-way merge of one object's bytes and properties.

use crate::base::error::Result;
use crate::features::diff::contents::{self, Located, Properties};
use crate::features::diff::text;
use crate::format::attr::Kind;
use crate::store::handle::Store;
use std::collections::{BTreeMap, BTreeSet};

/// Where the bytes of a merged object come from.
#[derive(Clone)]
pub(super) enum Bytes {
    /// Those of this object, whose blocks are then shared.
    Of(Located),
    /// Lines from both sides.
    Text(Vec<u8>),
}

/// What an object of the origin is to become.
#[derive(Clone)]
pub(super) struct Combined {
    pub properties: Properties,
    pub bytes: Bytes,
}

impl Combined {
    /// An exact copy of an object.
    pub(super) fn copy_of(store: &Store, object: Located) -> Result<Self> {
        Ok(Self { properties: Properties::of(store, object)?, bytes: Bytes::Of(object) })
    }
}

/// Chooses between the sides, and remembers whether it ever had to go by the preference.
struct Chooser {
    prefers_fork: bool,
    has_clashed: bool,
}

impl Chooser {
    fn pick<T: PartialEq>(&mut self, [base, fork, origin]: [T; 3]) -> T {
        let is_clash = fork != base && origin != base && fork != origin;
        self.has_clashed |= is_clash;
        if origin == base || (is_clash && self.prefers_fork) { fork } else { origin }
    }
}

/// Merges the base, the fork's and the origin's versions of an object, which are given in that
/// order. Says too whether they conflict. What conflicts is taken from the preferred side.
pub(super) fn combine(
    store: &Store,
    objects: [Located; 3],
    prefers_fork: bool,
) -> Result<(Combined, bool)> {
    let [base, fork, origin] = objects.map(|object| Properties::of(store, object));
    let (all, mut chooser) =
        ([base?, fork?, origin?], Chooser { prefers_fork, has_clashed: false });
    let (attrs, mut attr) = (all.each_ref().map(|side| side.attr), all[2].attr);
    attr.meta.mode = chooser.pick(attrs.map(|attr| attr.meta.mode));
    attr.meta.flags = chooser.pick(attrs.map(|attr| attr.meta.flags));
    attr.meta.uid = chooser.pick(attrs.map(|attr| attr.meta.uid));
    attr.meta.gid = chooser.pick(attrs.map(|attr| attr.meta.gid));
    attr.class = chooser.pick(attrs.map(|attr| attr.class.portable()));
    attr.device = chooser.pick(attrs.map(|attr| attr.device));
    let values = all
        .each_ref()
        .map(|side| BTreeMap::from_iter(side.xattrs.iter().map(|(name, value)| (name, value))));
    let names = BTreeSet::from_iter(values.iter().flat_map(BTreeMap::keys));
    let xattrs = names.into_iter().filter_map(|&name| {
        chooser
            .pick(values.each_ref().map(|side| side.get(name)))
            .map(|&value| (name.clone(), value.clone()))
    });
    let properties = Properties { attr, xattrs: xattrs.collect() };
    let is_same = |a: usize, b: usize| {
        contents::has_same_bytes(store, [objects[a], objects[b]], [&attrs[a], &attrs[b]])
    };
    let bytes = if is_same(0, 1)? || is_same(1, 2)? {
        Bytes::Of(objects[2])
    } else if is_same(0, 2)? {
        Bytes::Of(objects[1])
    } else if let Some(text) = merge_lines(store, objects, attr.kind)? {
        Bytes::Text(text)
    } else {
        chooser.has_clashed = true;
        Bytes::Of(objects[if prefers_fork { 1 } else { 2 }])
    };
    Ok((Combined { properties, bytes }, chooser.has_clashed))
}

fn merge_lines(store: &Store, objects: [Located; 3], kind: Kind) -> Result<Option<Vec<u8>>> {
    let mut texts = Vec::new();
    for object in objects.into_iter().filter(|_| kind == Kind::File) {
        texts.extend(contents::read_whole(store, object)?.filter(|bytes| text::is_text(bytes)));
    }
    Ok(if let [base, fork, origin] = &texts[..] { text::merge(base, fork, origin) } else { None })
}
