//! The catalog's keys, and every kind of record that it holds.
//!
//! Keys compare as bytes, so their numbers are big-endian. In the table, `x[8]` is a field of 8
//! bytes, and `!` inverts the bits so that the latest sorts first. Every value starts with
//! `birth[8]`, the instant when it was written. "Nothing" means that the value has only that, and
//! the key itself is the fact.
//!
//! ```text
//! space[1]    object[6] field[1] rest              value, after the birth
//!
//! Queue       object    Main                       why the object is to be reclaimed
//! Setting     index     Main                       the paranoia factor
//! Graph       index     Main                       the last collector pass that called it garbage
//! Graph       index     Edge     edge[8] target[8] the index that the edge leads to; `target` if forked
//! Grant       grant     Main                       its terms, and the grants that it depends on
//! Grant       grant     Back     grant[8]          nothing: that grant descends from this one
//! Grant       grant     Edge     edge[8]           the target of an edge made from the grant
//! Account     index     Main                       quota and usage
//! Unpublished file      Main                       nothing: still open, so a restart deletes it
//! Instant     0         Main     !instant[8]       nothing: the instant is retained
//! Snapshot    0         Name     name              its instant, and when it was made
//! Snapshot    0         Back     instant[8] name   the same, for finding it by instant
//! Keep        index     Main                       how many versions each name below it keeps
//! Keep        index     Name     name              how many versions this name keeps
//! Keep        index     Edge     name 0 when[8]    a kept version: its index, name, time and file
//! Keep        file      Back     when[8] index[8] name       the same, for finding it by file
//! Loan        file      Main     borrower[8]       nothing: that clone may use the file's blocks
//! Draft       draft     Main     an Object key     the draft's value; no bytes at all if deleted
//! Draft       draft     Main     254 a Fork key    a record of a fork that its commit will write
//! Draft       draft     Main     255 index[8] topic          a setting that its commit will make
//! Draft       draft     Back     object[8] name    nothing: its commit may have to keep a version
//! Draft       draft     Name     an Object key     nothing: the prepared draft has read that key
//! Draft       draft     Name                       nothing: it was committed at this birth
//! Stamp       0         Main     session[16]       the last change that the session has made
//! Prepared    0         Main                       the two-phase commit that is in doubt
//! Era         0         Main     after[8]          how later instants relate to the host's clock
//! Fork        0         Main                       the number at which the next fork may begin
//! Fork        fork      Main                       its source, its numbers and its base
//! Fork        fork      Back     object[8]         what a merge made of that object in the origin
//! Mask        object    any      0 end, or 1       the start of a range of inherited keys not in use
//! Compression index     Main                       how the files below it are compressed
//! Compression 0         Back                       nothing: data born since may need compressing
//! Object      object    Main                       attributes
//! Object      object    Back     edge[8]           an edge that leads to the object
//! Object      file      Inline                     the bytes of a small file
//! Object      object    Xattr    name 0 part[1]    part of an extended attribute
//! Object      file      Extent   last page[8]      first block, ownership, each block's checksum
//! Object      index     Name     name              an edge of the index, for lookup
//! Object      index     Edge     slot[8]           an edge of the index, for listing
//! ```
//!
//! The space `Past` holds `Object` records that have been replaced or deleted. The key is the old
//! one in that space, followed by `0 death[8]`. The value is `state[1]` and then the old value with
//! its birth. The settings of a freed index are there too, under `Inline` and the setting's topic.

use crate::base::error::{Damage, Result};
use crate::base::units::{GrantId, ObjectId};
use smallvec::SmallVec;
use std::ops::Deref;

/// The length of `space[1] object[6] field[1]`, with which every key starts.
pub(crate) const PREFIX_BYTES: usize = 8;

/// A key's first byte, which says what kind of record it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Space {
    /// The reclaim queue: objects that have space to be freed in the background.
    Queue = 1,
    /// Paranoia factors.
    Setting = 2,
    /// The edges between indices, gathered so that the collector need not read every entry.
    Graph = 3,
    /// The grants that capabilities depend on.
    Grant = 4,
    /// Quota accounts.
    Account = 5,
    /// New special or immutable files that have not been closed yet.
    Unpublished = 6,
    /// The retained points in history.
    Instant = 7,
    Snapshot = 8,
    /// How many versions names keep, and which versions those are.
    Keep = 9,
    /// Which clones may use which files' blocks.
    Loan = 10,
    /// The private changes of drafts.
    Draft = 11,
    /// The last change of each client session, for clients that reconnect.
    Stamp = 12,
    /// The two-phase commit that is in doubt.
    Prepared = 13,
    /// The offsets between the store's clock and the host's.
    Era = 14,
    /// Forks, each under the first number of its objects.
    Fork = 15,
    /// The records of their sources that forks have replaced or deleted.
    Mask = 16,
    /// Settings of compression, and the compressor's reminder.
    Compression = 17,
    /// Records of `Object` that have been replaced or deleted.
    Past = 64,
    /// The present state of files and indices. It sorts last, so that new objects are appended to
    /// the tree.
    Object = 128,
}

