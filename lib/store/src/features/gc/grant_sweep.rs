//! Removes the grants that have ended, and the edges that were made from revoked grants.
//!
//! The caller says which grants have ended, for example by expiring. Revoking a grant does not
//! remove its edges at once, since there may be too many for one step. They are removed here.

use crate::base::encoding::decode;
use crate::base::error::Result;
use crate::base::units::{EdgeId, GrantId};
use crate::format::edge::Edge;
use crate::format::key::{self, Field, Key, Parts};
use crate::format::record::payload;
use crate::mvcc::step::Step;
use crate::objects::edge::EdgeRecords;
use crate::objects::grant::{self, Grant};
use crate::objects::linking::Linking;
use crate::objects::queue::ReclaimCause;
use crate::store::handle::Store;

/// How many grant records one step looks at. It stops early at the first that it changes.
const RECORDS_PER_STEP: usize = 64;

/// A function that says whether a grant has ended, and so should be revoked.
pub trait HasEnded: FnMut(&mut Step<'_>, GrantId, &Grant) -> Result<bool> {}

impl<F: FnMut(&mut Step<'_>, GrantId, &Grant) -> Result<bool>> HasEnded for F {}

/// One pass over all grants, which removes those that have ended and the edges made from them. It
/// holds the key at which its next step begins.
#[derive(Default)]
pub struct Sweep(Option<Key>);

impl Sweep {
    /// Does one step of the pass, and says whether there is more to do. `has_ended` is called,
    /// inside the step, for each grant that has not been revoked.
    pub fn step(&mut self, store: &Store, mut has_ended: impl HasEnded) -> Result<bool> {
        let from = self.0.clone().unwrap_or(key::grant_key(GrantId::default(), Field::Main));
        self.0 = store.run(|step| {
            step.effects.uses_reserve = true;
            let records = step.gather(&from, 1, RECORDS_PER_STEP, |key, value| {
                Ok((Key::from(key), payload(value)?.to_vec()))
            })?;
            let mut last = None;
            for (key, value) in records {
                let changed = Parts::of(&key)
                    .map_or(Ok(false), |parts| clear(step, parts, &value, &mut has_ended))?;
                last = Some(key.successor());
                if changed {
                    break;
                }
            }
            Ok(last)
        })?;
        Ok(self.0.is_some())
    }
}

/// Revokes the grant, or removes the edge, that one record stands for, if the grant has ended. Says
/// whether it did. A grant's own record sorts before those of its edges, so one pass does both.
fn clear(
    step: &mut Step<'_>,
    parts: Parts<'_>,
    value: &[u8],
    has_ended: &mut impl HasEnded,
) -> Result<bool> {
    let id = GrantId(parts.object.0);
    match (parts.field, parts.number(), grant::find(step, id)?) {
        (Field::Main, _, Some(grant)) if !has_ended(step, id, &grant)? => Ok(false),
        (Field::Main, ..) => grant::revoke(step, id).map(|()| true),
        (Field::Edge, Some(edge), None) => {
            match Edge::get(step, &Edge::back_key(decode(value)?, EdgeId(edge)))? {
                Some(edge) => edge.remove(step, ReclaimCause::Dropped).map(|()| true),
                None => Ok(false),
            }
        }
        _ => Ok(false),
    }
}
