//! Adding and removing an edge, with the counts that depend on it.
//!
//! Invariants: when a step ends, an index's `Listing` counts its edges and the homes among them,
//! and an object's `links` counts the edges that lead to it. So a caller that changes the index's
//! side of an edge must change the target's side too.

use crate::base::error::{Refusal, Result};
use crate::base::units::ObjectId;
use crate::format::attr::{Attr, Home, Kind};
use crate::format::edge::Edge;
use crate::format::key::attr_key;
use crate::mvcc::step::Step;
use crate::objects::edge::EdgeRecords;
use crate::objects::object;
use crate::objects::queue::{self, ReclaimCause};

/// Changing the two ends of an edge.
pub(crate) trait Linking: Sized {
    /// Writes the edge's records and counts it in its index. The target's attributes are left
    /// alone. Fails if the index has been deleted, or is a portal.
    fn add_to_index(&self, step: &mut Step<'_>) -> Result<()>;

    /// Deletes the edge's records and takes it off its index's counts. The target's attributes are
    /// left alone.
    fn remove_from_index(&self, step: &mut Step<'_>) -> Result<()>;

    /// Adds `gained` to the target's count of links: 1 for a new edge, 0 for one that has moved,
    /// and -1 for one that is gone. For a home edge, this also sets or clears the target's home.
    /// Returns the target's new attributes.
    fn update_target(&self, step: &mut Step<'_>, gained: i32) -> Result<Attr>;

    /// Removes the edge. If it was the target's last, the target is queued to be freed.
    fn remove(&self, step: &mut Step<'_>, cause: ReclaimCause) -> Result<()>;

    /// The target's side of [`Self::remove`].
    fn release_target(&self, step: &mut Step<'_>, cause: ReclaimCause) -> Result<()>;

    /// Call this when an edge to an index has gone or moved. The edges that remain may all come
    /// from a cycle, which only the collector can find.
    fn note_loss(&self, step: &mut Step<'_>) -> Result<()>;

    /// The collector's graph lacks the indices that forks inherit. This has the reclaimer add those
    /// below the target, if the target may now be garbage.
    fn chart_if_forked(&self, step: &mut Step<'_>) -> Result<()>;
}

impl Linking for Edge {
    fn add_to_index(&self, step: &mut Step<'_>) -> Result<()> {
        object::update(step, self.index, |attr, now| {
            if attr.class.is_portal() {
                return Err(Refusal::REMOTE.into());
            }
            let is_deleted = attr.links == 0 && self.index != ObjectId::ROOT;
            let listing = attr.listing.as_mut().ok_or(Refusal::NotIndex)?;
            if is_deleted {
                return Err(Refusal::NotFound.into());
            }
            listing.edges = listing.edges.saturating_add(1);
            listing.homes = listing.homes.saturating_add(self.is_home.into());
            attr.touch(now);
            Ok(())
        })?;
        if self.kind == Kind::Index {
            step.tables.write()?.passes.note(self.target);
        }
        self.write_records(step)
    }

    fn remove_from_index(&self, step: &mut Step<'_>) -> Result<()> {
        object::update(step, self.index, |attr, now| {
            let listing = attr.listing.as_mut().ok_or(Refusal::NotIndex)?;
            listing.edges = listing.edges.saturating_sub(1);
            listing.homes = listing.homes.saturating_sub(self.is_home.into());
            attr.touch(now);
            Ok(())
        })?;
        self.delete_records(step)
    }

    fn update_target(&self, step: &mut Step<'_>, gained: i32) -> Result<Attr> {
        debug_assert!((-1..=1).contains(&gained), "one edge changes the count by one at most");
        object::update(step, self.target, |attr, now| {
            attr.links = attr.links.checked_add_signed(gained).ok_or(Refusal::TooManyEdges)?;
            attr.ctime = now;
            if let Some(listing) = attr.listing.as_mut().filter(|_| self.is_home) {
                listing.home = (gained >= 0).then_some(Home { index: self.index, edge: self.id });
            }
            Ok(())
        })
    }

    fn remove(&self, step: &mut Step<'_>, cause: ReclaimCause) -> Result<()> {
        self.remove_from_index(step)?;
        self.release_target(step, cause)
    }

    fn release_target(&self, step: &mut Step<'_>, cause: ReclaimCause) -> Result<()> {
        let target = self.update_target(step, -1)?;
        if target.links == 0 && self.target != ObjectId::ROOT {
            queue::enqueue(step, self.target, cause)?;
        } else if target.is_index() && cause == ReclaimCause::Dropped {
            self.note_loss(step)?;
        } else if target.is_index() {
            self.chart_if_forked(step)?;
        }
        Ok(())
    }

    fn note_loss(&self, step: &mut Step<'_>) -> Result<()> {
        step.holds().set_pass_needed(true);
        self.chart_if_forked(step)
    }

    fn chart_if_forked(&self, step: &mut Step<'_>) -> Result<()> {
        let key = queue::queue_key(self.target);
        // A large commit may get to an edge after its target has been freed.
        if step.tables.forks.is_empty()
            || step.get_bytes(&key)?.is_some()
            || step.peek(&attr_key(self.target))?.is_none()
        {
            return Ok(());
        }
        let growth_bytes = step.effects.growth_bytes;
        step.put(key, &ReclaimCause::Dropped, &[])?;
        // A full store must still be able to delete.
        step.effects.growth_bytes = growth_bytes;
        // This is not rolled back. Before a wait, it would send the reclaimer back again and again.
        step.holds().revisit(self.target);
        Ok(())
    }
}
