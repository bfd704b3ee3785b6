//! The catalog's key space. Keys compare as bytes, so their numbers are big-endian.
//!
//! ```text
//! space[1] object[6] field[1] rest            value, after birth[8]
//! Queue    object    Main                     why it is to be reclaimed
//! Setting  index     Main                     paranoia factor
//! Graph    index     Main                     the last pass that proposed it
//! Graph    index     Edge     edge[8]         the index that the edge leads to
//! Grant    grant     Main                     its terms
//! Grant    grant     Back     grant[8]        nothing: the second grant descends from the first
//! Grant    grant     Edge     edge[8]         the target of an edge made from it
//! Account  index     Main                     quota and usage
//! Unborn   file      Main                     nothing: the file is to go at a restart
//! Instant  0         Main     !instant[8]     nothing: the instant is retained
//! Snapshot 0         Name     name            its instant
//! Snapshot 0         Back     instant[8] name nothing
//! Keep     index     Main                     how many versions the names below it keep
//! Keep     index     Name     name            how many this name keeps
//! Keep     index     Edge     name 0 when[8]  the file that is a kept version of the name
//! Keep     file      Back     when[8] index[8] name   nothing: that version is kept
//! Loan     file      Main     borrower[8]     nothing: the borrower may map blocks of the file
//! Draft    draft     Main     an Object key   its private value; empty, birth too, if deleted
//! Draft    draft     Back     object[8] name  nothing: a kept version may be due
//! Draft    draft     Name     an Object key   nothing: the draft is pledged, and has read that
//! Stamp    0         Main     session[16]     the last change that the session has made
//! Pledge   0         Main                     the deed that is in doubt
//! Era      0         Main     after[8]        how the instants after that one relate to the clock
//! Past     as under Object,   then 0 death[8] standing[1], then the value that it had
//! Object   object    Main                     attributes
//! Object   object    Back     edge[8]         an edge that leads here
//! Object   file      Inline                   the bytes of a small file
//! Object   object    Xattr    name 0 part[1]  part of an extended attribute
//! Object   file      Extent   last page[8]    first block, and a checksum for each block
//! Object   index     Name     name            an edge, for lookup
//! Object   index     Edge     slot[8]         an edge, for listing
//! ```

use crate::base::error::{Damage, Result};
use crate::base::units::{GrantId, ObjectId};
use smallvec::SmallVec;
use std::ops::Deref;

pub(crate) const PREFIX_BYTES: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Space {
    Queue = 1,
    Setting = 2,
    Graph = 3,
    Grant = 4,
    Account = 5,
    Unpublished = 6,
    Instant = 7,
    Snapshot = 8,
    Keep = 9,
    Loan = 10,
    Draft = 11,
    Stamp = 12,
    Prepared = 13,
    Era = 14,
    Past = 64,
    /// Last, so that new objects are appended to the tree.
    Object = 128,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Field {
    Main = 0,
    Back = 1,
    Inline = 2,
    Xattr = 3,
    Extent = 4,
    Name = 5,
    Edge = 6,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Key(SmallVec<[u8; 48]>);

impl Key {
    pub(crate) fn new(space: Space, object: ObjectId, field: Field) -> Self {
        // A number that is out of range sorts after every object of its space.
        let middle =
            if object > ObjectId::MAX { (1 << 56) - 1 } else { object.0 << 8 | field as u64 };
        Self(SmallVec::from_slice(&((space as u64) << 56 | middle).to_be_bytes()))
    }

    pub(crate) fn object(object: ObjectId, field: Field) -> Self {
        Self::new(Space::Object, object, field)
    }

    #[must_use]
    pub(crate) fn with(mut self, rest: &[u8]) -> Self {
        self.0.extend_from_slice(rest);
        self
    }

    #[must_use]
    pub(crate) fn numbered(self, number: u64) -> Self {
        self.with(&number.to_be_bytes())
    }

    /// The same key in another space.
    #[must_use]
    pub(crate) fn moved(key: &[u8], space: Space) -> Self {
        Self::from(&[space as u8][..]).with(key.get(1..).unwrap_or_default())
    }

    /// Whether this is part of an object, and so has a past and can be drafted.
    pub(crate) fn is_versioned(&self) -> bool {
        self.first() == Some(&(Space::Object as u8))
    }

    /// The least key after this one.
    #[must_use]
    pub(crate) fn successor(self) -> Self {
        self.with(&[0])
    }
}

impl From<&[u8]> for Key {
    fn from(bytes: &[u8]) -> Self {
        Self(SmallVec::from_slice(bytes))
    }
}

impl Deref for Key {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

/// A key taken apart.
#[derive(Clone, Copy)]
pub(crate) struct Parts<'a> {
    pub space: Space,
    pub object: ObjectId,
    pub field: Field,
    pub rest: &'a [u8],
}

impl<'a> Parts<'a> {
    pub(crate) fn of(key: &'a [u8]) -> Option<Self> {
        use {Field::*, Space::*};
        let (prefix, rest) = key.split_first_chunk::<PREFIX_BYTES>()?;
        Some(Self {
            space: [
                Object,
                Past,
                Graph,
                Queue,
                Setting,
                Grant,
                Account,
                Unpublished,
                Instant,
                Snapshot,
                Keep,
                Loan,
                Draft,
                Stamp,
                Prepared,
                Era,
            ]
            .into_iter()
            .find(|s| *s as u8 == prefix[0])?,
            object: ObjectId(u64::from_be_bytes(*prefix) >> 8 & ObjectId::MAX.0),
            field: *[Main, Back, Inline, Xattr, Extent, Name, Edge].get(usize::from(prefix[7]))?,
            rest,
        })
    }

    pub(crate) fn number(self) -> Option<u64> {
        self.rest.try_into().ok().map(u64::from_be_bytes)
    }
}

/// The big-endian number at the start of `bytes`.
pub(crate) fn leading_number(bytes: &[u8]) -> Result<u64> {
    let number = bytes.first_chunk().ok_or(Damage::Malformed("a key is too short"))?;
    Ok(u64::from_be_bytes(*number))
}

pub(crate) fn graph_key(index: ObjectId, field: Field) -> Key {
    Key::new(Space::Graph, index, field)
}

pub(crate) fn grant_key(grant: GrantId, field: Field) -> Key {
    Key::new(Space::Grant, ObjectId(grant.0), field)
}

pub(crate) fn attr_key(object: ObjectId) -> Key {
    Key::object(object, Field::Main)
}

pub(crate) fn object_of(key: &[u8]) -> Result<ObjectId> {
    Ok(Parts::of(key).ok_or(Damage::Malformed("a key does not decode"))?.object)
}
