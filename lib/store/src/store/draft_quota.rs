//! Checking quotas for a step that changes a draft.
//!
//! A draft's charges reach the accounts only at its commit, so they need a limit of their own until
//! then. The two kinds of draft get different ones:
//!
//! - The draft of one file must fit beside the account's present usage. The write is refused, and
//!   not the close, whose errors few programs check.
//! - A transaction need only fit in the quota by itself, because its commit may free what the
//!   account uses now. Its result is checked exactly when it commits.

use crate::base::charge::Charge;
use crate::base::error::{Refusal, Result};
use crate::base::units::{DraftId, ObjectId};
use crate::base::would_block::{WaitFor, WouldBlock};
use crate::mvcc::draft_records;
use crate::mvcc::step::Step;
use crate::objects::account::{self, Account, Quota, Usage};
use crate::objects::settings::Setting;
use crate::tables::drafts::DraftBasis;

/// Whether a draft sets the quota of `account`. Such a draft is copying a tree with its account,
/// and is not held to the quota, since the original may have been over it too.
pub(crate) fn sets_quota(step: &mut Step<'_>, id: DraftId, account: ObjectId) -> Result<bool> {
    let setting = draft_records::setting_key(account, &Setting::Quota(Quota::default()).topic());
    Ok(step.raw_get(&draft_records::key(id, &setting))?.is_some())
}

/// Refuses a step that adds too much to an account, counting what all drafts would add to it.
pub(crate) fn check_step(step: &mut Step<'_>) -> Result<()> {
    let Some((id, charges)) = step.effects.drafted.clone() else { return Ok(()) };
    for added in charges {
        let (mut sum, mut is_transaction) = (added, false);
        for (other, open) in step.tables.drafts.all_live() {
            is_transaction |= other == id && matches!(open.basis, DraftBasis::Instant { .. });
            // Space that another draft would free does not count, since it may never commit.
            let least = if other == id { i64::MIN } else { 0 };
            if let Some(charge) = open.charges.iter().find(|charge| charge.account == added.account)
            {
                sum.bytes = sum.bytes.saturating_add(charge.bytes.max(least));
                sum.objects += charge.objects.max(least);
            }
        }
        // Enforce only the limits that this step moves towards.
        let if_growing = |added: i64, sum: i64| if added > 0 { sum } else { 0 };
        let charge = Charge {
            bytes: if_growing(added.bytes, sum.bytes),
            objects: if_growing(added.objects, sum.objects),
            ..added
        };
        let account = account::get(step, added.account)?;
        if !is_transaction {
            if !account.admits(charge) {
                return Err(WouldBlock::new(WaitFor::Quota(charge)).into());
            }
        } else if !(Account { usage: Usage::default(), ..account }).admits(charge)
            && !sets_quota(step, id, added.account)?
        {
            return Err(Refusal::OverQuota.into());
        }
    }
    Ok(())
}
