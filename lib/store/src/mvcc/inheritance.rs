//! The records that the objects of a fork inherit from its source.
//!
//! An inherited record is the source's, with the fork's numbers and the fork's birth. To the layers
//! above it is an ordinary record of the present, so a fork behaves as a copy that was made in
//! full. Before a step replaces one, it is *copied up*: masked, and written to the catalog. From
//! there it moves to the past as any record does.
//!
//! A fork has all that its origin led to, even through stubs. It has no edges from elsewhere. It
//! leaves out portals, edges made from capabilities, and files that the source did not show. An
//! index's count of edges may still include those.

use crate::base::encoding::{decode, encode};
use crate::base::error::{Damage, Error, Refusal, Result};
use crate::base::sabotage::Sabotage;
use crate::base::units::{Instant, ObjectId, PageNo};
use crate::format::attr::{Attr, Home, Inherited};
use crate::format::edge::Edge;
use crate::format::extent::{Extent, Ownership};
use crate::format::fork::Fork;
use crate::format::key::{self, Field, Key, PREFIX_BYTES, Parts, attr_key};
use crate::format::record::{birth_of, payload};
use crate::mvcc::extent_map::ExtentMap;
use crate::mvcc::loans;
use crate::mvcc::masks::{self, Mask};
use crate::mvcc::step::Step;
use crate::mvcc::view::{ResolvedView, RetainedBy, View};
use foldhash::HashSet;

/// How many pages beyond an extent its mask looks for the next one, to join up with.
const MASKED_GAP_PAGES: u64 = 4096;

/// The view in which a fork's source is read.
pub(crate) fn source_view(fork: &Fork) -> ResolvedView {
    ResolvedView::past(fork.at, RetainedBy::Snapshot)
}

