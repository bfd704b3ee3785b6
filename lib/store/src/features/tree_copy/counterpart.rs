//! Chooses the object of the present, if any, that a restore makes equal to one of its source.
//!
//! 1. The object itself, if it is still in the tree, under any name.
//! 2. The object itself, if it was shared with the outside, still is, and has not changed.
//! 3. What has taken its name: an index, or a file that is equal to it.
//!
//! So what is not in the tree is never changed, and what has been moved out of it is not taken back.

use crate::base::block::BLOCK_BYTES;
use crate::base::error::{Refusal, Result};
use crate::base::sabotage::Sabotage;
use crate::base::units::{EdgeId, ObjectId, Slot};
use crate::features::tree_copy::shape::{
    Destination, EDGES_PER_STEP, Entry, Guard, Purpose, TreeCopy,
};
use crate::mvcc::step::Step;
use crate::mvcc::view::View;
use crate::objects::attr::{Attr, Class};
use crate::objects::contents::Contents;
use crate::objects::edge::{self, Edge};
use crate::objects::{class, index, object, xattr};

/// Of an object with more edges than this, the others are not looked at.
const EDGES_MAX: usize = 1024;
const EXTENTS_PER_STEP: usize = if cfg!(test) { 1 } else { 16 };

pub(super) enum Choice {
    New,
    Keep(ObjectId),
    /// An index that had left the tree.
    Rejoin(ObjectId),
    Undecided(Box<Search>),
}

/// A comparison that takes several steps.
#[derive(Clone)]
pub(super) struct Search {
    pub entry: Entry,
    rest: Rest,
}

#[derive(Clone)]
enum Rest {
    /// Of a tree with itself in the present: the indices that are left, and how far each has been listed.
    Tree(Vec<(ObjectId, Slot)>),
    /// Of a file with another, from this page on.
    File(ObjectId, u64),
}

fn undecided(entry: &Entry, rest: Rest) -> Choice {
    Choice::Undecided(Box::new(Search { entry: entry.clone(), rest }))
}

/// The highest index that lies above one by home edges.
fn summit(step: &mut Step<'_>, index: ObjectId) -> Result<ObjectId> {
    let mut last = index;
    index::climb(step, index, |_, above| {
        last = above;
        Ok(None::<()>)
    })?;
    Ok(last)
}

/// Whether an index is in a tree that has been deleted, and is only waiting to be freed.
fn is_doomed(step: &mut Step<'_>, index: ObjectId) -> Result<bool> {
    let summit = summit(step, index)?;
    Ok(![ObjectId::ROOT, ObjectId::EXPORTS].contains(&summit)
        && object::attr(step, summit)?.links == 0)
}

/// Whether an index is in a tree that only stubs lead to, and not in the same one as `other`.
fn is_adrift(step: &mut Step<'_>, index: ObjectId, other: ObjectId) -> Result<bool> {
    Ok(![ObjectId::ROOT, ObjectId::EXPORTS, summit(step, other)?].contains(&summit(step, index)?))
}

impl TreeCopy {
    /// The present, as it was when the graft began.
    pub(super) fn basis(&self, step: &Step<'_>) -> Result<View> {
        let View::Draft(id) = self.draft else { return Err(Refusal::Gone.into()) };
        step.basis(id)
    }

    /// An object's attributes before the graft, if it can be given an edge.
    pub(super) fn living(&self, step: &mut Step<'_>, id: ObjectId) -> Result<Option<Attr>> {
        let mut found = None;
        for view in [View::Present, self.basis(step)?] {
            found = step.within(view, |step| match object::find(step, id)? {
                Some(attr) => object::is_alive(step, id, &attr).map(|is| is.then_some(attr)),
                None => Ok(None),
            })?;
            if found.is_none() {
                break;
            }
        }
        Ok(found)
    }

    /// Whether an edge of the source is in the tree.
    fn was_inside(&self, step: &mut Step<'_>, edge: &Edge) -> Result<bool> {
        let is_top = |index| index == self.top || self.annexes[0].contains(&index);
        Ok(index::climb(step, edge.index, |_, above| Ok(is_top(above).then_some(())))?.is_some())
    }

