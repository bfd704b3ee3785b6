//! TODO

use crate::base::charge::Charge;
use crate::base::error::{Refusal, Result};
use crate::base::units::{DraftId, ObjectId};
use crate::base::would_block::{WaitFor, WouldBlock};
use crate::mvcc::draft_records;
use crate::mvcc::step::Step;
use crate::objects::account::{self, Account, Quota, Usage};
use crate::objects::settings::Setting;
use crate::tables::drafts::DraftBasis;

/// A draft that sets a quota copies an account, which may rightly be over it.
pub(crate) fn sets_quota(step: &mut Step<'_>, id: DraftId, account: ObjectId) -> Result<bool> {
    let own = draft_records::setting_key(account, &Setting::Quota(Quota::default()).topic());
    Ok(step.raw_get(&draft_records::key(id, &own))?.is_some())
}

/// Refuses a step that adds too much to an account, counting what all drafts would add to it.
pub(crate) fn check_step(step: &mut Step<'_>) -> Result<()> {
    let Some((id, charges)) = step.effects.drafted.clone() else { return Ok(()) };
    for added in charges {
        let (mut sum, mut is_transaction) = (added, false);
        for (other, open) in step.tables.drafts.all_live() {
            is_transaction |= other == id && matches!(open.basis, DraftBasis::Instant { .. });
            // Only its own draft can count on what a draft would free.
            let least = if other == id { i64::MIN } else { 0 };
            if let Some(charge) = open.charges.iter().find(|own| own.account == added.account) {
                sum.bytes = sum.bytes.saturating_add(charge.bytes.max(least));
                sum.objects += charge.objects.max(least);
            }
        }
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
