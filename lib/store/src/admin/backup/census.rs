//! A census: numbers the objects that an index reaches, and computes a digest of them.
//!
//! An incremental dump refers to the objects of its base by these numbers. The side that loads it
//! takes a census of its own copy, and goes on only if the digests are equal.
//!
//! Invariants: the numbers and the digest depend only on what a dump carries, such as names,
//! attributes and contents. They never depend on ids, blocks or the size of a batch, which differ
//! between two stores.

use crate::admin::backup::stream::{Format, Number};
use crate::base::block::{BLOCK_BYTES, Checksum, Page, ZEROS, digest};
use crate::base::encoding::encode;
use crate::base::error::{Error, Result};
use crate::base::proceed::Proceed;
use crate::base::sabotage::Sabotage;
use crate::base::units::ObjectId;
use crate::format::attr::Attr;
use crate::format::edge::Edge;
use crate::format::key::PREFIX_BYTES;
use crate::mvcc::step::Step;
use crate::mvcc::view::View;
use crate::objects::contents::Contents;
use crate::objects::{class, index, object, portal, xattr};
use crate::store::handle::Store;
use foldhash::HashMap;
use std::ops::Range;
use std::sync::LazyLock;

const EDGES_PER_STEP: usize = if cfg!(test) { 2 } else { 32 };
const EXTENTS_PER_STEP: usize = if cfg!(test) { 2 } else { 64 };

static SUM_OF_ZEROS: LazyLock<Checksum> = LazyLock::new(|| Checksum::of(&ZEROS));

/// The part of the store that a dump holds.
#[derive(Clone, Copy)]
pub(crate) struct Scope {
    /// The index at which the dump starts.
    pub top: ObjectId,
    /// If set, stubs are not followed to indices whose home is outside the tree of `top`. A tree
    /// that moves to another member is dumped so.
    pub is_confined: bool,
}

/// An edge as the dump records it, or `None` if its target is hidden. An edge that the dump must
/// leave out, such as one to another member, is marked by having a grant: its own, or else a dummy.
/// An edge to the top is never a home, since the top gets its home from wherever it is loaded.
pub(crate) fn as_dumped(step: &mut Step<'_>, scope: Scope, edge: Edge) -> Result<Option<Edge>> {
    if !class::is_shown(step, edge.target, None)? {
        return Ok(None);
    }
    let is_outside = portal::destination(step, edge.target)?.is_some()
        || (scope.is_confined
            && edge.is_stub()
            && !index::is_within(step, edge.target, scope.top)?);
    let (is_home, grant) = (
        edge.is_home && edge.target != scope.top,
        edge.grant.or(is_outside.then(Default::default)),
    );
    Ok(Some(Edge { is_home, grant, ..edge }))
}

/// A few edges of an index, in the order of their names, each with its target's attributes.
pub(crate) struct Batch {
    pub edges: Vec<(Edge, Attr)>,
    /// The name at which the next batch starts. `None` if this is the last.
    pub next: Option<Vec<u8>>,
}

/// The batch of the edges of `index` that starts at the name `from`.
pub(crate) fn batch(
    step: &mut Step<'_>,
    scope: Scope,
    index: ObjectId,
    from: &[u8],
) -> Result<Batch> {
    let mut found = step.gather(
        &Edge::name_key(index, from),
        PREFIX_BYTES,
        EDGES_PER_STEP + 1,
        Edge::from_record,
    )?;
    let next = found.drain(found.len().min(EDGES_PER_STEP)..).next().map(|edge| edge.name.to_vec());
    let mut edges = Vec::new();
    for edge in found {
        if let Some(edge) = as_dumped(step, scope, edge)? {
            let attr = object::attr(step, edge.target)?;
            edges.push((edge, attr));
        }
    }
    Ok(Batch { edges, next: next.filter(|next| **next > *from) })
}

/// The page numbers and checksums of the first few of a file's `pages` that are not holes.
fn page_sums(
    step: &mut Step<'_>,
    file: ObjectId,
    attr: &Attr,
    pages: Range<u64>,
) -> Result<Vec<(u64, Checksum)>> {
    if attr.inline {
        let bytes = Contents::of(step, file).inline(step)?;
        let sum = Checksum::of(&Page::holding(&bytes[..bytes.len().min(ZEROS.len())]));
        return Ok(Vec::from_iter(pages.contains(&0).then_some((0, sum))));
    }

    let mut sums = Vec::new();
    for extent in Contents::of(step, file).extents(step, pages.clone(), EXTENTS_PER_STEP)? {
        let own = extent.pages().filter(|page| pages.contains(page));
        sums.extend(own.map(|page| (page, extent.locate(page).1)));
    }
    Ok(sums)
}

