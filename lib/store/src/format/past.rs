//! Past records: records of objects that have been replaced or deleted, and are kept as history.
//!
//! A past record's key is its old key in the space `Past`, followed by `0 death[8]`. So the
//! versions of one record are adjacent, oldest first. Its value is `state[1]` and then the old
//! value.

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

/// The length of `0 death[8]`. The zero makes all versions of the name `a` sort before those of
/// `ab`.
const SUFFIX_BYTES: usize = 9;
const MALFORMED: Damage = Damage::Malformed("a past record does not decode");

/// Whether a past record may be given up when space is short.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) enum PastState {
    /// Only automatic history needs it, so it is given up when writers need the space.
    Automatic,
    /// A snapshot, a kept version or a clone needs it.
    Pinned,
    /// Its contents have been given up or purged. The record remains so that reading it gives an
    /// error, and not a wrong answer.
    Erased,
}

/// Who needs a past record, from the weakest need to the strongest. If several apply, the strongest
/// counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum NeededBy {
    /// Nothing can see it, so it may be removed.
    Nobody,
    /// Only instants of automatic history see it, so its data may be erased to make room.
    History,
    /// An open transaction sees it, or a clone's automatic history borrows its blocks. It must stay
    /// until those have gone.
    Held,
    /// A snapshot, a kept version, a clone or a fork needs it. It stays however short space is.
    Pinned,
}

/// A past record, decoded.
#[derive(Clone, Debug)]
pub(crate) struct Past {
    /// The key that it had in the space `Object`.
    pub key: Key,
    /// The value that it had, with its birth.
    pub value: Vec<u8>,
    pub object: ObjectId,
    pub field: Field,
    /// When it was written.
    pub birth: Instant,
    /// When it was replaced or deleted.
    pub death: Instant,
    pub state: PastState,
}

/// Takes the death off the end of a past record's key.
fn split_death(key: &[u8]) -> Result<(&[u8], Instant)> {
    match key.split_last_chunk::<SUFFIX_BYTES>() {
        Some((key, &[0, ref death @ ..])) => Ok((key, Instant(u64::from_be_bytes(*death)))),
        _ => Err(MALFORMED.into()),
    }
}

impl Past {
    /// The past record for a key and value that are replaced or deleted at `death`.
    pub(crate) fn new(key: Key, value: Vec<u8>, death: Instant, state: PastState) -> Result<Self> {
        let Parts { object, field, .. } = Parts::of(&key).ok_or(MALFORMED)?;
        Ok(Self { birth: birth_of(&value)?, key, value, object, field, death, state })
    }

    /// Decodes a catalog record of the space `Past`.
    pub(crate) fn from_record(key: &[u8], mut value: &[u8]) -> Result<Self> {
        let ((key, death), state) = (split_death(key)?, take(&mut value)?);
        Self::new(Key::moved(key, Space::Object), value.to_vec(), death, state)
    }

    /// The life of a catalog record of the space `Past`, without decoding the rest of it.
    pub(crate) fn life_of(key: &[u8], value: &[u8]) -> Result<Range<Instant>> {
        Ok(birth_of(value.get(1..).ok_or(MALFORMED)?)?..split_death(key)?.1)
    }

    /// The least catalog key after the past record `key` at which `at` may see another. Of a key's
    /// versions, it can see only the first that outlives it.
    pub(crate) fn next_to_see(key: &[u8], at: Instant) -> Result<Key> {
        let (key, death) = split_death(key)?;
        Ok(Self::key_for(key, if death <= at { at } else { Instant::NEVER }).successor())
    }

    /// The catalog key of the version of `key` that ended at `death`.
    pub(crate) fn key_for(key: &[u8], death: Instant) -> Key {
        Key::moved(key, Space::Past).with(&[0]).numbered(death.0)
    }

    /// The key under which the catalog stores this past record.
    pub(crate) fn record_key(&self) -> Key {
        Self::key_for(&self.key, self.death)
    }

    /// The value that the catalog stores for this past record.
    pub(crate) fn record_value(&self) -> Vec<u8> {
        let mut value = Vec::with_capacity(1 + self.value.len());
        encode(&self.state, &mut value);
        value.extend_from_slice(&self.value);
        value
    }

    /// The instants that see this version.
    pub(crate) fn life(&self) -> Range<Instant> {
        self.birth..self.death
    }

    /// The record as an extent, if it is one.
    pub(crate) fn extent(&self) -> Result<Option<Extent>> {
        Ok(Extent::from_record(&self.key, &self.value)?.map(|(_, extent)| extent))
    }

    /// How many data blocks it owns. Only an extent owns any.
    pub(crate) fn own_blocks(&self) -> Result<u64> {
        Ok(self.extent()?.map_or(0, |extent| extent.own_blocks()))
    }

    /// See [`Extent::saved_blocks`].
    pub(crate) fn saved_blocks(&self) -> Result<i64> {
        Ok(self.extent()?.map_or(0, |extent| extent.saved_blocks()))
    }

    /// About how much of the image it takes, with its data blocks.
    pub(crate) fn cost_bytes(&self) -> Result<u64> {
        Ok(Self::record_cost(self.key.len() + SUFFIX_BYTES + 1 + self.value.len())
            + self.own_blocks()? * BLOCK_BYTES)
    }

    /// About how much of the image a record with `bytes` of key and value takes. Its lengths add 4
    /// bytes. The factor is 3 because nodes are written twice, and are about two thirds full.
    pub(crate) const fn record_cost(bytes: usize) -> u64 {
        3 * (bytes as u64 + 4)
    }
}

/// If a catalog record is an extent, present or past: its file, the extent, and any death.
pub(crate) fn any_extent(
    key: &[u8],
    value: &[u8],
) -> Result<Option<(ObjectId, Extent, Option<Instant>)>> {
    let (found, death) = match Parts::of(key) {
        Some(Parts { space: Space::Past, field: Field::Extent, .. }) => {
            let past = Past::from_record(key, value)?;
            (Extent::from_record(&past.key, &past.value)?, Some(past.death))
        }
        _ => (Extent::from_record(key, value)?, None),
    };
    Ok(found.map(|(file, extent)| (file, extent, death)))
}

/// If a catalog record is an extent that owns its blocks: what the cylinder map should say of them.
pub(crate) fn blocks_owned_by(key: &[u8], value: &[u8]) -> Result<Option<Intention>> {
    let own = any_extent(key, value)?.filter(|(_, extent, _)| extent.ownership == Ownership::Own);
    Ok(own.map(|(object, extent, death)| extent.claim(object, death)))
}
