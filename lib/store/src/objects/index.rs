//! Indices (directories): looking up, creating, removing and renaming their edges.
//!
//! Any number of edges may lead to an index, so the store is a graph and may have cycles. Clients
//! expect a tree. So one edge to each index is its *home*, where it appears as a directory, and the
//! others are *stubs*, which appear as symlinks.
//!
//! Invariants: an index has at most one home, the root has none, and home edges never form a cycle.

use crate::base::error::{Damage, Refusal, Result};
use crate::base::units::{EdgeId, GrantId, Instant, ObjectId, Slot};
use crate::format::attr::{Attr, Home, Kind, Template};
use crate::format::edge::Edge;
use crate::format::name::check_name;
use crate::format::record::birth_of;
use crate::mvcc::step::Step;
use crate::mvcc::view::View;
use crate::objects::edge::{self, EdgeRecords};
use crate::objects::linking::Linking;
use crate::objects::queue::{self, ReclaimCause};
use crate::objects::{fork, object};
use crate::tables::holds::Hold;
use smallvec::SmallVec;
use std::ops::ControlFlow;

/// What a removal expects to find.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Removal {
    /// Anything but a directory, as `unlink` does.
    NonDirectory,
    /// An empty directory, as `rmdir` does.
    Directory,
    /// Whichever of those it is.
    Either,
    /// Any edge, whatever lies under it.
    Force,
}

/// The edge called `name` in `index`, if there is one.
pub fn find(step: &mut Step<'_>, index: ObjectId, name: &[u8]) -> Result<Option<Edge>> {
    check_name(name)?;
    Edge::get(step, &Edge::name_key(index, name))
}

/// Like [`find`], but fails with `NotFound` if there is no such edge.
pub fn lookup(step: &mut Step<'_>, index: ObjectId, name: &[u8]) -> Result<Edge> {
    Ok(find(step, index, name)?.ok_or(Refusal::NotFound)?)
}

/// Finds an edge to `target` by its id, wherever it has been renamed to. `None` if it has been
/// removed, or the index that holds it is no longer alive.
pub fn locate(step: &mut Step<'_>, target: ObjectId, edge: EdgeId) -> Result<Option<Edge>> {
    let Some(edge) = Edge::get(step, &Edge::back_key(target, edge))? else { return Ok(None) };
    let index = object::attr(step, edge.index)?;
    Ok(object::is_alive(step, edge.index, &index)?.then_some(edge))
}

/// Visits the edges in slots after `after`, in order, until `visit` breaks. An edge keeps its slot
/// when it is renamed, so a listing can be resumed whatever has changed, and renames never prolong
/// it.
///
/// This may fail with `Error::Stalled` after some visits. Those visits were correct, so the caller
/// can keep their results and resume from the last slot.
pub fn list(
    step: &mut Step<'_>,
    index: ObjectId,
    after: Slot,
    mut visit: impl FnMut(Edge) -> ControlFlow<()>,
) -> Result<()> {
    let from = Edge::slot_key(index, after).successor();
    step.scan(&from, |key, value| Ok(visit(Edge::from_record(key, value)?)))
}

/// A new edge that has not been written yet. Fails with `Exists` if the name is taken.
pub(crate) fn new_edge(
    step: &mut Step<'_>,
    index: ObjectId,
    name: &[u8],
    target: ObjectId,
    kind: Kind,
) -> Result<Edge> {
    if find(step, index, name)?.is_some() {
        return Err(Refusal::Exists.into());
    }
    let (id, name) = (EdgeId(step.fresh_number()?), SmallVec::from_slice(name));
    Ok(Edge { id, index, name, slot: Slot(id.0), target, kind, is_home: false, grant: None })
}

