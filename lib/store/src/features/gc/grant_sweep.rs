//! TODO

use crate::base::encoding::decode;
use crate::base::error::Result;
use crate::base::units::{EdgeId, GrantId};
use crate::format::key::{self, Field, Key, Parts};
use crate::format::record::payload;
use crate::mvcc::step::Step;
use crate::objects::edge::Edge;
use crate::objects::grant::{self, Grant};
use crate::objects::queue::ReclaimCause;
use crate::store::handle::Store;

const RECORDS_PER_STEP: usize = 64;

pub trait Verdict: FnMut(&mut Step<'_>, GrantId, &Grant) -> Result<bool> {}

impl<F: FnMut(&mut Step<'_>, GrantId, &Grant) -> Result<bool>> Verdict for F {}

/// One pass over all grants, which removes those that have ended and the edges made from them.
#[derive(Default)]
pub struct Sweep(Option<Key>);

impl Sweep {
    /// Does a little, and says whether there is more to do. `has_ended` is asked about each grant
    /// that stands, inside the step.
    pub fn step(&mut self, store: &Store, mut has_ended: impl Verdict) -> Result<bool> {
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

/// Removes what one record stands for if its grant has ended, and says whether it did. A grant's
/// own record comes before those of its edges and its descendants.
fn clear(
    step: &mut Step<'_>,
    parts: Parts<'_>,
    value: &[u8],
    has_ended: &mut impl Verdict,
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
