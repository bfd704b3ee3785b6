//! The messages of 9P2000 and 9P2000.L, each declared once under the specification's name.

use crate::{
    Data, Dialect, Lock, Malformed, Name, PlainStat, Wire,
    extension::{Info, Key, Notice},
    frame,
};
use rs9p::{GetAttrMask, MsgType, QId, SetAttr, SetAttrMask, Stat, StatFs, Time};

macro_rules! numbers {
    ($($(#[$doc:meta])* $name:ident($inner:ty) = $none:expr;)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub $inner);

        impl $name {
            pub const NONE: Self = Self($none);
        }

        impl Wire<'_> for $name {
            fn put(&self, out: &mut Vec<u8>) {
                self.0.put(out);
            }

            fn take(bytes: &mut &[u8]) -> Result<Self, Malformed> {
                Wire::take(bytes).map(Self)
            }
        }
    )*};
}

numbers! {
    /// Pairs a reply with its request.
    Tag(u16) = rs9p::NOTAG;
    /// A client's handle on a file.
    Fid(u32) = rs9p::NOFID;
}

macro_rules! messages {
    ($(#[$doc:meta])* $set:ident { $($name:ident = $kind:expr, { $($field:ident: $type:ty),* })* }) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub enum $set<'a> {
            $($name { $($field: $type),* }),*
        }

        impl<'a> $set<'a> {
            /// The type number and the name of each message.
            pub const KINDS: &'static [(u8, &'static str)] = &[$(($kind as u8, stringify!($name))),*];

            pub fn kind(&self) -> u8 {
                match self {
                    $(Self::$name { .. } => $kind as u8),*
                }
            }

            /// Appends the message as one frame.
            pub fn encode(&self, tag: Tag, out: &mut Vec<u8>) {
                frame::put(out, self.kind(), tag, |out| match self {
                    $(Self::$name { $($field),* } => { $($field.put(out);)* })*
                });
            }

            /// Decodes one whole frame.
            pub fn decode(mut frame: &'a [u8]) -> Result<(Tag, Self), Malformed> {
                let bytes = &mut frame;
                let (_size, kind, tag) = (u32::take(bytes)?, u8::take(bytes)?, Tag::take(bytes)?);
                let message = match kind {
                    $(kind if kind == $kind as u8 => Self::$name { $($field: Wire::take(bytes)?),* },)*
                    kind => return Err(Malformed::UnknownType(kind)),
                };
                if bytes.is_empty() { Ok((tag, message)) } else { Err(Malformed::Trailing) }
            }
        }
    };
}

