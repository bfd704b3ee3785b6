//! Chooses which existing object, if any, a restore reuses for an object of its source. Reusing one
//! keeps its number, and so its open files, grants and links from elsewhere.
//!
//! The candidates, in order:
//!
//! 1. The object itself, if it is still in the tree, under any name.
//! 2. The object itself, if it had a name outside the tree, still has, and has not changed.
//! 3. What has taken its name: an index, or a file that is equal to it.
//!
//! Invariants: an object that is not in the tree is never changed, and one that has been moved out
//! of the tree is not taken back.

use crate::base::block::BLOCK_BYTES;
use crate::base::error::Result;
use crate::base::sabotage::Sabotage;
use crate::base::units::{EdgeId, ObjectId, Slot};
use crate::features::tree_copy::options::{Destination, Guard, Purpose};
use crate::features::tree_copy::state::TreeCopy;
use crate::features::tree_copy::task::{Comparison, EDGES_PER_STEP, Entry, Remaining};
use crate::format::attr::{Attr, Class};
use crate::format::edge::Edge;
use crate::mvcc::step::Step;
use crate::mvcc::view::View;
use crate::objects::contents::Contents;
use crate::objects::edge::{self, EdgeRecords};
use crate::objects::{class, index, object, xattr};

/// How many of the edges that lead to one object are looked at. This bounds the work of a step.
const EDGES_MAX: usize = 1024;
/// How many extents of each of two files one step compares.
const EXTENTS_PER_STEP: usize = if cfg!(test) { 1 } else { 16 };

/// Which object is to be the counterpart of an object of the source.
pub(super) enum Choice {
    /// A new one.
    New,
    /// This existing one.
    Keep(ObjectId),
    /// The source index itself, which is no longer under this name and must be linked back in.
    Rejoin(ObjectId),
    /// That depends on a comparison, which needs more steps.
    Undecided(Box<Comparison>),
}

fn undecided(entry: &Entry, remaining: Remaining) -> Choice {
    Choice::Undecided(Box::new(Comparison { entry: entry.clone(), remaining }))
}

/// The last index reached by climbing home edges from `index`: the root, or one that has no home.
fn topmost(step: &mut Step<'_>, index: ObjectId) -> Result<ObjectId> {
    let mut last = index;
    index::find_in_ancestors(step, index, |_, above| {
        last = above;
        Ok(None::<()>)
    })?;
    Ok(last)
}

/// Whether an index is in a tree that has been deleted, and is only waiting to be freed.
fn is_in_deleted_tree(step: &mut Step<'_>, index: ObjectId) -> Result<bool> {
    let topmost = topmost(step, index)?;
    Ok(![ObjectId::ROOT, ObjectId::EXPORTS].contains(&topmost)
        && object::attr(step, topmost)?.links == 0)
}

/// Whether an index is in a tree that has no home, and so is reached only through stubs. The tree
/// that `other` is in does not count.
fn is_in_homeless_tree(step: &mut Step<'_>, index: ObjectId, other: ObjectId) -> Result<bool> {
    Ok(![ObjectId::ROOT, ObjectId::EXPORTS, topmost(step, other)?].contains(&topmost(step, index)?))
}

impl TreeCopy {
    /// Whether an edge of the source lies in the tree that is being copied. The step must be in the
    /// source's view.
    fn was_inside(&self, step: &mut Step<'_>, edge: &Edge) -> Result<bool> {
        let is_top = |index| index == self.top || self.extra_tops.contains(&index);
        Ok(index::find_in_ancestors(step, edge.index, |_, above| Ok(is_top(above).then_some(())))?
            .is_some())
    }

    /// Whether an edge lies in the tree that the restore replaces. The step must be in the basis.
    fn is_inside(&self, step: &mut Step<'_>, edge: &Edge) -> Result<bool> {
        let top = match &self.destination {
            Destination::Index(top) => Some(*top),
            Destination::Name(index, name)
                if (*index, &name[..]) == (edge.index, &edge.name[..]) =>
            {
                return Ok(true);
            }
            Destination::Name(index, name) => {
                index::find(step, *index, name)?.filter(|edge| edge.is_home).map(|edge| edge.target)
            }
        };
        let is_top = |index| Some(index) == top || self.extra_top_copies.contains(&index);
        Ok(index::find_in_ancestors(step, edge.index, |_, above| Ok(is_top(above).then_some(())))?
            .is_some())
    }

