//! Changes to the usage of quota accounts. A step adds them up as it goes, and they are applied at
//! its end, so that only its net effect counts against a quota.

use crate::base::units::{DraftId, ObjectId};
use smallvec::SmallVec;

/// What a step adds to the usage of one quota account. Negative amounts give usage back.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Charge {
    /// The index (directory) that the account belongs to.
    pub account: ObjectId,
    pub bytes: i64,
    /// The change in the number of files and indices.
    pub objects: i64,
    /// Set when the charge is for committing this transaction. What the transaction deletes is then
    /// counted against the charge before it is refused.
    pub draft: Option<DraftId>,
}

impl Charge {
    /// The sum of two charges to one account.
    pub(crate) fn plus(self, other: Self) -> Self {
        let bytes = self.bytes.saturating_add(other.bytes);
        Self { bytes, objects: self.objects.saturating_add(other.objects), ..self }
    }

    /// Adds this charge to the sum for the same account in `charges`, or starts such a sum.
    pub(crate) fn add_to(self, charges: &mut Charges) {
        match charges.iter_mut().find(|sum| sum.account == self.account) {
            Some(sum) => *sum = sum.plus(self),
            None => charges.push(self),
        }
    }
}

/// At most one sum for each account. A step seldom touches more than two accounts.
pub(crate) type Charges = SmallVec<[Charge; 2]>;
