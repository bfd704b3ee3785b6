//! The types of the messages by which a server delegates objects to a session.
//!
//! While a session holds an object, no other client sees or changes it, and the server has promised
//! space for the session's changes. So the client can tell its programs that a change is made, and
//! send it afterwards, as the [`Edit`]s of a Tchange. What it creates is delegated to it too.
//!
//! All that a session holds is one *delegation*, which has a number, its *term*. The server recalls
//! it with a [`Notice`](crate::extension::Notice) whose object is [`RECALL`] and whose name is the
//! term. The client answers with Treturn.

use crate::{
    codec::{Data, Malformed, Name, Wire, fields},
    extension::Key,
    id::Fid,
    record::Lock,
};
use rs9p::{SetAttr, SetAttrMask, Time};
use std::{io, os::unix::fs::MetadataExt, path::Path};

/// The object of a notice that recalls a delegation. No real object has this number.
pub const RECALL: u64 = 0;
/// The credit that every edit takes, besides its data.
const EDIT_CREDIT: u64 = 12 << 10;

/// What a session holds, besides objects.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Terms {
    /// The delegation's number. A later delegation has a higher one.
    pub term: u64,
    /// How many bytes this adds to the credit, from which each edit takes its [`Edit::cost`].
    pub credit: u64,
    /// The first object number that the session may give to what it creates. It must use them in
    /// order, but may skip some.
    pub first_number: u64,
    /// The number just past the last.
    pub end_number: u64,
    /// The group that a new object gets if the client asks for the one in its Tdelegate.
    pub gid: u32,
    /// 1 if a grant has fixed the user, so that the server checks permissions itself.
    pub is_user_fixed: u8,
    /// 1 if the client is on the server's own Unix socket. The server then gets whatever the client
    /// has written there, even if the client is killed.
    pub is_direct: u8,
    /// The server's time.
    pub time: Time,
    /// The number of the fork that the object is in, or 0. No name can be moved or linked from one
    /// fork to another.
    pub fork: u64,
}

impl Terms {
    /// Terms that give nothing, for filling in.
    pub fn new(term: u64, time: Time) -> Self {
        let (credit, first_number, end_number, gid, is_user_fixed, is_direct) = Default::default();
        Self {
            term,
            credit,
            first_number,
            end_number,
            gid,
            is_user_fixed,
            is_direct,
            time,
            fork: 0,
        }
    }
}

fields! { Terms { term, credit, first_number, end_number, gid, is_user_fixed, is_direct, time, fork } }

/// Identifies the file of a Unix socket, under any path and in any container. By comparing these,
/// a server can tell that no proxy stands between it and a client.
pub fn socket_id(socket: &Path) -> io::Result<Key> {
    let file = socket.metadata()?;
    let changed = file.ctime().wrapping_mul(1_000_000_000).wrapping_add(file.ctime_nsec());
    let place = file.ino() ^ file.dev().rotate_left(32);
    Ok((u128::from(place) << 64 | u128::from(changed.cast_unsigned())).to_le_bytes())
}

macro_rules! edits {
    ($($(#[$doc:meta])* $name:ident = $kind:literal { $($(#[$field_doc:meta])* $field:ident: $type:ty,)* })*) => {
        /// One change to the object of a Tchange. It is encoded as a byte for its kind, and then
        /// its fields.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Edit<'a> {
            $($(#[$doc])* $name { $($(#[$field_doc])* $field: $type),* }),*
        }

        impl<'a> Wire<'a> for Edit<'a> {
            fn put(&self, out: &mut Vec<u8>) {
                match self {
                    $(Self::$name { $($field),* } => { out.push($kind); $($field.put(out);)* })*
                }
            }

            fn take(bytes: &mut &'a [u8]) -> Result<Self, Malformed> {
                match u8::take(bytes)? {
                    $($kind => Ok(Self::$name { $($field: Wire::take(bytes)?),* }),)*
                    kind => Err(Malformed::UnknownType(kind)),
                }
            }
        }
    };
}

edits! {
    /// Makes the object, which is a file, a directory or a symlink. It must be the first edit.
    Create = 0 {
        /// The number of the directory to make it in.
        directory: u64,
        /// Its name there.
        name: Name<'a>,
        /// Its type and permissions.
        mode: u32,
        /// Its group.
        gid: u32,
        /// A symlink's target.
        target: Name<'a>,
        /// The fid to bind to it, as Tlook would.
        newfid: Fid,
    }
    /// Writes to a file.
    Write = 1 {
        /// Where, in bytes.
        offset: u64,
        /// What.
        data: Data<'a>,
    }
    /// Like Tsetattr.
    Setattr = 2 {
        /// Which attributes to set.
        valid: SetAttrMask,
        /// Their values.
        attr: SetAttr,
    }
    /// Does what the clunk of a fid that has written the file would. It must be the only edit.
    Close = 3 {}
    /// Gives the file another name.
    Link = 4 {
        /// The number of the directory.
        directory: u64,
        /// The name.
        name: Name<'a>,
    }
    /// Removes an entry of the directory. It must be the only edit.
    Remove = 5 {
        /// The entry's name.
        name: Name<'a>,
        /// As in Tunlinkat.
        flags: u32,
    }
    /// Moves an entry of the directory. It must be the only edit.
    Rename = 6 {
        /// The entry's name.
        name: Name<'a>,
        /// The number of the directory to move it to.
        directory: u64,
        /// Its name there.
        new_name: Name<'a>,
    }
    /// Sets the access time, and leaves the change time alone. It must be the only edit.
    Access = 7 {}
    /// Like a Tlock that does not wait. If it fails, the fid's locks count as broken. It must be
    /// the only edit.
    Lock = 8 {
        /// The file, which must be open.
        fid: Fid,
        /// As in Tlock.
        kind: u8,
        /// The range and its owner.
        lock: Lock<'a>,
    }
}

impl Edit<'_> {
    /// The credit that the edit takes, which is more than the space that it can.
    pub fn cost(&self) -> u64 {
        EDIT_CREDIT + if let Self::Write { data, .. } = self { data.0.len() as u64 } else { 0 }
    }

    /// Whether it may share a Tchange with other edits.
    pub fn is_combinable(&self) -> bool {
        matches!(
            self,
            Self::Create { .. } | Self::Write { .. } | Self::Setattr { .. } | Self::Link { .. }
        )
    }
}
