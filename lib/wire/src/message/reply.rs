//! Every reply that a server can send. A reply's type number is that of its request plus one,
//! except that an error can answer any request.

use super::declare::messages;
use crate::{
    codec::{Data, Name},
    delegation::Terms,
    extension::{Info, Key, Notice},
    record::{Lock, PlainStat},
};
use rs9p::{GetAttrMask, MsgType, QId, Stat, StatFs, Time};

messages! {
    /// A message from a server. 9P writes an R before its name: `Walk` is Rwalk.
    enum Reply;

    frozen {
        /// The terms of the connection.
        Version = MsgType::RVersion, {
            /// The size in bytes of the largest frame that either side may send.
            msize: u32,
            /// The dialect to use, or `unknown` if the offer is refused.
            version: Name<'a>,
        }
        /// The tree is attached.
        Attach = MsgType::RAttach, {
            /// Identifies its root.
            qid: QId,
        }
        /// The cancelled request will get no further reply, so its tag is free.
        Flush = MsgType::RFlush, {}
        /// How far the path could be followed.
        Walk = MsgType::RWalk, {
            /// One for each name found. With fewer than were asked for, no fid was created.
            qids: Vec<QId>,
        }
        /// The bytes that were read.
        Read = MsgType::RRead, {
            /// Empty at the end of the file.
            data: Data<'a>,
        }
        /// Some or all of the bytes were written.
        Write = MsgType::RWrite, {
            /// How many.
            count: u32,
        }
        /// The fid is closed.
        Clunk = MsgType::RClunk, {}
        /// The name is removed, and the fid closed.
        Remove = MsgType::RRemove, {}

        /// The request failed. Plain 9P2000 only.
        Error = 107, {
            /// Why, in the words of [`strerror`](crate::strerror).
            ename: Name<'a>,
        }
        /// The file is open. Plain 9P2000 only.
        Open = 113, {
            /// Identifies the file.
            qid: QId,
            /// The most bytes that one read or write is sure to move, or 0 if the server does not
            /// say.
            iounit: u32,
        }
        /// The file is created and open. Plain 9P2000 only.
        Create = 115, {
            /// Identifies the new file.
            qid: QId,
            /// The most bytes that one read or write is sure to move, or 0 if the server does not
            /// say.
            iounit: u32,
        }
        /// A file's attributes. Plain 9P2000 only.
        Stat = 125, {
            /// The attributes, with the name.
            stat: PlainStat<'a>,
        }
        /// The attributes are changed. Plain 9P2000 only.
        Wstat = 127, {}

        /// The request failed.
        Lerror = MsgType::RlError, {
            /// Why, as a Linux errno.
            ecode: u32,
        }
        /// The size and free space of the file system.
        Statfs = MsgType::RStatFs, {
            /// The fields of statfs(2).
            statfs: StatFs,
        }
        /// The file is open.
        Lopen = MsgType::RlOpen, {
            /// Identifies the file.
            qid: QId,
            /// The most bytes that one read or write is sure to move, or 0 if the server does not
            /// say.
            iounit: u32,
        }
        /// The file is created and open.
        Lcreate = MsgType::RlCreate, {
            /// Identifies the new file.
            qid: QId,
            /// The most bytes that one read or write is sure to move, or 0 if the server does not
            /// say.
            iounit: u32,
        }
        /// The symbolic link is created.
        Symlink = MsgType::RSymlink, {
            /// Identifies the link.
            qid: QId,
        }
        /// The node is created.
        Mknod = MsgType::RMkNod, {
            /// Identifies the new file.
            qid: QId,
        }
        /// The file is moved.
        Rename = MsgType::RRename, {}
        /// The contents of a symbolic link.
        Readlink = MsgType::RReadLink, {
            /// The path that it holds.
            target: Name<'a>,
        }
        /// A file's attributes.
        Getattr = MsgType::RGetAttr, {
            /// Which of the fields are filled in.
            valid: GetAttrMask,
            /// Identifies the file.
            qid: QId,
            /// The fields of stat(2).
            stat: Stat,
            /// When the file was created.
            btime: Time,
            /// The inode's generation number, for servers that reuse inode numbers.
            generation: u64,
            /// Changes whenever the contents do.
            data_version: u64,
        }
        /// The attributes are changed.
        Setattr = MsgType::RSetAttr, {}
        /// The extended attribute, or the list of names, can be read from the new fid.
        Xattrwalk = MsgType::RxAttrWalk, {
            /// Its length in bytes.
            size: u64,
        }
        /// The fid is ready to take the value.
        Xattrcreate = MsgType::RxAttrCreate, {}
        /// Some entries of a directory.
        Readdir = MsgType::RReadDir, {
            /// Encoded [`DirEntry`](crate::DirEntry) records. Empty at the end of the directory.
            data: Data<'a>,
        }
        /// The changes are durable.
        Fsync = MsgType::RFSync, {}
        /// Whether the lock was taken.
        Lock = MsgType::RLock, {
            /// `SUCCESS` or `BLOCKED`, from [`lock`](crate::lock).
            status: u8,
        }
        /// The lock that conflicts, if any.
        Getlock = MsgType::RGetLock, {
            /// Its kind, or [`UNLOCK`](crate::lock::UNLOCK) if none conflicts.
            kind: u8,
            /// Its range and its owner.
            lock: Lock<'a>,
        }
        /// The hard link is created.
        Link = MsgType::RLink, {}
        /// The directory is created.
        Mkdir = MsgType::RMkDir, {
            /// Identifies the new directory.
            qid: QId,
        }
        /// The entry is moved.
        Renameat = MsgType::RRenameAt, {}
        /// The entry is removed.
        Unlinkat = MsgType::RUnlinkAt, {}

        /// Extension: the session has started.
        Begin = 151, {
            /// The last stamp stored under this key, or 0. After a crash of the server, changes
            /// with later stamps have been lost.
            stamp: u64,
            /// The user that the server takes the client for.
            uid: u32,
            /// Identifies the store, so that a client which reconnects can tell that it is the same
            /// one.
            server: Key,
        }
        /// Extension: the session is now on this connection.
        Resume = 153, {
            /// The stamp of its last change that succeeded.
            stamp: u64,
        }
        /// Extension: the session has ended.
        End = 155, {}
        /// Extension: what the session must drop from its cache.
        Await = 157, {
            /// 1 if it must drop everything, or else 0.
            is_total: u8,
            /// What has changed. Empty if the wait timed out.
            notices: Vec<Notice>,
        }
        /// Extension: the stamp will apply to the next request.
        Stamp = 159, {}
        /// Extension: the file was found.
        Look = 161, {
            /// Its attributes.
            info: Info,
        }
        /// Extension: the lock is held.
        Claim = 163, {}
    }

    added {
        /// Extension: a part of the range is done.
        Allocate = 165, {
            /// The offset from which to go on. It may not have advanced.
            offset: u64,
        }
        /// Extension: what the file has at that offset.
        Seek = 167, {
            /// 1 for data, or 0 for a hole.
            is_data: u8,
            /// An offset up to which it has the same.
            end: u64,
        }
        /// Extension: a part of the range is shared.
        Share = 169, {
            /// The offset from which to go on. It may not have advanced.
            offset: u64,
        }
        /// Extension: the entry is moved, or the entries are swapped.
        Renameat2 = 171, {}
        /// Extension: the object is found.
        Find = 173, {
            /// Its description.
            info: Info,
        }
        /// Extension: the object is delegated.
        Delegate = 175, {
            /// The object's description.
            info: Info,
            /// What the session now holds.
            terms: Terms,
        }
        /// Extension: the edits are made.
        Change = 177, {
            /// How many bytes this adds to the delegation's credit.
            credit: u64,
        }
        /// Extension: the server has noted the return.
        Return = 179, {}
        /// Extension: how to reach the directory.
        Refer = 181, {
            /// The member's `HOST:PORT`, and after a comma that of its standby, if it has one.
            address: Name<'a>,
            /// The fingerprint of its TLS key.
            server: Key,
            /// The secret to attach with.
            aname: Name<'a>,
        }
        /// Extension: the fid has its locks again.
        Reclaim = 183, {}
    }
}
