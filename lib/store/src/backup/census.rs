//! Numbers the objects that an index reaches, in an order that any faithful copy shares.

use super::stream::Number;
use crate::{
    ObjectId, Result, Store, Txn, View,
    block::{digest, encode},
    catalog::key::PREFIX_BYTES,
    class::{self, Class},
    index::{self, Edge},
    object::{self, Attr},
    portal,
};
use foldhash::HashMap;

const EDGES_PER_STEP: usize = if cfg!(test) { 2 } else { 32 };

/// What a backup is of.
#[derive(Clone, Copy)]
pub struct Scope {
    pub top: ObjectId,
    /// Whether it leaves out the indices that have no home below the top.
    pub is_confined: bool,
}

/// The edge as a backup has it, if it is to be seen. The top's home is wherever it is loaded. An edge
/// that is left out has a grant, if need be one that does not exist.
pub fn shown(tx: &mut Txn<'_>, scope: Scope, edge: Edge) -> Result<Option<Edge>> {
    if !class::is_shown(tx, edge.target, None)? {
        return Ok(None);
    }
    let is_outside = portal::destination(tx, edge.target)?.is_some()
        || (scope.is_confined && edge.is_stub() && !index::is_within(tx, edge.target, scope.top)?);
    let (is_home, grant) = (
        edge.is_home && edge.target != scope.top,
        edge.grant.or(is_outside.then(Default::default)),
    );
    Ok(Some(Edge { is_home, grant, ..edge }))
}

/// Some edges of an index, in the order of their names, and the name to go on from.
pub struct Batch {
    pub edges: Vec<(Edge, Attr)>,
    pub next: Option<Vec<u8>>,
}

pub fn batch(tx: &mut Txn<'_>, scope: Scope, index: ObjectId, from: &[u8]) -> Result<Batch> {
    let mut found = tx.gather(
        &Edge::name_key(index, from),
        PREFIX_BYTES,
        EDGES_PER_STEP + 1,
        Edge::from_record,
    )?;
    let next = found.drain(found.len().min(EDGES_PER_STEP)..).next().map(|edge| edge.name.to_vec());
    let mut edges = Vec::new();
    for edge in found {
        if let Some(edge) = shown(tx, scope, edge)? {
            let attr = object::attr(tx, edge.target)?;
            edges.push((edge, attr));
        }
    }
    Ok(Batch { edges, next: next.filter(|next| **next > *from) })
}

/// A class without what holds only in one store.
pub fn portable(class: Class) -> Class {
    if let Class::Scratch { .. } = class { Class::SCRATCH } else { class }
}

#[derive(Default)]
pub struct Census {
    pub numbers: HashMap<ObjectId, Number>,
    /// Of the names, the shape and the attributes. Sizes and times stand for the contents.
    pub digest: u64,
}

impl Census {
    pub fn take(
        store: &Store,
        view: View,
        scope @ Scope { top, .. }: Scope,
        proceed: crate::history::Proceed<'_>,
    ) -> Result<Self> {
        let mut census = Self::default();
        census.count(top, &store.run(|tx| tx.within(view, |tx| object::attr(tx, top)))?, ());
        let mut pending = vec![(top, Vec::new())];
        while let Some((index, from)) = pending.pop() {
            let Batch { edges, next } =
                store.run(|tx| tx.within(view, |tx| batch(tx, scope, index, &from)))?;
            for (edge, attr) in edges.iter().filter(|(edge, _)| edge.grant.is_none()) {
                let way = (census.numbers.get(&index).copied(), &edge.name[..], edge.is_home);
                if census.count(edge.target, attr, way) && attr.is_index() {
                    pending.push((edge.target, Vec::new()));
                }
            }
            // This goes on top, so where a batch ends does not affect the order.
            pending.extend(next.map(|next| (index, next)));
            proceed().then_some(()).ok_or(crate::Error::Abandoned)?;
        }
        Ok(census)
    }

    /// Says whether the object is met for the first time.
    fn count(&mut self, object: ObjectId, attr: &Attr, way: impl borsh::BorshSerialize) -> bool {
        let (next, mut bytes) = (Number(self.numbers.len() as u64), Vec::new());
        let number = *self.numbers.entry(object).or_insert(next);
        encode(
            &(way, number, attr.kind, attr.meta, portable(attr.class), attr.size, attr.xattr_bytes),
            &mut bytes,
        );
        self.digest = digest(self.digest, &bytes);
        number == next
    }

    /// The objects, by number.
    pub fn into_objects(self) -> Vec<ObjectId> {
        let mut objects = vec![ObjectId::default(); self.numbers.len()];
        self.numbers.into_iter().for_each(|(object, number)| objects[number.0 as usize] = object);
        objects
    }
}
