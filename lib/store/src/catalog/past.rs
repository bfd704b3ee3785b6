//! A record that has been superseded, and that some instant may still see.

use super::{
    Extent, Tree,
    key::{Field, Key, Parts, Space},
};
use crate::{
    BLOCK_BYTES, Damage, Instant, ObjectId, Result,
    block::{decode, encode, take},
};
use borsh::{BorshDeserialize, BorshSerialize};
use std::ops::{ControlFlow, Range};

/// A zero, which keeps the names in order, and the death.
const SUFFIX_BYTES: usize = 9;
const MALFORMED: Damage = Damage::Malformed("a past record does not decode");

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Standing {
    /// It yields its space when that is needed.
    Automatic,
    /// A snapshot, a kept version or a clone needs it.
    Pinned,
    /// Its bytes have yielded. It remains so that reading them is an error.
    Erased,
}

#[derive(Clone, Debug)]
pub struct Past {
    /// The key and the value that it had in the present.
    pub key: Key,
    pub value: Vec<u8>,
    pub object: ObjectId,
    pub field: Field,
    pub birth: Instant,
    pub death: Instant,
    pub standing: Standing,
}

pub fn birth_of(value: &[u8]) -> Result<Instant> {
    decode(value)
}

impl Past {
    pub fn new(key: Key, value: Vec<u8>, death: Instant, standing: Standing) -> Result<Self> {
        let Parts { object, field, .. } = Parts::of(&key).ok_or(MALFORMED)?;
        Ok(Self { birth: birth_of(&value)?, key, value, object, field, death, standing })
    }

    pub fn from_record(key: &[u8], mut value: &[u8]) -> Result<Self> {
        let (key, &[0, ref death @ ..]) =
            key.split_last_chunk::<SUFFIX_BYTES>().ok_or(MALFORMED)?
        else {
            return Err(MALFORMED.into());
        };
        let (death, standing) = (Instant(u64::from_be_bytes(*death)), take(&mut value)?);
        Self::new(Key::moved(key, Space::Object), value.to_vec(), death, standing)
    }

    pub fn key_for(key: &[u8], death: Instant) -> Key {
        Key::moved(key, Space::Past).with(&[0]).numbered(death.0)
    }

    pub fn record_key(&self) -> Key {
        Self::key_for(&self.key, self.death)
    }

    pub fn record_value(&self) -> Vec<u8> {
        let mut value = Vec::with_capacity(1 + self.value.len());
        encode(&self.standing, &mut value);
        value.extend_from_slice(&self.value);
        value
    }

    pub fn life(&self) -> Range<Instant> {
        self.birth..self.death
    }

    pub fn extent(&self) -> Result<Option<Extent>> {
        Ok(Extent::from_record(&self.key, &self.value)?.map(|(_, extent)| extent))
    }

    pub fn own_blocks(&self) -> Result<u64> {
        Ok(self.extent()?.map_or(0, |extent| extent.own_blocks()))
    }

    /// About how much of the image it takes.
    pub fn cost_bytes(&self) -> Result<u64> {
        Ok(Self::record_cost(self.key.len() + SUFFIX_BYTES + 1 + self.value.len())
            + self.own_blocks()? * BLOCK_BYTES)
    }

    /// Nodes are written twice, and are about two thirds full.
    pub const fn record_cost(bytes: usize) -> u64 {
        3 * (bytes as u64 + 4)
    }

    /// Of the values that `key` has had, the first that outlived `at`.
    pub fn outliving(tree: &mut Tree, key: &[u8], at: Instant) -> Result<Option<Self>> {
        let (from, mut found) = (Self::key_for(key, at).successor(), None);
        tree.scan(&from, key.len() + 1, |key, value| {
            found = Some(Self::from_record(key, value)?);
            Ok(ControlFlow::Break(()))
        })?;
        Ok(found.filter(|past| *past.key == *key))
    }

    /// Visits the past of the keys from `from` on that begin with its first `shared` bytes.
    pub fn scan(
        tree: &mut Tree,
        from: &[u8],
        shared: usize,
        mut visit: impl FnMut(Self) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        tree.scan(&Key::moved(from, Space::Past), shared, |key, value| {
            let past = Self::from_record(key, value)?;
            let belongs = *past.key >= *from && past.key.starts_with(&from[..shared]);
            if belongs { visit(past) } else { Ok(ControlFlow::Continue(())) }
        })
    }
}