/// The result of walking a tree.
#[derive(Default)]
pub(crate) struct Census {
    /// Each object's number in a dump. The top is 0.
    pub numbers: HashMap<ObjectId, Number>,
    /// Those of the objects that are indices.
    pub indices: Vec<ObjectId>,
    /// Covers the names, the shape and the attributes. From format version 2 on it covers the
    /// contents too.
    pub digest: u64,
}

impl Census {
    /// Walks `scope` as it is in `view`, depth first and in the order of names.
    pub(crate) fn take(
        store: &Store,
        view: View,
        scope @ Scope { top, .. }: Scope,
        format: Format,
        proceed: Proceed<'_>,
    ) -> Result<Self> {
        let mut census = Self::default();
        let mut count = |census: &mut Self, object, attr: &Attr, edge_bytes: &[u8]| {
            let is_new = census.count(object, attr, edge_bytes);
            if is_new && format != Format::V1 && !Sabotage::BlindCensus.is_on() {
                census.count_contents(store, view, object, attr)?;
            }
            proceed().then_some(is_new).ok_or(Error::Abandoned)
        };
        let attr = store.run(|step| step.within(view, |step| object::attr(step, top)))?;
        count(&mut census, top, &attr, &[])?;
        let mut pending = vec![(top, Vec::new())];
        while let Some((index, from)) = pending.pop() {
            let Batch { edges, next } =
                store.run(|step| step.within(view, |step| batch(step, scope, index, &from)))?;
            for (edge, attr) in edges.iter().filter(|(edge, _)| edge.grant.is_none()) {
                let mut edge_bytes = Vec::new();
                encode(
                    &(census.numbers.get(&index), &edge.name[..], edge.is_home),
                    &mut edge_bytes,
                );
                if count(&mut census, edge.target, attr, &edge_bytes)? && attr.is_index() {
                    pending.push((edge.target, Vec::new()));
                }
            }
            // The rest of this index comes before its children, so batch size does not affect the
            // order.
            pending.extend(next.map(|next| (index, next)));
        }
        Ok(census)
    }

    /// Adds an object, and the encoded edge that led to it, to the digest. Says whether the object
    /// is met for the first time.
    fn count(&mut self, object: ObjectId, attr: &Attr, edge_bytes: &[u8]) -> bool {
        let (next, mut bytes) = (Number(self.numbers.len() as u64), edge_bytes.to_vec());
        let number = *self.numbers.entry(object).or_insert(next);
        encode(
            &(number, attr.kind, attr.meta, attr.class.portable(), attr.size, attr.xattr_bytes),
            &mut bytes,
        );
        self.digest = digest(self.digest, &bytes);
        self.indices.extend((number == next && attr.is_index()).then_some(object));
        number == next
    }

    fn add(&mut self, value: &impl borsh::BorshSerialize) {
        let mut bytes = Vec::new();
        encode(value, &mut bytes);
        self.digest = digest(self.digest, &bytes);
    }

    /// Adds a file's contents to the digest, by the checksums of its pages, so no data is read.
    /// Pages of zeros are left out, since one copy may have a hole where another has written zeros.
    fn count_contents(
        &mut self,
        store: &Store,
        view: View,
        id: ObjectId,
        attr: &Attr,
    ) -> Result<()> {
        self.add(&attr.device);
        if attr.xattr_bytes > 0 {
            self.add(&store.run(|step| step.within(view, |step| xattr::all(step, id)))?);
        }
        let (mut first, end) = (0, attr.size.div_ceil(BLOCK_BYTES));
        while first < end {
            let sums = store
                .run(|step| step.within(view, |step| page_sums(step, id, attr, first..end)))?;
            first = sums.last().map_or(end, |(page, _)| page + 1);
            sums.iter().filter(|(_, sum)| *sum != *SUM_OF_ZEROS).for_each(|page| self.add(page));
        }
        Ok(())
    }

    /// The objects, by number.
    pub(crate) fn into_objects(self) -> Vec<ObjectId> {
        let mut objects = vec![ObjectId::default(); self.numbers.len()];
        self.numbers.into_iter().for_each(|(object, number)| objects[number.0 as usize] = object);
        objects
    }
}
