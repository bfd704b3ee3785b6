//! TODO

use crate::base::units::{DraftId, ObjectId};
use smallvec::SmallVec;

/// What a step adds to one account.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Charge {
    pub account: ObjectId,
    pub bytes: i64,
    pub objects: i64,
    /// The transaction whose commit this is, which may free enough to make up for it.
    pub draft: Option<DraftId>,
}

impl Charge {
    pub(crate) fn add_to(self, charges: &mut Charges) {
        match charges.iter_mut().find(|sum| sum.account == self.account) {
            Some(sum) => {
                (sum.bytes, sum.objects) =
                    (sum.bytes.saturating_add(self.bytes), sum.objects + self.objects)
            }
            None => charges.push(self),
        }
    }
}

pub(crate) type Charges = SmallVec<[Charge; 2]>;
