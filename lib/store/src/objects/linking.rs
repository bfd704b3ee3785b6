//! TODO

use crate::base::error::{Refusal, Result};
use crate::base::units::ObjectId;
use crate::mvcc::step::Step;
use crate::objects::attr::{Attr, Home, Kind};
use crate::objects::edge::Edge;
use crate::objects::object;
use crate::objects::queue::{self, ReclaimCause};

impl Edge {
    /// Enters the edge in its index.
    pub(crate) fn enter(&self, step: &mut Step<'_>) -> Result<()> {
        object::update(step, self.index, |attr, now| {
            if attr.class.is_portal() {
                return Err(Refusal::Abroad.into());
            }
            let unlinked = attr.links == 0 && self.index != ObjectId::ROOT;
            let listing = attr.listing.as_mut().ok_or(Refusal::NotIndex)?;
            if unlinked {
                return Err(Refusal::NotFound.into());
            }
            listing.edges = listing.edges.saturating_add(1);
            listing.homes = listing.homes.saturating_add(self.is_home.into());
            attr.touch(now);
            Ok(())
        })?;
        if self.kind == Kind::Index {
            step.tables.passes.note(self.target);
        }
        self.write_records(step)
    }

    /// Takes the edge out of its index.
    pub(crate) fn leave(&self, step: &mut Step<'_>) -> Result<()> {
        object::update(step, self.index, |attr, now| {
            let listing = attr.listing.as_mut().ok_or(Refusal::NotIndex)?;
            listing.edges = listing.edges.saturating_sub(1);
            listing.homes = listing.homes.saturating_sub(self.is_home.into());
            attr.touch(now);
            Ok(())
        })?;
        self.delete_records(step)
    }

    /// Tells the target that it has `gained` more edges, and that this one is or was its home.
    pub(crate) fn tell_target(&self, step: &mut Step<'_>, gained: i32) -> Result<Attr> {
        object::update(step, self.target, |attr, now| {
            attr.links = attr.links.checked_add_signed(gained).ok_or(Refusal::TooManyEdges)?;
            attr.ctime = now;
            if let Some(listing) = attr.listing.as_mut().filter(|_| self.is_home) {
                listing.home = (gained >= 0).then_some(Home { index: self.index, edge: self.id });
            }
            Ok(())
        })
    }

    /// Removes the edge, and queues its target if it was the last.
    pub(crate) fn remove(&self, step: &mut Step<'_>, cause: ReclaimCause) -> Result<()> {
        self.leave(step)?;
        let target = self.tell_target(step, -1)?;
        if target.links == 0 && self.target != ObjectId::ROOT {
            queue::enqueue(step, self.target, cause)?;
        } else if target.is_index() && cause == ReclaimCause::Dropped {
            step.holds().set_pass_needed(true);
        }
        Ok(())
    }
}