/// Which of an object's records a key is for. The meaning depends on the space; see the table
/// above.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Field {
    /// The object's own record.
    Main = 0,
    /// A reverse lookup, such as from an object to the edges that lead to it.
    Back = 1,
    /// The bytes of a file that is small enough to need no blocks.
    Inline = 2,
    Xattr = 3,
    Extent = 4,
    /// A lookup by name.
    Name = 5,
    /// A list of edges, or of kept versions.
    Edge = 6,
}

/// A catalog key, or a prefix of one. Most are short enough to need no allocation.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Key(SmallVec<[u8; 48]>);

impl Key {
    /// The 8-byte prefix of a key, which for some records is the whole key.
    pub(crate) fn new(space: Space, object: ObjectId, field: Field) -> Self {
        // An id that is out of range sorts after every object of its space, and so finds nothing.
        let middle =
            if object > ObjectId::MAX { (1 << 56) - 1 } else { object.0 << 8 | field as u64 };
        let mut bytes = [0; _];
        bytes[..PREFIX_BYTES].copy_from_slice(&((space as u64) << 56 | middle).to_be_bytes());
        Self(SmallVec::from_buf_and_len(bytes, PREFIX_BYTES))
    }

    /// The prefix of a record in the present state of `object`.
    pub(crate) fn object(object: ObjectId, field: Field) -> Self {
        Self::new(Space::Object, object, field)
    }

    /// Appends bytes.
    #[must_use]
    pub(crate) fn with(mut self, rest: &[u8]) -> Self {
        self.0.extend_from_slice(rest);
        self
    }

    /// Appends a number, big-endian so that keys sort by it.
    #[must_use]
    pub(crate) fn numbered(self, number: u64) -> Self {
        self.with(&number.to_be_bytes())
    }

    /// The same key in another space.
    #[must_use]
    pub(crate) fn moved(key: &[u8], space: Space) -> Self {
        Self::from(&[space as u8][..]).with(key.get(1..).unwrap_or_default())
    }

    /// The same key, for another object.
    #[must_use]
    pub(crate) fn renumbered(key: &[u8], object: ObjectId) -> Self {
        let mut key = Self::from(key);
        key.0[1..PREFIX_BYTES - 1].copy_from_slice(&object.0.to_be_bytes()[2..]);
        key
    }

    /// Whether the key is in the space `Object`. Only those records have a history and appear in
    /// drafts as they are.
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
    /// What follows the 8-byte prefix.
    pub rest: &'a [u8],
}

impl<'a> Parts<'a> {
    /// Takes a key apart. Returns `None` if it is too short, or has an unknown space or field.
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
                Fork,
                Mask,
                Compression,
            ]
            .into_iter()
            .find(|s| *s as u8 == prefix[0])?,
            object: ObjectId(u64::from_be_bytes(*prefix) >> 8 & ObjectId::MAX.0),
            field: *[Main, Back, Inline, Xattr, Extent, Name, Edge].get(usize::from(prefix[7]))?,
            rest,
        })
    }

    /// The rest of the key as a number, if it has exactly 8 bytes.
    pub(crate) fn number(self) -> Option<u64> {
        self.rest.try_into().ok().map(u64::from_be_bytes)
    }
}

/// The big-endian number at the start of `bytes`.
pub(crate) fn leading_number(bytes: &[u8]) -> Result<u64> {
    let number = bytes.first_chunk().ok_or(Damage::Malformed("a key is too short"))?;
    Ok(u64::from_be_bytes(*number))
}

/// The prefix of a record about `index` in the collector's graph.
pub(crate) fn graph_key(index: ObjectId, field: Field) -> Key {
    Key::new(Space::Graph, index, field)
}

/// The prefix of a record about `grant`, whose number takes the place of an object's.
pub(crate) fn grant_key(grant: GrantId, field: Field) -> Key {
    Key::new(Space::Grant, ObjectId(grant.0), field)
}

/// The key of an object's attributes.
pub(crate) fn attr_key(object: ObjectId) -> Key {
    Key::object(object, Field::Main)
}

/// Whether a key is in the space `Object`, and about an object that a fork has inherited.
pub(crate) fn is_forked(key: &[u8]) -> bool {
    const _: () = assert!(ObjectId::FORKED.0 >> 40 == 0x80);
    key.len() >= PREFIX_BYTES && key[0] == Space::Object as u8 && key[1] >= 0x80
}

/// The object that a key is about.
pub(crate) fn object_of(key: &[u8]) -> Result<ObjectId> {
    Ok(Parts::of(key).ok_or(Damage::Malformed("a key does not decode"))?.object)
}
