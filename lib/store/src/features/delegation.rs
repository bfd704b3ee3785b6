//! Delegations, with which a client may report a change as made before the store has seen it.
//!
//! That is safe only if the change cannot fail, and if nobody can tell that it came late. So the
//! holder has its objects to itself, a *credit* of space and quota, and object numbers in advance.
//! A step that needs any of those waits for a *recall*, which `Store::recaller` carries out. None
//! of this is stored in the image.
//!
//! Invariants:
//! - A step that serves another client reads no delegated object.
//! - No transaction or snapshot begins or commits, and no tree is frozen, while anything is
//!   delegated. Nothing is delegated during a large commit, while one is in doubt, or while a tree
//!   is frozen.
//! - A step that is not on credit leaves room for all credit, in the store and in each account.

use crate::base::block::BLOCK_BYTES;
use crate::base::error::Result;
use crate::base::units::{ClientId, ObjectId};
use crate::engine::space::{self, SLACK_BLOCKS};
use crate::mvcc::step::Step;
use crate::objects::{account, object};
use crate::store::handle::Store;
use crate::tables::delegations::Delegations;
use std::ops::Range;

/// The most credit that one holder has, in bytes.
const CREDIT_MAX: u64 = 16 << 20;
/// All credit together is at most one part in this many of the store's vacant space.
const VACANT_SHARE: u64 = 8;

/// Says which client the step serves. Call it first. The store's own work serves none.
pub fn serve(step: &mut Step<'_>, client: ClientId) {
    step.client = Some(client);
}

/// Lets the rest of the step read what is delegated without recalling it. What it reads may lack the
/// holder's latest changes.
pub fn look_on(step: &mut Step<'_>) {
    step.client = None;
}

/// Makes the step wait until nothing is delegated.
pub fn await_all(step: &Step<'_>) -> Result<()> {
    Ok(step.tables.delegations.await_all()?)
}

/// Whether `object` is delegated to `holder`.
pub fn is_held_by(step: &Step<'_>, holder: ClientId, object: ObjectId) -> bool {
    step.tables.delegations.holder(object) == Some(holder)
}

/// Delegates an object, and says whether it could. This is not undone if the step fails.
pub fn grant(step: &mut Step<'_>, holder: ClientId, object: ObjectId) -> Result<bool> {
    let account = object::attr(step, object)?.account;
    let tables = &*step.tables;
    let is_committing = tables.in_doubt.is_some() || tables.drafts.large.is_some();
    if is_committing || tables.frozen.is_active() || step.state().is_read_only() {
        return Ok(false);
    }
    let held = tables.delegations.by_holder.get(&holder);
    let new = account.filter(|account| held.is_none_or(|held| !held.accounts.contains(account)));
    let credit = held.map_or(0, |held| held.credit);
    if let Some(account) = new
        && !has_room(step, account, credit)?
    {
        return Ok(false);
    }
    step.tables.write()?.delegations.add(holder, object);
    step.tables.write()?.delegations.by_holder.entry(holder).or_default().accounts.extend(new);
    Ok(true)
}

/// Whether an account could take `credit`, besides all that is promised already.
fn has_room(step: &mut Step<'_>, id: ObjectId, credit: u64) -> Result<bool> {
    let charge = step.tables.delegations.promised(id).plus(Delegations::worst_charge(id, credit));
    Ok(account::get(step, id)?.admits(charge))
}

/// Adds to a holder's credit as far as there is ample room, and returns the bytes added. This is
/// not undone if the step fails.
pub fn top_up(step: &mut Step<'_>, holder: ClientId) -> Result<u64> {
    let (Some(held), state) = (step.tables.delegations.by_holder.get(&holder), step.state()) else {
        return Ok(0);
    };
    let kept = space::reserve_blocks(state) + SLACK_BLOCKS + state.credit_blocks;
    let spare = space::spare_blocks(state).saturating_sub(kept) / 2;
    let vacant = (space::vacant_blocks(state) / VACANT_SHARE).saturating_sub(state.credit_blocks);
    let mut more = (spare.min(vacant) * BLOCK_BYTES).min(CREDIT_MAX.saturating_sub(held.credit));
    for account in held.accounts.clone() {
        // Leave as much again for others, or their next change would need a recall.
        while more > 0 && !has_room(step, account, 2 * more)? {
            more /= 2;
        }
    }
    set_credit(step, holder, |credit| credit + more)?;
    Ok(more)
}

/// Lets the step use up to `cost` bytes of a holder's credit, and says whether there is that much.
/// Such a step never waits for a recall. Once it has been accepted, call [`settle`].
pub fn draw(step: &mut Step<'_>, holder: ClientId, cost: u64) -> bool {
    let held = step.tables.delegations.by_holder.get(&holder);
    step.effects.is_on_credit = held.is_some_and(|held| held.credit >= cost);
    if step.effects.is_on_credit {
        step.client = None;
    }
    step.effects.is_on_credit
}

/// Takes `cost` from a holder's credit, and tops that up if it is getting low. Returns the bytes
/// added. This never blocks.
pub fn settle(store: &Store, holder: ClientId, cost: u64) -> u64 {
    let added = store.with_step(|step| {
        let left = set_credit(step, holder, |credit| credit.saturating_sub(cost))?;
        if left < CREDIT_MAX / 4 * 3 { top_up(step, holder) } else { Ok(0) }
    });
    added.unwrap_or(0)
}

fn set_credit(step: &mut Step<'_>, holder: ClientId, new: impl FnOnce(u64) -> u64) -> Result<u64> {
    let delegations = &mut step.tables.write()?.delegations;
    let Some(held) = delegations.by_holder.get_mut(&holder) else { return Ok(0) };
    held.credit = new(held.credit);
    let (credit, blocks) = (held.credit, delegations.credit().div_ceil(BLOCK_BYTES));
    step.set_credit_blocks(blocks).map(|()| credit)
}

/// Adds an object that the step has made to its holder's delegation, if the step is on credit.
pub fn adopt(step: &mut Step<'_>, holder: ClientId, object: ObjectId) {
    if step.effects.is_on_credit
        && let Ok(tables) = step.tables.write()
    {
        tables.delegations.add(holder, object);
    }
}

/// Ends a client's delegation, if it has one.
pub fn end(store: &Store, holder: ClientId) {
    let locked = &mut *store.engine.lock();
    locked.tables.delegations.remove(holder);
    locked.state.credit_blocks = locked.tables.delegations.credit().div_ceil(BLOCK_BYTES);
}

/// Gives out from 1 to `most` object numbers in advance. Nothing else gets them, even after a
/// crash.
pub fn take_numbers(step: &mut Step<'_>, most: u64) -> Result<Range<u64>> {
    let first = step.fresh_number()?;
    let count = most.min(1 + step.state().reserved_numbers()).min(ObjectId::FORKED.0 - 1 - first);
    step.totals_mut()?.next_number = ObjectId(first + count.max(1));
    Ok(first..first + count.max(1))
}

/// Gives the next object that the step makes this number. It must come from [`take_numbers`], and
/// no step that was accepted may have used it.
pub fn use_number(step: &mut Step<'_>, number: ObjectId) {
    step.chosen_number = Some(number.0);
}
