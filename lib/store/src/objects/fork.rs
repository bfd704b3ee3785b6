//! Which fork an object is in, the border around each fork, what it is charged for keeping, and
//! what a merge records.
//!
//! Invariants: an object that a fork has inherited stays in that fork, and only the fork's top has
//! edges from outside it, apart from exports. So a later fork can tell which forks its source
//! holds by looking at their tops, and a fork can be discarded without a walk.

use crate::base::charge::Charge;
use crate::base::error::{Refusal, Result};
use crate::base::units::{EdgeId, GrantId, Instant, ObjectId, Slot};
use crate::format::attr::Kind;
use crate::format::edge::Edge;
use crate::format::fork::{Fork, Stage};
use crate::format::key::Key;
use crate::format::totals::SweepCause;
use crate::mvcc::draft_records::{self, MERGED};
use crate::mvcc::past_records::request_sweep;
use crate::mvcc::step::Step;
use crate::objects::{edge, object};
use borsh::{BorshDeserialize, BorshSerialize};
use foldhash::HashSet;

/// How many edges of a detached tree are searched for objects of a fork.
const EDGES_SEARCHED: usize = 1 << 14;

/// Where an object lies with respect to forks.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Side {
    Outside,
    In(Fork),
    /// Neither the root nor a fork leads to it, as when it has been deleted but is still held.
    Detached,
}

/// The fork that inherited `object`, unless that has moved to another member.
fn by_number(step: &Step<'_>, object: ObjectId) -> Option<Fork> {
    let has_moved = |fork: &Fork| matches!(fork.stage, Stage::Moved(at) if step.view_instant().is_none_or(|view| at <= view));
    step.tables.forks.of(object).filter(|fork| !has_moved(fork))
}

/// Finds an object's side by climbing from it.
fn climb(step: &mut Step<'_>, object: ObjectId) -> Result<Side> {
    let (mut pending, mut seen) = (vec![object], HashSet::default());
    while let Some(object) = pending.pop() {
        if object == ObjectId::ROOT || step.tables.forks.is_empty() {
            return Ok(Side::Outside);
        } else if let Some(fork) = by_number(step, object) {
            return Ok(Side::In(fork));
        } else if !seen.insert(object) {
            continue;
        }
        // A transaction does not depend on the indices above.
        let attr = object::peek(step, object)?;
        match attr.and_then(|attr| attr.home()) {
            Some(home) => {
                // The home may be in a deleted tree, which leaves the stubs.
                if attr.is_some_and(|attr| attr.links > 1) {
                    pending.extend(holders(step, object)?);
                }
                pending.push(home.index);
            }
            None => pending.extend(holders(step, object)?),
        }
    }
    Ok(Side::Detached)
}

/// The indices that have an edge to `object` which is not made from a capability.
fn holders(step: &mut Step<'_>, object: ObjectId) -> Result<Vec<ObjectId>> {
    let edges = edge::edges_to(step, object, EdgeId::default(), EDGES_SEARCHED)?;
    Ok(edges.iter().filter(|edge| edge.grant.is_none()).map(|edge| edge.index).collect())
}

/// An object's side. A detached tree is on the side of the inherited objects in it, or of those that
/// it shares with a tree that is not detached, if it has any.
fn side(step: &mut Step<'_>, object: ObjectId) -> Result<Side> {
    let side = climb(step, object)?;
    let (mut pending, mut seen) =
        (Vec::from_iter((side == Side::Detached).then_some(object)), HashSet::default());
    while let Some(index) = pending.pop().filter(|_| seen.len() < EDGES_SEARCHED) {
        for edge in edge::edges(step, index, Slot::default(), EDGES_SEARCHED)? {
            match by_number(step, edge.target) {
                _ if edge.grant.is_some() || !seen.insert(edge.target) => {}
                Some(fork) if fork.top() != edge.target => return Ok(Side::In(fork)),
                Some(_) => {}
                None => {
                    let is_shared = edge.target == ObjectId::ROOT
                        || object::peek(step, edge.target)?.is_some_and(|attr| attr.links > 1);
                    match if is_shared { climb(step, edge.target)? } else { Side::Detached } {
                        Side::Detached => {}
                        side => return Ok(side),
                    }
                    pending.extend((edge.kind == Kind::Index).then_some(edge.target));
                }
            }
        }
    }
    Ok(side)
}

