//! The checks that every step must pass before it is accepted. They are all here, in the order that
//! they are made. A new rule about what a step may do belongs in [`run`].
//!
//! They come at the end of the step, so that they judge its net effect: a rename in a full quota
//! account passes, although its first half alone would not. A check that fails has the step rolled
//! back, and either refuses it or says what it must wait for.

use crate::base::encoding::decode;
use crate::base::error::Result;
use crate::base::sabotage::Sabotage;
use crate::base::would_block::{WaitFor, WouldBlock};
use crate::engine::savepoint::Savepoint;
use crate::engine::space::{self, CLEARANCE_BLOCKS, HEADROOM_BLOCKS};
use crate::format::record::payload;
use crate::mvcc::step::Step;
use crate::objects::{account, conflicts, fork};
use crate::store::draft_quota;

/// Checks a step whose work is done.
pub(crate) fn run(step: &mut Step<'_>) -> Result<()> {
    if !step.has_changed() {
        return Ok(());
    }
    step.in_present(|step| {
        fork::charge_for_kept(step)?;
        account::apply_charges(step)?;
        draft_quota::check_step(step)?;
        // The remaining checks are skipped for a step that cannot be undone, and for one that
        // applies a committed draft, which was checked before its commit.
        if step.effects.is_unconditional || step.is_applying() {
            return Ok(());
        }
        check_conflicts(step)?;
        check_room(step)
    })
}

/// Makes the step wait if it changed what a pending commit has read, or a tree that is frozen.
fn check_conflicts(step: &mut Step<'_>) -> Result<()> {
    if !conflicts::are_possible(step) {
        return Ok(());
    }
    for position in 0..step.state().undo_log().len() {
        let Some((key, _)) = step.state().undo_log().record(position) else { continue };
        let key = key.clone();
        conflicts::wait_for_conflict(step, &key, |step| {
            let old = step.state().undo_log().record(position).and_then(|(_, old)| old);
            Ok([old.map(|old| decode(payload(old)?)).transpose()?, step.get(&key)?])
        })?;
    }
    Ok(())
}

/// Makes the step wait if it takes space from the reserve, which the store keeps so that deleting
/// always works, or from what is promised to delegations and the large commit.
fn check_room(step: &Step<'_>) -> Result<()> {
    let (effects, state) = (&step.effects, step.state());

    let grows = effects.growth_bytes > 0 || effects.growth_blocks > 0;
    if grows
        && !effects.is_on_credit
        && (!effects.uses_reserve || effects.drafted.is_some())
        && space::spare_blocks(state) < space::withheld_blocks(state)
    {
        // Estimate the blocks to wait for, generously: one for each KiB of records, and one more
        // for each 16 data blocks, for their extents.
        let catalog = effects.growth_bytes.max(0) as u64 / 1024;
        let blocks = effects.growth_blocks + effects.growth_blocks / 16 + catalog;
        Err(WouldBlock::new(WaitFor::Room { blocks: blocks.max(1) }).into())
    } else if let Some(before) = step.savepoint().filter(|_| effects.makes_history) {
        check_headroom(step, before)
    } else {
        Ok(())
    }
}

/// Makes a step that adds to history wait, unless it began with enough spare blocks. It needs
/// [`CLEARANCE_BLOCKS`], or the larger [`HEADROOM_BLOCKS`] if that history is pinned and the step
/// frees nothing. So deletions that free nothing cannot use up the room for those that do.
fn check_headroom(step: &Step<'_>, before: &Savepoint) -> Result<()> {
    let released = before.totals.data_blocks.saturating_sub(step.totals().data_blocks);
    let frees = step.effects.frees || released > step.effects.pinned_blocks;
    let (wanted, need) = if (step.effects.pins && !frees) || Sabotage::NoClearance.is_on() {
        (HEADROOM_BLOCKS, WaitFor::Headroom)
    } else {
        (CLEARANCE_BLOCKS, WaitFor::Clearance)
    };
    if before.spare_blocks < wanted { Err(WouldBlock::new(need).into()) } else { Ok(()) }
}