/// Makes an object and its first edge, which for an index is its home. The object inherits its
/// quota account and its class from `index`.
pub fn create(
    step: &mut Step<'_>,
    index: ObjectId,
    name: &[u8],
    template: &Template,
) -> Result<(Edge, Attr)> {
    let mut edge = new_edge(step, index, name, ObjectId::default(), template.kind)?;
    edge.target = ObjectId(edge.id.0);
    let Attr { account, class, .. } = object::attr(step, index)?;
    let class = class.inherited_by(template.kind);
    let mut attr = Attr { links: 1, account, class, ..Attr::new(template, step.begin_change()?) };
    if let Some(listing) = &mut attr.listing {
        listing.home = Some(Home { index, edge: edge.id });
        edge.is_home = true;
    }
    object::register(step, edge.target, template.kind)?;
    object::save(step, edge.target, &attr)?;
    edge.add_to_index(step)?;
    Ok((edge, attr))
}

/// Makes a file that has no edge, as if it had been created in `index` and removed again. It lasts
/// while it is held, unless [`name_unnamed`] gives it an edge.
pub fn create_unnamed(
    step: &mut Step<'_>,
    index: ObjectId,
    template: &Template,
) -> Result<(ObjectId, Hold)> {
    let Attr { account, class, listing, .. } = object::attr(step, index)?;
    listing.ok_or(Refusal::NotIndex)?;
    let (file, kind) = (ObjectId(step.fresh_number()?), Kind::File);
    let attr = Attr::new(&Template { kind, ..*template }, step.begin_change()?);
    object::register(step, file, kind)?;
    object::save(step, file, &Attr { account, class: class.inherited_by(kind), ..attr })?;
    queue::enqueue(step, file, ReclaimCause::Dropped)?;
    Ok((file, step.holds().acquire(file, false)))
}

/// Gives an edge to a file that has none. The caller must hold the file.
pub fn name_unnamed(
    step: &mut Step<'_>,
    index: ObjectId,
    name: &[u8],
    file: ObjectId,
) -> Result<Edge> {
    if object::attr(step, file)?.is_index() {
        return Err(Refusal::IsIndex.into());
    }
    // The reclaimer has passed over it while it was held, and must now take it off its queue.
    step.holds().revisit(file);
    attach(step, index, name, file, None)
}

/// Adds an edge to an object that exists: a hard link to a file, or a stub for an index.
pub fn preserve(
    step: &mut Step<'_>,
    index: ObjectId,
    name: &[u8],
    target: ObjectId,
) -> Result<Edge> {
    preserve_under(step, index, name, target, None)
}

/// Like [`preserve`]. With a `grant`, the edge is a stub whatever its target is, and is removed
/// after the grant has been revoked.
pub fn preserve_under(
    step: &mut Step<'_>,
    index: ObjectId,
    name: &[u8],
    target: ObjectId,
    grant: Option<GrantId>,
) -> Result<Edge> {
    let attr = object::attr(step, target)?;
    if !object::is_alive(step, target, &attr)? {
        return Err(Refusal::NotFound.into());
    }
    attach(step, index, name, target, grant)
}

/// Like [`preserve_under`], but does not check that the target is alive. This is for copying or
/// loading a tree in a draft, which may remove the target's last edge before it adds another.
pub(crate) fn attach(
    step: &mut Step<'_>,
    index: ObjectId,
    name: &[u8],
    target: ObjectId,
    grant: Option<GrantId>,
) -> Result<Edge> {
    let kind = object::attr(step, target)?.kind;
    if fork::crosses_border(step, index, target, grant)? {
        return Err(Refusal::CROSSES_FORK.into());
    }
    let edge = Edge { grant, ..new_edge(step, index, name, target, kind)? };
    edge.add_to_index(step)?;
    edge.update_target(step, 1)?;
    Ok(edge)
}