    /// Whether an edge of the basis is in what the graft replaces.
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
        let is_top = |index| Some(index) == top || self.annexes[1].contains(&index);
        Ok(index::climb(step, edge.index, |_, above| Ok(is_top(above).then_some(())))?.is_some())
    }

    /// Whether an edge from outside the tree leads to an index that has no home in it, or to one above that.
    fn is_shared(&self, step: &mut Step<'_>, index: ObjectId) -> Result<bool> {
        let summit = summit(step, index)?;
        let found = index::climb(step, index, |step, above| {
            for edge in edge::edges_to(step, above, EdgeId::default(), EDGES_MAX)? {
                if !index::is_within(step, edge.index, summit)?
                    && !self.is_inside(step, &edge)?
                    && !is_doomed(step, edge.index)?
                {
                    return Ok(Some(()));
                }
            }
            Ok(None)
        });
        Ok(found?.is_some())
    }

    /// Whether the target of a stub is to be restored with the tree: it had no home, has not been
    /// given one elsewhere since, and is no one else's.
    pub(super) fn is_annex(&self, step: &mut Step<'_>, target: ObjectId) -> Result<bool> {
        let is_adrift_then = step.within(self.source, |step| is_adrift(step, target, self.top))?;
        if !is_adrift_then || self.source_attr(step, target)?.class.is_portal() {
            return Ok(false);
        }
        let Some(now) = self.living(step, target)? else { return Ok(true) };
        let then = self.source_attr(step, target)?.home();
        let (Destination::Name(index, _) | Destination::Index(index)) = self.destination;
        step.within(self.basis(step)?, |step| {
            let home = now.home().map(|home| Edge::get(step, &Edge::back_key(target, home.edge)));
            Ok(match home.transpose()?.flatten() {
                _ if now.class.is_portal() || index::is_within(step, index, target)? => false,
                Some(home) if self.is_inside(step, &home)? => true,
                _ if self.is_shared(step, target)? => false,
                None => true,
                Some(home) if is_doomed(step, home.index)? => true,
                Some(home) => {
                    then.is_some_and(|then| then.index == home.index)
                        && is_adrift(step, target, index)?
                }
            })
        })
    }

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
        let there = index::find(step, entry.spot.index, &entry.spot.name)?;
        // An index at the top stays, since that is where people and grants are.
        let is_top_taken = entry.from == self.top
            && attr.is_index()
            && there.as_ref().is_some_and(|edge| edge.is_home && edge.target != entry.from);
        if !is_top_taken
            && let Some(choice) = self.itself(step, guard, entry, attr, there.as_ref())?
        {
            return Ok(choice);
        }
        self.successor(step, guard, entry, attr)
    }

    fn itself<G: Guard>(
        &self,
        step: &mut Step<'_>,
        guard: &mut G,
        entry: &Entry,
        attr: &Attr,
        there: Option<&Edge>,
    ) -> Result<Option<Choice>, G::Error> {
        let from = entry.from;
        let Some(now) = self.living(step, from)? else { return Ok(None) };
        let stays_sealed =
            now.version == attr.version && matches!(attr.class, Class::Immutable | Class::Pliable);
        if now.class.is_portal()
            || self.taken.contains(&from)
            || (now.is_sealed() && !stays_sealed)
            || (!entry.is_home && !self.is_annex(step, from)?)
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
            step.within(self.basis(step)?, |step| self.ways(step, guard, entry, &now))?;
        if !(is_inside || (is_outside && self.was_shared(step, from, attr)?)) {
            return Ok(None);
        }
        let (is_own, is_same) =
            (guard.meta(attr, Some(&now))?.is_some(), self.is_unchanged(step, from)?);
        Ok(match (attr.is_index(), is_inside) {
            (true, true) if is_own => Some(Choice::Rejoin(from)),
            (true, false) if is_own && is_same => {
                Some(undecided(entry, Rest::Tree(vec![(from, Slot::default())])))
            }
            (false, _) if is_same || (is_inside && is_own) => Some(Choice::Keep(from)),
            _ => None,
        })
    }

    /// Whether the user can get at an object from inside the tree, and whether from outside.
    fn ways<G: Guard>(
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
            && !is_doomed(step, home.index)?
        {
            // It is wherever its home is, and is not taken from one outside.
            let home = Edge::get(step, &Edge::back_key(entry.from, home.edge))?;
            let Some(home) = home else { return Ok([false; 2]) };
            return Ok([self.is_inside(step, &home)? && guard.may_reach(step, home.index)?, false]);
        }
        let mut ways = [false; 2];
        for edge in edges.iter().filter(|edge| edge.grant.is_none()) {
            let way = &mut ways[usize::from(!self.is_inside(step, edge)?)];
            *way = *way || (!is_doomed(step, edge.index)? && guard.may_reach(step, edge.index)?);
        }
        Ok(ways)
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
                if !is_own_home && !self.was_inside(step, &edge)? && !is_doomed(step, edge.index)? {
                    return Ok(true);
                }
            }
            Ok(false)
        })
    }

    /// What there is to see of an object, but for its contents and its owner's attributes.
    fn traits(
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

    fn is_unchanged(&self, step: &mut Step<'_>, id: ObjectId) -> Result<bool> {
        let (then, old) = Self::traits(step, self.source, id)?;
        let (now, new) = Self::traits(step, self.draft, id)?;
        Ok((then.version, then.meta, old) == (now.version, now.meta, new))
    }

    /// Considers the object that has the entry's name now.
    fn successor<G: Guard>(
        &self,
        step: &mut Step<'_>,
        guard: &mut G,
        entry: &Entry,
        attr: &Attr,
    ) -> Result<Choice, G::Error> {
        let there = index::find(step, entry.spot.index, &entry.spot.name)?;
        let Some(edge) = there.filter(|edge| edge.grant.is_none() && edge.kind == attr.kind) else {
            return Ok(Choice::New);
        };
        let (to, now) = (edge.target, object::attr(step, edge.target)?);
        // One that the source has may be wanted as itself.
        if self.taken.contains(&to)
            || now.class.is_portal()
            || !class::is_shown(step, to, None)?
            || (entry.from != self.top
                && step.within(self.source, |step| object::find(step, to))?.is_some())
        {
            return Ok(Choice::New);
        } else if attr.is_index() {
            let is_fit = edge.is_home == entry.is_home && (edge.is_home || now.links == 1);
            return Ok(if is_fit { Choice::Keep(to) } else { Choice::New });
        }
        let is_alike = (attr.meta == now.meta || guard.meta(attr, Some(&now))? == Some(now.meta))
            && Self::traits(step, self.source, entry.from)?.1
                == Self::traits(step, self.draft, to)?.1
            && attr.inline == now.inline;
        if is_alike {
            // Or the outcome would tell whether a guess at its bytes is right.
            step.within(self.source, |step| guard.read(step, entry.from))?;
        }
        Ok(if is_alike { undecided(entry, Rest::File(to, 0)) } else { Choice::New })
    }

    pub(super) fn survey<G: Guard>(
        &self,
        step: &mut Step<'_>,
        guard: &mut G,
        survey: &Search,
    ) -> Result<Choice, G::Error> {
        let (entry, attr) = (&survey.entry, self.source_attr(step, survey.entry.from)?);
        let mut pending = match survey.rest {
            Rest::File(to, first) => return Ok(self.compare(step, entry, &attr, to, first)?),
            Rest::Tree(ref pending) => pending.clone(),
        };
        let Some((index, after)) = pending.pop() else { return Ok(Choice::Rejoin(entry.from)) };
        let edges =
            step.within(self.source, |step| edge::edges(step, index, after, EDGES_PER_STEP))?;
        pending.extend(edges.last().map(|last| (index, last.slot)));
        for edge in edges.iter().filter(|edge| !edge.is_stub()) {
            if !step.within(self.source, |step| class::is_shown(step, edge.target, None))? {
                continue;
            } else if !self.is_unchanged(step, edge.target)? {
                return self.successor(step, guard, entry, &attr);
            }
            pending.extend(edge.is_home.then_some((edge.target, Slot::default())));
        }
        Ok(undecided(entry, Rest::Tree(pending)))
    }

    /// Files are equal if they have the very same blocks, as a copy has that an earlier restore made.
    fn compare(
        &self,
        step: &mut Step<'_>,
        entry: &Entry,
        attr: &Attr,
        to: ObjectId,
        first: u64,
    ) -> Result<Choice> {
        let sides = [(self.source, entry.from), (self.basis(step)?, to)];
        let verdict = |is_equal| if is_equal { Choice::Keep(to) } else { Choice::New };
        if attr.inline {
            let [old, new] = sides.map(|(view, id)| {
                step.within(view, |step| Contents::of(step, id).inline(step).map(<[u8]>::to_vec))
            });
            return Ok(verdict(old? == new?));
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
            verdict(old == new)
        } else {
            undecided(entry, Rest::File(to, pages.end))
        })
    }
}