    /// For an index whose home is not in the restored tree: whether a live edge from elsewhere
    /// leads to it, or to an index above it. Edges from its own tree, or the restored one, do not
    /// count.
    fn is_shared(&self, step: &mut Step<'_>, index: ObjectId) -> Result<bool> {
        let topmost = topmost(step, index)?;
        let found = index::find_in_ancestors(step, index, |step, above| {
            for edge in edge::edges_to(step, above, EdgeId::default(), EDGES_MAX)? {
                if !index::is_within(step, edge.index, topmost)?
                    && !self.is_inside(step, &edge)?
                    && !is_in_deleted_tree(step, edge.index)?
                {
                    return Ok(Some(()));
                }
            }
            Ok(None)
        });
        Ok(found?.is_some())
    }

    /// Whether the target of a stub is to be restored as a part of the tree. That is so if it was
    /// in a tree without a home, has not been given a home outside the restored tree since, and
    /// nothing else leads to it.
    pub(super) fn is_restored_with_tree(
        &self,
        step: &mut Step<'_>,
        target: ObjectId,
    ) -> Result<bool> {
        let was_homeless =
            step.within(self.source, |step| is_in_homeless_tree(step, target, self.top))?;
        if !was_homeless || self.source_attr(step, target)?.class.is_portal() {
            return Ok(false);
        }
        let Some(now) = self.live_attr(step, target)? else { return Ok(true) };
        let then = self.source_attr(step, target)?.home();
        let (Destination::Name(index, _) | Destination::Index(index)) = self.destination;
        step.within(self.basis(step)?, |step| {
            let home = now.home().map(|home| Edge::get(step, &Edge::back_key(target, home.edge)));
            Ok(match home.transpose()?.flatten() {
                _ if now.class.is_portal() || index::is_within(step, index, target)? => false,
                Some(home) if self.is_inside(step, &home)? => true,
                _ if self.is_shared(step, target)? => false,
                None => true,
                Some(home) if is_in_deleted_tree(step, home.index)? => true,
                Some(home) => {
                    then.is_some_and(|then| then.index == home.index)
                        && is_in_homeless_tree(step, target, index)?
                }
            })
        })
    }

    /// Chooses the counterpart for `entry`, whose source object has the attributes `attr`.
    pub(super) fn choose<G: Guard>(
        &self,
        step: &mut Step<'_>,
        guard: &mut G,
        entry: &Entry,
        attr: &Attr,
    ) -> Result<Choice, G::Error> {
        if self.purpose != Purpose::Restore {
            return Ok(Choice::New);
        }
        let there = index::find(step, entry.location.index, &entry.location.name)?;
        // If another index now has the top's name, it is reused rather than replaced, because
        // clients may be working in it and grants may refer to it.
        let is_top_taken = entry.from == self.top
            && attr.is_index()
            && there.as_ref().is_some_and(|edge| edge.is_home && edge.target != entry.from);
        if !is_top_taken
            && let Some(choice) = self.choose_original(step, guard, entry, attr, there.as_ref())?
        {
            return Ok(choice);
        }
        self.choose_replacement(step, guard, entry, attr)
    }

    /// Considers reusing the source object itself (cases 1 and 2 above). `there` is the edge that
    /// has the entry's name now. Returns `None` if the object cannot be reused.
    fn choose_original<G: Guard>(
        &self,
        step: &mut Step<'_>,
        guard: &mut G,
        entry: &Entry,
        attr: &Attr,
        there: Option<&Edge>,
    ) -> Result<Option<Choice>, G::Error> {
        let from = entry.from;
        let Some(now) = self.live_attr(step, from)? else { return Ok(None) };
        let stays_sealed = now.version == attr.version
            && matches!(attr.class, Class::Immutable | Class::WRITE_ONCE);
        if now.class.is_portal()
            || self.taken.contains(&from)
            || (now.is_sealed() && !stays_sealed)
            || (!entry.is_home && !self.is_restored_with_tree(step, from)?)
        {
            return Ok(None);
        } else if there.is_some_and(|edge| {
            edge.target == from && edge.grant.is_none() && (!edge.is_stub() || !entry.is_home)
        }) {
            return Ok(Some(Choice::Keep(from)));
        } else if Sabotage::NoRelinking.is_on() {
            return Ok(None);
        }
        let [is_inside, is_outside] =
            step.within(self.basis(step)?, |step| self.reachable_from(step, guard, entry, &now))?;
        if !(is_inside || (is_outside && self.was_shared(step, from, attr)?)) {
            return Ok(None);
        }
        let (may_change, is_same) =
            (guard.meta(attr, Some(&now))?.is_some(), self.is_unchanged(step, from)?);
        Ok(match (attr.is_index(), is_inside) {
            (true, true) if may_change => Some(Choice::Rejoin(from)),
            (true, false) if may_change && is_same => {
                Some(undecided(entry, Remaining::Tree(vec![(from, Slot::default())])))
            }
            (false, _) if is_same || (is_inside && may_change) => Some(Choice::Keep(from)),
            _ => None,
        })
    }