messages! {
    /// The T-messages.
    Request {
        Version = MsgType::TVersion, { msize: u32, version: Name<'a> }
        Auth = MsgType::TAuth, { afid: Fid, uname: Name<'a>, aname: Name<'a>, n_uname: Option<u32> }
        Attach = MsgType::TAttach, { fid: Fid, afid: Fid, uname: Name<'a>, aname: Name<'a>, n_uname: Option<u32> }
        Flush = MsgType::TFlush, { oldtag: Tag }
        Walk = MsgType::TWalk, { fid: Fid, newfid: Fid, names: Vec<Name<'a>> }
        Read = MsgType::TRead, { fid: Fid, offset: u64, count: u32 }
        Write = MsgType::TWrite, { fid: Fid, offset: u64, data: Data<'a> }
        Clunk = MsgType::TClunk, { fid: Fid }
        Remove = MsgType::TRemove, { fid: Fid }

        Open = 112, { fid: Fid, mode: u8 }
        Create = 114, { fid: Fid, name: Name<'a>, perm: u32, mode: u8 }
        Stat = 124, { fid: Fid }
        Wstat = 126, { fid: Fid, stat: PlainStat<'a> }

        Statfs = MsgType::TStatFs, { fid: Fid }
        Lopen = MsgType::TlOpen, { fid: Fid, flags: u32 }
        Lcreate = MsgType::TlCreate, { fid: Fid, name: Name<'a>, flags: u32, mode: u32, gid: u32 }
        Symlink = MsgType::TSymlink, { fid: Fid, name: Name<'a>, target: Name<'a>, gid: u32 }
        Mknod = MsgType::TMkNod, { dfid: Fid, name: Name<'a>, mode: u32, major: u32, minor: u32, gid: u32 }
        Rename = MsgType::TRename, { fid: Fid, dfid: Fid, name: Name<'a> }
        Readlink = MsgType::TReadLink, { fid: Fid }
        Getattr = MsgType::TGetAttr, { fid: Fid, mask: GetAttrMask }
        Setattr = MsgType::TSetAttr, { fid: Fid, valid: SetAttrMask, attr: SetAttr }
        Xattrwalk = MsgType::TxAttrWalk, { fid: Fid, newfid: Fid, name: Name<'a> }
        Xattrcreate = MsgType::TxAttrCreate, { fid: Fid, name: Name<'a>, size: u64, flags: u32 }
        Readdir = MsgType::TReadDir, { fid: Fid, offset: u64, count: u32 }
        Fsync = MsgType::TFSync, { fid: Fid, datasync: Option<u32> }
        Lock = MsgType::TLock, { fid: Fid, kind: u8, flags: u32, lock: Lock<'a> }
        Getlock = MsgType::TGetLock, { fid: Fid, kind: u8, lock: Lock<'a> }
        Link = MsgType::TLink, { dfid: Fid, fid: Fid, name: Name<'a> }
        Mkdir = MsgType::TMkDir, { dfid: Fid, name: Name<'a>, mode: u32, gid: u32 }
        Renameat = MsgType::TRenameAt, { old_dfid: Fid, old_name: Name<'a>, new_dfid: Fid, new_name: Name<'a> }
        Unlinkat = MsgType::TUnlinkAt, { dfid: Fid, name: Name<'a>, flags: u32 }

        Begin = 150, { fid: Fid, key: Key }
        Resume = 152, { key: Key }
        End = 154, {}
        Await = 156, { key: Key }
        Stamp = 158, { stamp: u64, is_quiet: u8 }
        Look = 160, { fid: Fid, newfid: Fid, uid: u32, name: Name<'a> }
        Claim = 162, { fid: Fid, mode: u8 }
    }
}

messages! {
    /// The R-messages.
    Reply {
        Version = MsgType::RVersion, { msize: u32, version: Name<'a> }
        Attach = MsgType::RAttach, { qid: QId }
        Flush = MsgType::RFlush, {}
        Walk = MsgType::RWalk, { qids: Vec<QId> }
        Read = MsgType::RRead, { data: Data<'a> }
        Write = MsgType::RWrite, { count: u32 }
        Clunk = MsgType::RClunk, {}
        Remove = MsgType::RRemove, {}

        Error = 107, { ename: Name<'a> }
        Open = 113, { qid: QId, iounit: u32 }
        Create = 115, { qid: QId, iounit: u32 }
        Stat = 125, { stat: PlainStat<'a> }
        Wstat = 127, {}

        Lerror = MsgType::RlError, { ecode: u32 }
        Statfs = MsgType::RStatFs, { statfs: StatFs }
        Lopen = MsgType::RlOpen, { qid: QId, iounit: u32 }
        Lcreate = MsgType::RlCreate, { qid: QId, iounit: u32 }
        Symlink = MsgType::RSymlink, { qid: QId }
        Mknod = MsgType::RMkNod, { qid: QId }
        Rename = MsgType::RRename, {}
        Readlink = MsgType::RReadLink, { target: Name<'a> }
        Getattr = MsgType::RGetAttr, { valid: GetAttrMask, qid: QId, stat: Stat, btime: Time, generation: u64, data_version: u64 }
        Setattr = MsgType::RSetAttr, {}
        Xattrwalk = MsgType::RxAttrWalk, { size: u64 }
        Xattrcreate = MsgType::RxAttrCreate, {}
        Readdir = MsgType::RReadDir, { data: Data<'a> }
        Fsync = MsgType::RFSync, {}
        Lock = MsgType::RLock, { status: u8 }
        Getlock = MsgType::RGetLock, { kind: u8, lock: Lock<'a> }
        Link = MsgType::RLink, {}
        Mkdir = MsgType::RMkDir, { qid: QId }
        Renameat = MsgType::RRenameAt, {}
        Unlinkat = MsgType::RUnlinkAt, {}

        Begin = 151, { stamp: u64, uid: u32, server: Key }
        Resume = 153, { stamp: u64 }
        End = 155, {}
        Await = 157, { is_total: u8, notices: Vec<Notice> }
        Stamp = 159, {}
        Look = 161, { info: Info }
        Claim = 163, {}
    }
}

impl Request<'_> {
    pub fn is_extension(&self) -> bool {
        self.kind() >= 150
    }

    /// The one dialect that has this message, if the other lacks it.
    pub fn dialect(&self) -> Option<Dialect> {
        match self {
            Self::Open { .. } | Self::Create { .. } | Self::Stat { .. } | Self::Wstat { .. } => {
                Some(Dialect::Plain)
            }
            _ if self.kind() < MsgType::TVersion as u8 || self.is_extension() => {
                Some(Dialect::Linux)
            }
            _ => None,
        }
    }
}
