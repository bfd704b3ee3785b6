//! Turning the records that a step replaces into entries of the journal.
//!
//! The record under an edge's target keeps its key through a rename, so it alone says whether the
//! edge was made, renamed or removed. Only the step's net effect on each record counts.

use crate::base::encoding::decode;
use crate::base::error::Result;
use crate::base::units::{ClientId, Instant, ObjectId};
use crate::format::attr::Attr;
use crate::format::edge::Edge;
use crate::format::key::{Field, Parts};
use crate::format::record::payload;
use crate::tables::journal::{Aspects, Entry, Journal, What};

/// What one step has replaced so far, each as it was before the step and as it is now.
#[derive(Default)]
pub(crate) struct Replaced {
    edges: Vec<[Option<Edge>; 2]>,
    attributes: Vec<(ObjectId, [Option<Attr>; 2])>,
    /// The objects whose extended attributes have changed.
    extended: Vec<ObjectId>,
}

impl Replaced {
    /// Notes that the record `key` has gone from the first of `values` to the second.
    pub(super) fn note(&mut self, key: &[u8], values: [Option<&[u8]>; 2]) -> Result<()> {
        let Some(parts @ Parts { object, field, .. }) = Parts::of(key) else { return Ok(()) };
        match field {
            Field::Back => {
                let [old, new] =
                    values.map(|it| it.map(|it| Edge::from_record(key, it)).transpose());
                let is_this =
                    |edge: &Edge| (edge.target, Some(edge.id.0)) == (object, parts.number());
                match self.edges.iter_mut().find(|known| known.iter().flatten().any(is_this)) {
                    Some(known) => known[1] = new?,
                    None => self.edges.push([old?, new?]),
                }
            }
            Field::Main => {
                let [old, new] = values.map(|it| it.map(|it| decode(payload(it)?)).transpose());
                match self.attributes.iter_mut().find(|(known, _)| *known == object) {
                    Some((_, known)) => known[1] = new?,
                    None => self.attributes.push((object, [old?, new?])),
                }
            }
            Field::Xattr if !self.extended.contains(&object) => self.extended.push(object),
            _ => {}
        }
        Ok(())
    }

    /// Adds the entries of a step that has been accepted.
    pub(super) fn enter(self, journal: &mut Journal, at: Instant, author: Option<ClientId>) {
        let mut add = |object, what| journal.add(Entry { at, object, author, what });
        let attributes_of = |object| self.attributes.iter().find(|(known, _)| *known == object);
        let is_hidden = |object| {
            attributes_of(object)
                .is_some_and(|(_, it)| it.iter().flatten().any(Attr::is_unpublished))
        };
        for [old, new] in self.edges.into_iter().filter(|[old, new]| old != new) {
            let Some(object) = old.as_ref().or(new.as_ref()).map(|edge| edge.target) else {
                continue;
            };
            add(object, What::Edge { old, new, is_hidden: is_hidden(object) });
        }
        for (object, [old, new]) in &self.attributes {
            let what = match old {
                Some(old) => What::of_attributes(old, new.as_ref()),
                None => new.as_ref().and_then(What::of_first_attributes),
            };
            what.into_iter().for_each(|what| add(*object, what));
        }
        for &object in self.extended.iter().filter(|&&object| !is_hidden(object)) {
            add(object, What::Modified(Aspects { attributes: true, ..Aspects::default() }));
        }
    }
}