    /// Whether the user can reach the entry's object now through an edge inside the tree, and
    /// whether through one outside it, in that order.
    fn reachable_from<G: Guard>(
        &self,
        step: &mut Step<'_>,
        guard: &mut G,
        entry: &Entry,
        now: &Attr,
    ) -> Result<[bool; 2], G::Error> {
        let (Destination::Name(above, _) | Destination::Index(above)) = self.destination;
        let mut edges = edge::edges_to(step, entry.from, EdgeId::default(), EDGES_MAX)?;
        if now.is_index() && index::is_within(step, above, entry.from)? {
            edges.clear();
        } else if let Some(home) = now.home().filter(|_| entry.is_home)
            && !is_in_deleted_tree(step, home.index)?
        {
            // An index is where its home is. If that is outside the tree, the index is left there.
            let home = Edge::get(step, &Edge::back_key(entry.from, home.edge))?;
            let Some(home) = home else { return Ok([false; 2]) };
            return Ok([self.is_inside(step, &home)? && guard.may_reach(step, home.index)?, false]);
        }
        let mut sides = [false; 2];
        for edge in edges.iter().filter(|edge| edge.grant.is_none()) {
            let is_reachable = &mut sides[usize::from(!self.is_inside(step, edge)?)];
            *is_reachable = *is_reachable
                || (!is_in_deleted_tree(step, edge.index)? && guard.may_reach(step, edge.index)?);
        }
        Ok(sides)
    }

    /// Whether an object of the source had an edge from outside the tree.
    fn was_shared(&self, step: &mut Step<'_>, id: ObjectId, attr: &Attr) -> Result<bool> {
        // The view of one version of a file has no edges.
        if attr.links < 2 || (id == self.top && !attr.is_index()) {
            return Ok(attr.links >= 2);
        }
        step.within(self.source, |step| {
            for edge in edge::edges_to(step, id, EdgeId::default(), EDGES_MAX)? {
                let is_own_home = id == self.top && edge.is_home;
                if !is_own_home
                    && !self.was_inside(step, &edge)?
                    && !is_in_deleted_tree(step, edge.index)?
                {
                    return Ok(true);
                }
            }
            Ok(false)
        })
    }

    /// An object's attributes in `view`, and a value by which to compare its kind, device, size,
    /// class and extended attributes. That value leaves out its bytes, owner, mode and times.
    fn visible_state(
        step: &mut Step<'_>,
        view: View,
        id: ObjectId,
    ) -> Result<(Attr, impl PartialEq + use<>)> {
        step.within(view, |step| {
            let attr = object::attr(step, id)?;
            Ok((
                attr,
                (attr.kind, attr.device, attr.size, attr.class.portable(), xattr::all(step, id)?),
            ))
        })
    }

    /// Whether an object is the same in the draft as in the source. Its version stands for its
    /// bytes or entries.
    fn is_unchanged(&self, step: &mut Step<'_>, id: ObjectId) -> Result<bool> {
        let (then, old) = Self::visible_state(step, self.source, id)?;
        let (now, new) = Self::visible_state(step, self.draft, id)?;
        Ok((then.version, then.meta, old) == (now.version, now.meta, new))
    }

