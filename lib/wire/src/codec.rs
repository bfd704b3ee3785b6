//! How each type of field in a 9P message is encoded. Integers are little-endian, and strings and
//! lists follow their length.
//!
//! Invariant: a length from the wire is never used to reserve memory. A list grows only as its
//! items are decoded.

use rs9p::{GetAttrMask, QId, QIdType, SetAttr, SetAttrMask, Stat, StatFs, Time};

/// Why some bytes are not a valid message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    /// The bytes end before the last field does.
    #[error("a message ends in the middle of a field")]
    Truncated,
    /// Bytes are left over after the last field.
    #[error("a message has bytes after its last field")]
    Trailing,
    /// No message has this type number.
    #[error("message type {0} is unknown; the other end may be a newer version")]
    UnknownType(u8),
    /// The frame's size field is smaller than a header, or larger than the connection allows.
    #[error(
        "a message claims to be {size} bytes long, but must be from 7 to {msize}; the other end may not be speaking 9P"
    )]
    BadSize {
        /// The size that the frame claims, in bytes.
        size: u32,
        /// The largest size allowed, in bytes.
        msize: u32,
    },
}

/// A type that can be a field of a message. A decoded value may borrow from the frame for `'a`.
pub trait Wire<'a>: Sized {
    /// Appends the encoded value to `out`.
    fn put(&self, out: &mut Vec<u8>);
    /// Decodes a value from the front of `bytes`, and advances past it.
    fn take(bytes: &mut &'a [u8]) -> Result<Self, Malformed>;
}

fn split<'a>(bytes: &mut &'a [u8], len: usize) -> Result<&'a [u8], Malformed> {
    bytes.split_off(..len).ok_or(Malformed::Truncated)
}

macro_rules! integers {
    ($($int:ty),*) => {$(
        impl Wire<'_> for $int {
            fn put(&self, out: &mut Vec<u8>) {
                out.extend_from_slice(&self.to_le_bytes());
            }

            fn take(bytes: &mut &[u8]) -> Result<Self, Malformed> {
                let (value, rest) = bytes.split_first_chunk().ok_or(Malformed::Truncated)?;
                *bytes = rest;
                Ok(Self::from_le_bytes(*value))
            }
        }
    )*};
}
integers!(u8, u16, u32, u64);

macro_rules! masks {
    ($($mask:ty),*) => {$(
        impl Wire<'_> for $mask {
            fn put(&self, out: &mut Vec<u8>) {
                self.bits().put(out);
            }

            fn take(bytes: &mut &[u8]) -> Result<Self, Malformed> {
                Wire::take(bytes).map(Self::from_bits_retain)
            }
        }
    )*};
}
masks!(QIdType, GetAttrMask, SetAttrMask);

/// Implements [`Wire`] for structs, each as its fields in the order listed.
macro_rules! fields {
    ($($name:ident $(<$life:lifetime>)? { $($field:ident),* })*) => {$(
        impl<'a> $crate::codec::Wire<'a> for $name $(<$life>)? {
            fn put(&self, out: &mut Vec<u8>) {
                $(self.$field.put(out);)*
            }

            fn take(bytes: &mut &'a [u8]) -> Result<Self, $crate::codec::Malformed> {
                Ok(Self { $($field: $crate::codec::Wire::take(bytes)?),* })
            }
        }
    )*};
}
pub(crate) use fields;

fields! {
    QId { typ, version, path }
    Time { sec, nsec }
    Stat { mode, uid, gid, nlink, rdev, size, blksize, blocks, atime, mtime, ctime }
    SetAttr { mode, uid, gid, size, atime, mtime }
    StatFs { typ, bsize, blocks, bfree, bavail, files, ffree, fsid, namelen }
}

/// A 9P string: up to 65,535 bytes, in no particular encoding. A longer one is cut short when it is
/// encoded.
pub type Name<'a> = &'a [u8];

impl<'a> Wire<'a> for Name<'a> {
    fn put(&self, out: &mut Vec<u8>) {
        let len = u16::try_from(self.len()).unwrap_or(u16::MAX);
        len.put(out);
        out.extend_from_slice(&self[..len.into()]);
    }

    fn take(bytes: &mut &'a [u8]) -> Result<Self, Malformed> {
        let len = u16::take(bytes)?;
        split(bytes, len.into())
    }
}

/// The payload of a read or write, which has a 32-bit length where a string has 16 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Data<'a>(pub &'a [u8]);

impl<'a> Wire<'a> for Data<'a> {
    fn put(&self, out: &mut Vec<u8>) {
        (self.0.len() as u32).put(out);
        out.extend_from_slice(self.0);
    }

    fn take(bytes: &mut &'a [u8]) -> Result<Self, Malformed> {
        let len = u32::take(bytes)?;
        split(bytes, len as usize).map(Self)
    }
}

impl<'a, T: Wire<'a>> Wire<'a> for Vec<T> {
    fn put(&self, out: &mut Vec<u8>) {
        (self.len() as u16).put(out);
        self.iter().for_each(|item| item.put(out));
    }

    fn take(bytes: &mut &'a [u8]) -> Result<Self, Malformed> {
        (0..u16::take(bytes)?).map(|_| T::take(bytes)).collect()
    }
}

/// A field that some dialects or clients omit. It must be its message's last, because it is taken
/// to be present whenever any bytes remain.
impl<'a, T: Wire<'a>> Wire<'a> for Option<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.iter().for_each(|value| value.put(out));
    }

    fn take(bytes: &mut &'a [u8]) -> Result<Self, Malformed> {
        (!bytes.is_empty()).then(|| T::take(bytes)).transpose()
    }
}