/// Refuses to remove an edge that is not what `removal` expects, or that a tree depends on.
fn check_removal(step: &mut Step<'_>, edge: &Edge, removal: Removal) -> Result<()> {
    let refusal = match (removal, edge.is_home) {
        (Removal::Force, _) => return Ok(()),
        (Removal::NonDirectory, true) => Refusal::IsIndex,
        (Removal::Directory, false) => Refusal::NotIndex,
        _ if edge.kind != Kind::Index => return Ok(()),
        // Only the other server knows whether it is empty.
        _ if edge.is_home && object::attr(step, edge.target)?.class.is_portal() => Refusal::REMOTE,
        _ => match object::attr(step, edge.target)?.listing.unwrap_or_default() {
            // Listing the edges records a read, so a transaction conflicts if one is added. And the
            // count of an inherited index may include edges that its fork has left out.
            listing
                if (listing.edges == 0 || edge.target.is_forked())
                    && edge::edges(step, edge.target, Slot::default(), 1)?.is_empty() =>
            {
                return Ok(());
            }
            _ if edge.is_home => Refusal::NotEmpty,
            // A tree with no home is reached only by stubs. `tar` and `mv` copy a stub but not its
            // tree, so removing the original stub afterwards would lose the tree.
            listing if listing.home.is_none() && edge.target != ObjectId::ROOT => {
                Refusal::HomelessTree
            }
            _ => return Ok(()),
        },
    };
    Err(refusal.into())
}

/// Removes an edge, if it is what `removal` expects. An object that loses its last edge is freed in
/// the background, once nobody holds it.
pub fn remove(step: &mut Step<'_>, edge: &Edge, removal: Removal) -> Result<()> {
    check_removal(step, edge, removal)?;
    edge.remove(step, ReclaimCause::Dropped)
}

