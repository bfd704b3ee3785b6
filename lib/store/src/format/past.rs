//! A record that has been superseded, and that some instant may still see.

use crate::base::block::BLOCK_BYTES;
use crate::base::encoding::{encode, take};
use crate::base::error::{Damage, Result};
use crate::base::units::{Instant, ObjectId};
use crate::format::cylinder_map::Intention;
use crate::format::extent::{Extent, Ownership};
use crate::format::key::{Field, Key, Parts, Space};
use crate::format::record::birth_of;
use borsh::{BorshDeserialize, BorshSerialize};
use std::ops::Range;

/// A zero, which keeps the names in order, and the death.
const SUFFIX_BYTES: usize = 9;
const MALFORMED: Damage = Damage::Malformed("a past record does not decode");

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) enum PastState {
    /// It yields its space when that is needed.
    Automatic,
    /// A snapshot, a kept version or a clone needs it.
    Pinned,
    /// Its bytes have yielded. It remains so that reading them is an error.
    Erased,
}

#[derive(Clone, Debug)]
pub(crate) struct Past {
    /// The key and the value that it had in the present.
    pub key: Key,
    pub value: Vec<u8>,
    pub object: ObjectId,
    pub field: Field,
    pub birth: Instant,
    pub death: Instant,
    pub state: PastState,
}

impl Past {
    pub(crate) fn new(key: Key, value: Vec<u8>, death: Instant, state: PastState) -> Result<Self> {
        let Parts { object, field, .. } = Parts::of(&key).ok_or(MALFORMED)?;
        Ok(Self { birth: birth_of(&value)?, key, value, object, field, death, state })
    }

    pub(crate) fn from_record(key: &[u8], mut value: &[u8]) -> Result<Self> {
        let (key, &[0, ref death @ ..]) =
            key.split_last_chunk::<SUFFIX_BYTES>().ok_or(MALFORMED)?
        else {
            return Err(MALFORMED.into());
        };
        let (death, state) = (Instant(u64::from_be_bytes(*death)), take(&mut value)?);
        Self::new(Key::moved(key, Space::Object), value.to_vec(), death, state)
    }

    pub(crate) fn key_for(key: &[u8], death: Instant) -> Key {
        Key::moved(key, Space::Past).with(&[0]).numbered(death.0)
    }

    pub(crate) fn record_key(&self) -> Key {
        Self::key_for(&self.key, self.death)
    }

    pub(crate) fn record_value(&self) -> Vec<u8> {
        let mut value = Vec::with_capacity(1 + self.value.len());
        encode(&self.state, &mut value);
        value.extend_from_slice(&self.value);
        value
    }

    pub(crate) fn life(&self) -> Range<Instant> {
        self.birth..self.death
    }

    pub(crate) fn extent(&self) -> Result<Option<Extent>> {
        Ok(Extent::from_record(&self.key, &self.value)?.map(|(_, extent)| extent))
    }

    pub(crate) fn own_blocks(&self) -> Result<u64> {
        Ok(self.extent()?.map_or(0, |extent| extent.own_blocks()))
    }

    /// About how much of the image it takes.
    pub(crate) fn cost_bytes(&self) -> Result<u64> {
        Ok(Self::record_cost(self.key.len() + SUFFIX_BYTES + 1 + self.value.len())
            + self.own_blocks()? * BLOCK_BYTES)
    }

    /// Nodes are written twice, and are about two thirds full.
    pub(crate) const fn record_cost(bytes: usize) -> u64 {
        3 * (bytes as u64 + 4)
    }
}

/// The blocks that a catalog record owns, if any.
pub(crate) fn blocks_owned_by(key: &[u8], value: &[u8]) -> Result<Option<Intention>> {
    let (found, death) = match Parts::of(key) {
        Some(Parts { space: Space::Past, field: Field::Extent, .. }) => {
            let past = Past::from_record(key, value)?;
            (Extent::from_record(&past.key, &past.value)?, Some(past.death))
        }
        _ => (Extent::from_record(key, value)?, None),
    };
    let own = found.filter(|(_, extent)| extent.ownership == Ownership::Own);
    Ok(own.map(|(object, extent)| extent.claim(object, death)))
}