/// The fork that an object is in, if any. A top is in its own fork.
pub(crate) fn enclosing(step: &mut Step<'_>, object: ObjectId) -> Result<Option<Fork>> {
    Ok(if let Side::In(fork) = side(step, object)? { Some(fork) } else { None })
}

/// Whether an edge from `index` to `target` would cross the border of a fork. One to a top never
/// does, and one that is made from a capability may lead out.
pub(crate) fn crosses_border(
    step: &mut Step<'_>,
    index: ObjectId,
    target: ObjectId,
    grant: Option<GrantId>,
) -> Result<bool> {
    let forks = &step.tables.forks;
    if forks.is_empty() || index == ObjectId::EXPORTS || forks.with_top(target).is_some() {
        return Ok(false);
    }
    Ok(match (side(step, index)?, side(step, target)?) {
        (from, Side::In(fork)) => from != Side::In(fork),
        (Side::In(_), Side::Outside) => grant.is_none(),
        _ => false,
    })
}

/// Refuses to move `edge` to `index` if that is on the other side of a fork's border.
pub(crate) fn check_move(step: &mut Step<'_>, edge: &Edge, index: ObjectId) -> Result<()> {
    let crosses = index != edge.index && crosses_border(step, index, edge.target, edge.grant)?;
    if crosses { Err(Refusal::CROSSES_FORK.into()) } else { Ok(()) }
}

/// Charges the forks that pay for what they keep, for the past records that the step has left to
/// them.
pub(crate) fn charge_for_kept(step: &mut Step<'_>) -> Result<()> {
    while let Some((first, object, bytes)) = step.effects.kept.pop() {
        let Some(fork @ Fork { account: Some(account), kept_bytes: Some(kept), .. }) =
            step.tables.forks.of(first)
        else {
            continue;
        };
        // What other accounts give up is not the doing of this one's users.
        if object::find(step, object)?.is_none_or(|attr| attr.account == fork.account) {
            Charge { account, bytes: bytes.cast_signed(), objects: 0, draft: None }
                .add_to(&mut step.effects.charges);
            step.save_fork(Fork { kept_bytes: Some(kept.saturating_add(bytes)), ..fork })?;
        }
    }
    Ok(())
}

/// Saves a fork with another account, or another charge for what it keeps, and moves that charge.
pub(crate) fn recharge(step: &mut Step<'_>, old: &Fork, new: Fork) -> Result<()> {
    for (fork, sign) in [(old, -1), (&new, 1)] {
        if let Some((account, kept)) = fork.account.zip(fork.kept_bytes) {
            Charge {
                account,
                bytes: sign * kept.min(1 << 60).cast_signed(),
                objects: 0,
                draft: None,
            }
            .add_to(&mut step.effects.charges);
        }
    }
    step.save_fork(new)
}

/// What the commit of a merge records about the fork whose range starts at `first`.
#[derive(BorshSerialize, BorshDeserialize)]
pub(crate) enum Note {
    /// Its changes up to this instant have been merged.
    Base { first: ObjectId, at: Instant },
    /// The origin has `copy` for the fork's `object`.
    Counterpart { first: ObjectId, object: ObjectId, copy: ObjectId },
}

/// Records a note in the step's draft, to take effect at the commit.
pub(crate) fn propose_note(step: &mut Step<'_>, note: &Note) -> Result<()> {
    let (id, value) = (step.draft().ok_or(Refusal::Gone)?, step.encode_record(note, &[])?);
    let subject = if let Note::Counterpart { object, .. } = note { object.0 } else { u64::MAX };
    draft_records::set(step, id, &Key::from(&[MERGED][..]).numbered(subject), Some(&value))
}

/// Carries out a note, unless its fork has ended meanwhile.
pub(crate) fn apply_note(step: &mut Step<'_>, note: Note) -> Result<()> {
    let (Note::Base { first, .. } | Note::Counterpart { first, .. }) = note;
    let Some(fork) = step.tables.forks.of(first).filter(|fork| fork.stage == Stage::Live) else {
        return Ok(());
    };
    match note {
        Note::Base { at, .. } => {
            request_sweep(step, SweepCause::Release)?;
            step.save_fork(Fork { base: at.max(fork.base), ..fork })
        }
        Note::Counterpart { object, copy, .. } => {
            step.put(fork.counterpart_key(object), &copy, &[])
        }
    }
}