impl Step<'_> {
    /// The fork whose range has the object of `key`.
    pub(crate) fn fork_of_key(&self, key: &[u8]) -> Option<Fork> {
        self.tables.forks.of(key::is_forked(key).then(|| key::object_of(key).ok())??)
    }

    /// Writes a fork's record, and puts it in the table.
    pub(crate) fn save_fork(&mut self, fork: Fork) -> Result<()> {
        debug_assert!(fork.is_valid() && self.draft().is_none());
        self.put(Fork::key(fork.first), &fork, &[])?;
        self.effects
            .former_forks
            .push((fork.first, self.tables.write()?.forks.set(fork.first, Some(fork))));
        Ok(())
    }

    /// Removes a fork's record. Its objects then inherit nothing.
    pub(crate) fn remove_fork(&mut self, first: ObjectId) -> Result<()> {
        self.delete(Fork::key(first))?;
        self.effects.former_forks.push((first, self.tables.write()?.forks.set(first, None)));
        Ok(())
    }

    /// The value, with its birth, that `key` inherits. `None` if it is masked.
    pub(crate) fn inherited(&mut self, key: &Key) -> Result<Option<Vec<u8>>> {
        let Some(fork) = self.fork_of_key(key) else { return Ok(None) };
        if masks::covering(self, key)?.is_some() {
            return Ok(None);
        }
        let below = Key::renumbered(key, fork.down(key::object_of(key)?));
        let value = self.in_view(source_view(&fork), |step| -> Result<_> {
            Ok(step.peek(&below)?.map(<[u8]>::to_vec))
        })?;
        value.map_or(Ok(None), |value| self.translate(&fork, &below, &value))
    }

    /// What a record of the source is in the fork. `None` if the fork leaves it out.
    pub(crate) fn translate(
        &mut self,
        fork: &Fork,
        key: &Key,
        value: &[u8],
    ) -> Result<Option<Vec<u8>>> {
        let parts = Parts::of(key).ok_or(Damage::Malformed("a key does not decode"))?;
        let mut translated = Vec::with_capacity(value.len() + 32);
        encode(&fork.born, &mut translated);
        match parts.field {
            Field::Main => {
                let attr = decode(payload(value)?)?;
                let attr = self.in_view(source_view(fork), |step| {
                    step.inherit_attr(fork, parts.object, attr)
                })?;
                encode(&attr, &mut translated);
            }
            Field::Inline | Field::Xattr => translated.extend_from_slice(payload(value)?),
            Field::Extent => {
                let extent = Extent::from_record(key, value)?;
                return Ok(
                    extent.map(|(file, extent)| extent.inherited_from(file, fork.born).value())
                );
            }
            Field::Back | Field::Name | Field::Edge => {
                let (edge, birth) = (Edge::from_record(key, value)?, birth_of(value)?);
                let is_kept = self.in_view(source_view(fork), |step| -> Result<_> {
                    Ok(step.keeps_edge(fork, &edge, birth)?
                        && (parts.field != Field::Back
                            || step.is_in_tree(fork.origin, edge.index)?))
                })?;
                let (true, Some(index), Some(target)) =
                    (is_kept, fork.up(edge.index), fork.up(edge.target))
                else {
                    return Ok(None);
                };
                // The top has its home where the fork was put.
                let is_home = edge.is_home && edge.target != fork.origin;
                translated.extend(Edge { index, target, is_home, ..edge }.payload(parts.field));
            }
        }
        Ok(Some(translated))
    }

    /// The attributes that an object inherits. The step must be in the source's view.
    fn inherit_attr(&mut self, fork: &Fork, object: ObjectId, mut attr: Attr) -> Result<Attr> {
        // An object's only edge is the one by which the fork reaches it.
        let is_shared = attr.links > 1 || object == fork.origin;
        if is_shared {
            attr.links = self.links_within(fork, object)?;
        }
        if let Some(listing) = &mut attr.listing
            && let Some(home) = listing.home.take()
        {
            let is_inside = object != fork.origin
                && (!is_shared || self.is_in_tree(fork.origin, home.index)?);
            listing.home =
                fork.up(home.index).filter(|_| is_inside).map(|index| Home { index, ..home });
        }
        let inherited =
            Inherited { pages: attr.pages, bytes: attr.catalog_bytes(), is_counted: false };
        (attr.account, attr.upkeep.inherited) = (fork.account, Some(inherited));
        Ok(attr)
    }

    /// How many edges lead to an object from within the source, whose view the step must be in.
    fn links_within(&mut self, fork: &Fork, object: ObjectId) -> Result<u32> {
        let own = fork.up(object).unwrap_or_default();
        if let Some(links) = self.tables.forks.links.get(&own) {
            return Ok(links);
        }
        let mut links = 0;
        for index in self.holders_of(object)? {
            links += u32::from(self.is_in_tree(fork.origin, index)?);
        }
        self.tables.forks.links.insert(own, links);
        Ok(links)
    }

    /// The index of each edge that leads to `object`, except those made from capabilities.
    fn holders_of(&mut self, object: ObjectId) -> Result<Vec<ObjectId>> {
        let edges = self.gather(
            &Key::object(object, Field::Back),
            PREFIX_BYTES,
            usize::MAX,
            Edge::from_record,
        )?;
        Ok(edges.iter().filter(|edge| edge.grant.is_none()).map(|edge| edge.index).collect())
    }

    /// Whether a fork has this edge of its source, whose view the step must be in.
    fn keeps_edge(&mut self, fork: &Fork, edge: &Edge, birth: Instant) -> Result<bool> {
        let is_inherited =
            || self.tables.forks.of(edge.index).is_some_and(|below| below.born == birth);
        if edge.grant.is_some() || (is_inherited() && !fork.hides_scratch) {
            return Ok(edge.grant.is_none());
        }
        Ok(self.get::<Attr>(&attr_key(edge.target))?.is_some_and(|attr| {
            !(attr.is_unpublished()
                || attr.class.is_portal()
                || (fork.hides_scratch && attr.is_scratch_file()))
        }))
    }

    /// Whether `top` leads to `index`, by any edges but those made from capabilities. The step must
    /// be in a view of the past.
    pub(crate) fn is_in_tree(&mut self, top: ObjectId, index: ObjectId) -> Result<bool> {
        debug_assert!(matches!(self.view(), View::Past(..)), "the answer could change");
        let at = self.view_instant().unwrap_or_default();
        let known = |step: &Self, index| {
            if index == top { Some(true) } else { step.tables.forks.members.get(&(top, at, index)) }
        };
        if let Some(is_inside) = known(self, index) {
            return Ok(is_inside);
        }
        let (mut pending, mut seen) = (vec![index], HashSet::from_iter([index]));
        while let Some(next) = pending.pop() {
            match known(self, next) {
                Some(true) => {
                    self.tables.forks.members.insert((top, at, index), true);
                    return Ok(true);
                }
                Some(false) => {}
                None => pending
                    .extend(self.holders_of(next)?.into_iter().filter(|&above| seen.insert(above))),
            }
        }
        seen.into_iter()
            .for_each(|index| self.tables.forks.members.insert((top, at, index), false));
        Ok(false)
    }

    /// If `key` has an inherited record, masks that and writes it to the catalog. Like history,
    /// this does not count as growth, so that a full store can still delete.
    pub(crate) fn copy_up(&mut self, key: &Key) -> Result<()> {
        let Some(fork) = self.fork_of_key(key) else { return Ok(()) };
        if self.raw_get(key)?.is_some() {
            return Ok(());
        }
        let value = match self.inherited(key) {
            Ok(None) => return Ok(()),
            // Its bytes had been erased from the source.
            Err(Error::Refused(Refusal::Gone)) => None,
            value => value?,
        };
        let growth_bytes = self.effects.growth_bytes;
        self.mask(&fork, key, value.as_deref())?;
        if let Some(value) = value {
            self.write_history(key.clone(), &value)?;
            if let Some((file, Extent { ownership: Ownership::Borrowed(owner), .. })) =
                Extent::from_record(key, &value)?
            {
                self.in_present(|step| loans::record(step, owner, file))?;
            } else if *key == attr_key(key::object_of(key)?) {
                self.totals_mut()?.objects += 1;
            }
        }
        self.effects.growth_bytes = growth_bytes;
        Ok(())
    }

    /// Masks the inherited record at `key`. In a field that is read in order, the mask goes on up
    /// to the source's next record, so that it will touch that one's.
    pub(crate) fn mask(&mut self, fork: &Fork, key: &Key, value: Option<&[u8]>) -> Result<()> {
        let Some(Parts { object, field, .. }) = Parts::of(key) else { return Ok(()) };
        let (below, mut mask) =
            (fork.down(object), Mask { start: key.clone(), end: Some(key.clone().successor()) });
        if let Some((_, extent)) =
            value.map(|value| Extent::from_record(key, value)).transpose()?.flatten()
        {
            let gap = extent.pages().end..extent.pages().end + MASKED_GAP_PAGES;
            let next =
                ExtentMap { file: below, at: Some(fork.at) }.extents(self, gap.clone(), 1)?;
            let end = next.first().map_or(PageNo(gap.end), |next| next.first);
            mask = Mask {
                start: Extent::key_for(object, extent.first),
                end: Some(Extent::key_for(object, end)),
            };
        } else if matches!(field, Field::Edge | Field::Back) {
            let after = Key::renumbered(key, below).successor();
            let next = self.in_view(source_view(fork), |step| {
                step.gather(&after, PREFIX_BYTES, 1, |key, _| Ok(Key::renumbered(key, object)))
            });
            mask.end = next?.pop();
        }
        if Sabotage::NoMask.is_on() { Ok(()) } else { masks::add(self, mask) }
    }
}