    /// Considers reusing the different object that has the entry's name now (case 3 above).
    fn choose_replacement<G: Guard>(
        &self,
        step: &mut Step<'_>,
        guard: &mut G,
        entry: &Entry,
        attr: &Attr,
    ) -> Result<Choice, G::Error> {
        let there = index::find(step, entry.location.index, &entry.location.name)?;
        let Some(edge) = there.filter(|edge| edge.grant.is_none() && edge.kind == attr.kind) else {
            return Ok(Choice::New);
        };
        let (to, now) = (edge.target, object::attr(step, edge.target)?);
        // An object that is in the source too is not reused here: it may be needed as its own
        // counterpart.
        if self.taken.contains(&to)
            || now.class.is_portal()
            || !class::is_shown(step, to, None)?
            || (entry.from != self.top
                && step.within(self.source, |step| object::find(step, to))?.is_some())
        {
            return Ok(Choice::New);
        } else if attr.is_index() {
            let is_suitable = edge.is_home == entry.is_home && (edge.is_home || now.links == 1);
            return Ok(if is_suitable { Choice::Keep(to) } else { Choice::New });
        }
        let is_alike = (attr.meta == now.meta || guard.meta(attr, Some(&now))? == Some(now.meta))
            && Self::visible_state(step, self.source, entry.from)?.1
                == Self::visible_state(step, self.draft, to)?.1
            && attr.inline == now.inline;
        if is_alike {
            // Without this check, a user who cannot read the file could learn from the outcome
            // whether a guess at its bytes is right.
            step.within(self.source, |step| guard.read(step, entry.from))?;
        }
        Ok(if is_alike { undecided(entry, Remaining::File(to, 0)) } else { Choice::New })
    }

    /// Does one step of a comparison. Returns the choice, or `Undecided` with what is left.
    pub(super) fn continue_comparison<G: Guard>(
        &self,
        step: &mut Step<'_>,
        guard: &mut G,
        comparison: &Comparison,
    ) -> Result<Choice, G::Error> {
        debug_assert!(self.purpose == Purpose::Restore, "only a restore reuses objects");
        let (entry, attr) = (&comparison.entry, self.source_attr(step, comparison.entry.from)?);
        let mut pending = match comparison.remaining {
            Remaining::File(to, first) => {
                return Ok(self.compare_files(step, entry, &attr, to, first)?);
            }
            Remaining::Tree(ref pending) => pending.clone(),
        };
        let Some((index, after)) = pending.pop() else { return Ok(Choice::Rejoin(entry.from)) };
        let edges =
            step.within(self.source, |step| edge::edges(step, index, after, EDGES_PER_STEP))?;
        pending.extend(edges.last().map(|last| (index, last.slot)));
        for edge in edges.iter().filter(|edge| !edge.is_stub()) {
            if !step.within(self.source, |step| class::is_shown(step, edge.target, None))? {
                continue;
            } else if !self.is_unchanged(step, edge.target)? {
                return self.choose_replacement(step, guard, entry, &attr);
            }
            pending.extend(edge.is_home.then_some((edge.target, Slot::default())));
        }
        Ok(undecided(entry, Remaining::Tree(pending)))
    }

    /// Compares a few extents of the source file with those of `to`, from the page `first` on. No
    /// data block is read: files count as equal only if they map the very same blocks, as the copy
    /// made by an earlier restore does. Small files are compared by their bytes.
    fn compare_files(
        &self,
        step: &mut Step<'_>,
        entry: &Entry,
        attr: &Attr,
        to: ObjectId,
        first: u64,
    ) -> Result<Choice> {
        let sides = [(self.source, entry.from), (self.basis(step)?, to)];
        let choice_for = |is_equal| if is_equal { Choice::Keep(to) } else { Choice::New };
        if attr.inline {
            let [old, new] = sides.map(|(view, id)| {
                step.within(view, |step| Contents::of(step, id).inline(step).map(<[u8]>::to_vec))
            });
            return Ok(choice_for(old? == new?));
        }
        let mut pages = first..attr.size.div_ceil(BLOCK_BYTES);
        let mut blocks = Vec::new();
        for (view, file) in sides {
            let extents = Contents::in_view(step, view, file)?.extents(
                step,
                pages.clone(),
                EXTENTS_PER_STEP,
            )?;
            if let Some(last) = extents.get(EXTENTS_PER_STEP - 1) {
                pages.end = pages.end.min(last.pages().end);
            }
            blocks.push(extents);
        }
        let [old, new] = [0, 1].map(|side| {
            let parts = blocks[side].iter().filter_map(|extent| extent.clipped(pages.clone()));
            Vec::from_iter(
                parts.flat_map(|part| part.pages().map(move |page| (page, part.locate(page)))),
            )
        });
        let is_decided = old != new || pages.end == attr.size.div_ceil(BLOCK_BYTES);
        Ok(if is_decided {
            choice_for(old == new)
        } else {
            undecided(entry, Remaining::File(to, pages.end))
        })
    }
}