/// Visits `index` and then the indices above it by home edges, until `visit` gives a result.
pub(crate) fn find_in_ancestors<T>(
    step: &mut Step<'_>,
    mut index: ObjectId,
    mut visit: impl FnMut(&mut Step<'_>, ObjectId) -> Result<Option<T>>,
) -> Result<Option<T>> {
    // Brent's cycle detection: only a damaged image has a cycle, but it must not hang the server.
    let (mut landmark, mut steps) = (index, 0u64);
    loop {
        if let Some(result) = visit(step, index)? {
            return Ok(Some(result));
        } else if step.view() == View::Present && step.tables.forks.is_discarded(index) {
            // Those above it may have been freed already.
            return Ok(None);
        }
        let Some(home) = object::attr(step, index)?.home() else { return Ok(None) };
        (index, steps) = (home.index, steps + 1);
        if index == landmark {
            return Err(Damage::Malformed("home edges form a cycle").into());
        } else if steps.is_power_of_two() {
            landmark = index;
        }
    }
}

/// Whether `index` is `top`, or lies below it by home edges.
pub fn is_within(step: &mut Step<'_>, index: ObjectId, top: ObjectId) -> Result<bool> {
    Ok(find_in_ancestors(step, index, |_, above| Ok((above == top).then_some(())))?.is_some())
}

/// Refuses to give `target` a home in `index` if that lies within it.
pub(crate) fn check_home(step: &mut Step<'_>, index: ObjectId, target: ObjectId) -> Result<()> {
    if is_within(step, index, target)? || target == ObjectId::ROOT {
        Err(Refusal::HomeCycle.into())
    } else {
        Ok(())
    }
}

/// Moves an edge, replacing any at the new name as `rename(2)` does.
pub fn rename(step: &mut Step<'_>, edge: &Edge, index: ObjectId, name: &[u8]) -> Result<()> {
    let replaced = find(step, index, name)?;
    let same = |other: &Edge| {
        other.target == edge.target
            && (other.id == edge.id || (!edge.is_stub() && !other.is_stub()))
    };
    if replaced.as_ref().is_some_and(same) {
        return Ok(());
    }
    fork::check_move(step, edge, index)?;
    if edge.is_home && index != edge.index {
        check_home(step, index, edge.target)?;
    }
    // A name that is replaced keeps its slot, so a listing in progress meets it exactly once.
    let slot = match &replaced {
        Some(replaced) => replaced.slot,
        None if index == edge.index => edge.slot,
        None if Edge::get(step, &Edge::slot_key(index, edge.slot))?.is_none() => edge.slot,
        None => Slot(step.fresh_number()?),
    };
    if let Some(replaced) = replaced {
        remove(
            step,
            &replaced,
            if edge.is_home { Removal::Directory } else { Removal::NonDirectory },
        )?;
    }
    edge.remove_from_index(step)?;
    let moved = Edge { index, name: SmallVec::from_slice(name), slot, ..edge.clone() };
    moved.add_to_index(step)?;
    moved.update_target(step, 0)?;
    if edge.kind == Kind::Index && index != edge.index {
        edge.note_loss(step)?;
    }
    Ok(())
}

/// Swaps what two edges lead to, as `RENAME_EXCHANGE` does. Each name keeps its slot.
pub fn exchange(step: &mut Step<'_>, one: &Edge, other: &Edge) -> Result<()> {
    if (one.id, one.target) == (other.id, other.target) {
        return Ok(());
    }
    for (edge, place) in [(one, other), (other, one)] {
        fork::check_move(step, edge, place.index)?;
        if edge.is_home && place.index != edge.index {
            check_home(step, place.index, edge.target)?;
        }
        edge.remove_from_index(step)?;
    }
    for (edge, Edge { index, name, slot, .. }) in [(one, other.clone()), (other, one.clone())] {
        let moved = Edge { index, name, slot, ..edge.clone() };
        moved.add_to_index(step)?;
        moved.update_target(step, 0)?;
        if edge.kind == Kind::Index && index != edge.index {
            edge.note_loss(step)?;
        }
    }
    Ok(())
}

/// Makes an edge the home of its index. The former home, if any, becomes a stub.
pub fn rehome(step: &mut Step<'_>, edge: &Edge) -> Result<()> {
    if edge.is_home {
        return Ok(());
    } else if edge.grant.is_some() {
        return Err(Refusal::BorrowedEdge.into());
    }
    check_home(step, edge.index, edge.target)?;
    move_home(step, edge)
}

/// Like [`rehome`], but the caller must make sure that homes form no cycle.
pub(crate) fn move_home(step: &mut Step<'_>, edge: &Edge) -> Result<()> {
    let listing = object::attr(step, edge.target)?.listing.ok_or(Refusal::NotIndex)?;
    if let Some(home) = listing.home {
        let former = Edge::get(step, &Edge::back_key(edge.target, home.edge))?;
        set_home(step, former.ok_or(Damage::Malformed("a home edge is missing"))?, false)?
            .chart_if_forked(step)?;
    }
    set_home(step, edge.clone(), true)?.update_target(step, 0).map(drop)
}

/// Turns a home edge into a stub.
pub(crate) fn unhome(step: &mut Step<'_>, edge: Edge) -> Result<()> {
    object::update(step, edge.target, |attr, _| {
        attr.listing.as_mut().ok_or(Refusal::NotIndex)?.home = None;
        Ok(())
    })?;
    set_home(step, edge, false)?.chart_if_forked(step)
}

/// The time since which `index` has been at its present place below `top`: the latest birth of the
/// home edges between them. `None` if it is not within `top`.
pub fn within_since(
    step: &mut Step<'_>,
    index: ObjectId,
    top: ObjectId,
) -> Result<Option<Instant>> {
    let mut since = Instant::default();
    find_in_ancestors(step, index, |step, above| {
        if above != top
            && let Some(home) = object::attr(step, above)?.home()
        {
            let birth =
                step.record(&Edge::back_key(above, home.edge))?.map(birth_of).transpose()?;
            since = since.max(birth.unwrap_or(Instant::NEVER));
        }
        Ok((above == top).then_some(since))
    })
}

/// Rewrites an edge as a home or as a stub, and adjusts its index's count of homes. The target's
/// attributes are left alone.
fn set_home(step: &mut Step<'_>, edge: Edge, is_home: bool) -> Result<Edge> {
    object::update(step, edge.index, |attr, now| {
        let listing = attr.listing.as_mut().ok_or(Refusal::NotIndex)?;
        listing.homes = listing.homes.saturating_add_signed(if is_home { 1 } else { -1 });
        attr.touch(now);
        Ok(())
    })?;
    let edge = Edge { is_home, ..edge };
    edge.write_records(step)?;
    Ok(edge)
}
