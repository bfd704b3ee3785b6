//! Every request that a client can send. The parent module says how to add one.

use super::declare::messages;
use crate::{
    codec::{Data, Name},
    dialect::Dialect,
    extension::Key,
    id::{Fid, Tag},
    record::{Lock, PlainStat},
};
use rs9p::{GetAttrMask, MsgType, SetAttr, SetAttrMask};

/// Granta's own messages have this type number or a higher one.
const FIRST_EXTENSION: u8 = 150;

messages! {
    /// A message from a client. 9P writes a T before its name: `Walk` is Twalk.
    enum Request;

    frozen {
        /// Opens the conversation, and agrees on a dialect and a message size. It must come first.
        /// Sent again, it frees every fid.
        Version = MsgType::TVersion, {
            /// The size in bytes of the largest frame that the client can handle.
            msize: u32,
            /// The dialect that the client offers, such as `9P2000.L`.
            version: Name<'a>,
        }
        /// Asks for a fid on which to run an authentication protocol. fsd always refuses with
        /// ENOENT, which clients take to mean that none is needed.
        Auth = MsgType::TAuth, {
            /// The fid to create.
            afid: Fid,
            /// The name of the user.
            uname: Name<'a>,
            /// The tree to attach: a path, a capability, or a capability and then a path.
            aname: Name<'a>,
            /// The uid of the user, which overrides `uname`. Only 9P2000.L sends it.
            n_uname: Option<u32>,
        }
        /// Gets a first fid, on the root of a tree, for one user.
        Attach = MsgType::TAttach, {
            /// The fid to create.
            fid: Fid,
            /// A fid from Tauth. For fsd it must be [`Fid::NONE`].
            afid: Fid,
            /// The name of the user.
            uname: Name<'a>,
            /// The tree to attach: a path, a capability, or a capability and then a path.
            aname: Name<'a>,
            /// The uid of the user, which overrides `uname`. Only 9P2000.L sends it.
            n_uname: Option<u32>,
        }
        /// Cancels an earlier request. That request may still be answered, but not after this one
        /// is.
        Flush = MsgType::TFlush, {
            /// The tag of the request to cancel.
            oldtag: Tag,
        }
        /// Follows a path from one fid, and makes a new fid on where it leads.
        Walk = MsgType::TWalk, {
            /// Where the path starts.
            fid: Fid,
            /// The fid to create, only if every name is found. It may equal `fid`.
            newfid: Fid,
            /// The components of the path, 16 at most. With none, `fid` is duplicated.
            names: Vec<Name<'a>>,
        }
        /// Reads from an open file.
        Read = MsgType::TRead, {
            /// The file.
            fid: Fid,
            /// Where to start, in bytes.
            offset: u64,
            /// The most bytes to return.
            count: u32,
        }
        /// Writes to an open file.
        Write = MsgType::TWrite, {
            /// The file.
            fid: Fid,
            /// Where to start, in bytes.
            offset: u64,
            /// The bytes to write.
            data: Data<'a>,
        }
        /// Closes a fid. The fid is freed even if the reply is an error.
        Clunk = MsgType::TClunk, {
            /// The fid to close.
            fid: Fid,
        }
        /// Removes a file's name, and closes the fid even if that fails.
        Remove = MsgType::TRemove, {
            /// The file.
            fid: Fid,
        }

        /// Opens a file. Plain 9P2000 only.
        Open = 112, {
            /// The file.
            fid: Fid,
            /// Constants from [`plain_mode`](crate::plain_mode).
            mode: u8,
        }
        /// Creates and opens a file or directory. Plain 9P2000 only.
        Create = 114, {
            /// The directory to create it in. Afterwards the fid is on the new file.
            fid: Fid,
            /// The name of the new entry.
            name: Name<'a>,
            /// Permission bits, and type bits from [`plain_perm`](crate::plain_perm).
            perm: u32,
            /// How to open it: constants from [`plain_mode`](crate::plain_mode).
            mode: u8,
        }
        /// Asks for a file's attributes. Plain 9P2000 only.
        Stat = 124, {
            /// The file.
            fid: Fid,
        }
        /// Changes a file's attributes or its name. Plain 9P2000 only.
        Wstat = 126, {
            /// The file.
            fid: Fid,
            /// The new values. See [`Dir::UNCHANGED`](crate::Dir::UNCHANGED) to leave some alone.
            stat: PlainStat<'a>,
        }

        /// Asks for the size and free space of a file system, as statfs(2) does.
        Statfs = MsgType::TStatFs, {
            /// Any file in it.
            fid: Fid,
        }
        /// Opens a file or directory.
        Lopen = MsgType::TlOpen, {
            /// The file.
            fid: Fid,
            /// Bits from [`open_flag`](crate::open_flag).
            flags: u32,
        }
        /// Creates and opens a regular file.
        Lcreate = MsgType::TlCreate, {
            /// The directory to create it in. Afterwards the fid is on the new file.
            fid: Fid,
            /// The name of the new entry.
            name: Name<'a>,
            /// Bits from [`open_flag`](crate::open_flag).
            flags: u32,
            /// Permission bits.
            mode: u32,
            /// The group of the new file.
            gid: u32,
        }
        /// Creates a symbolic link.
        Symlink = MsgType::TSymlink, {
            /// The directory to create it in.
            fid: Fid,
            /// The name of the new entry.
            name: Name<'a>,
            /// The path that the link holds.
            target: Name<'a>,
            /// The group of the new file.
            gid: u32,
        }
        /// Creates a device node, FIFO, socket or empty file, as mknod(2) does.
        Mknod = MsgType::TMkNod, {
            /// The directory to create it in.
            dfid: Fid,
            /// The name of the new entry.
            name: Name<'a>,
            /// File type and permission bits.
            mode: u32,
            /// A device's major number.
            major: u32,
            /// A device's minor number.
            minor: u32,
            /// The group of the new file.
            gid: u32,
        }
        /// Moves the file that a fid is on.
        Rename = MsgType::TRename, {
            /// The file.
            fid: Fid,
            /// The directory to move it to.
            dfid: Fid,
            /// Its name there.
            name: Name<'a>,
        }
        /// Asks for the path that a symbolic link holds.
        Readlink = MsgType::TReadLink, {
            /// The link.
            fid: Fid,
        }
        /// Asks for a file's attributes.
        Getattr = MsgType::TGetAttr, {
            /// The file.
            fid: Fid,
            /// The attributes that are wanted.
            mask: GetAttrMask,
        }
        /// Changes a file's mode, owner, size or times.
        Setattr = MsgType::TSetAttr, {
            /// The file.
            fid: Fid,
            /// Which attributes to change.
            valid: SetAttrMask,
            /// Their new values.
            attr: SetAttr,
        }
        /// Makes a fid from which an extended attribute can be read.
        Xattrwalk = MsgType::TxAttrWalk, {
            /// The file.
            fid: Fid,
            /// The fid to create.
            newfid: Fid,
            /// The attribute's name, or empty to read the list of names.
            name: Name<'a>,
        }
        /// Turns a fid into one that takes an extended attribute's value. The client writes the
        /// value, and closing the fid sets it.
        Xattrcreate = MsgType::TxAttrCreate, {
            /// The file.
            fid: Fid,
            /// The attribute's name.
            name: Name<'a>,
            /// The length of the value, in bytes.
            size: u64,
            /// Bits from [`xattr_flag`](crate::xattr_flag).
            flags: u32,
        }
        /// Reads entries from an open directory.
        Readdir = MsgType::TReadDir, {
            /// The directory.
            fid: Fid,
            /// 0 to start, or the `offset` of the last entry received.
            offset: u64,
            /// The most bytes to return.
            count: u32,
        }
        /// Waits until a file's changes are durable.
        Fsync = MsgType::TFSync, {
            /// The file.
            fid: Fid,
            /// Not 0 if only the data need be, as with fdatasync(2). Some clients omit it.
            datasync: Option<u32>,
        }
        /// Takes or releases an advisory lock on a range of bytes, as fcntl(2) does.
        Lock = MsgType::TLock, {
            /// The file.
            fid: Fid,
            /// `READ`, `WRITE` or `UNLOCK`, from [`lock`](crate::lock).
            kind: u8,
            /// [`FLAG_BLOCK`](crate::lock::FLAG_BLOCK) asks the server to wait for the lock.
            flags: u32,
            /// The range and the owner.
            lock: Lock<'a>,
        }
        /// Asks which advisory lock, if any, would stop this one from being taken.
        Getlock = MsgType::TGetLock, {
            /// The file.
            fid: Fid,
            /// `READ` or `WRITE`, from [`lock`](crate::lock).
            kind: u8,
            /// The range and the owner.
            lock: Lock<'a>,
        }
        /// Gives a file another name: a hard link.
        Link = MsgType::TLink, {
            /// The directory for the new entry.
            dfid: Fid,
            /// The file.
            fid: Fid,
            /// The name of the new entry.
            name: Name<'a>,
        }
        /// Creates a directory.
        Mkdir = MsgType::TMkDir, {
            /// The directory to create it in.
            dfid: Fid,
            /// The name of the new entry.
            name: Name<'a>,
            /// Permission bits.
            mode: u32,
            /// The group of the new directory.
            gid: u32,
        }
        /// Moves a directory entry, as renameat(2) does.
        Renameat = MsgType::TRenameAt, {
            /// The directory that has the entry.
            old_dfid: Fid,
            /// Its name there.
            old_name: Name<'a>,
            /// The directory to move it to.
            new_dfid: Fid,
            /// Its name there.
            new_name: Name<'a>,
        }
        /// Removes a directory entry, as unlinkat(2) does.
        Unlinkat = MsgType::TUnlinkAt, {
            /// The directory that has the entry.
            dfid: Fid,
            /// Its name.
            name: Name<'a>,
            /// [`REMOVE_DIRECTORY`](crate::REMOVE_DIRECTORY) to remove a directory, or else 0.
            flags: u32,
        }

        /// Extension: starts a session on this connection. The server carries out a session's
        /// requests in order, and keeps its fids and locks for a while if the connection breaks.
        Begin = 150, {
            /// The root of the tree that the client has attached.
            fid: Fid,
            /// A random secret that identifies the session in Tresume and Tawait.
            key: Key,
        }
        /// Extension: moves a session, with its fids and locks, to this connection. It fails with
        /// ENOENT if the server no longer has the session.
        Resume = 152, {
            /// The key from Tbegin.
            key: Key,
        }
        /// Extension: ends this connection's session.
        End = 154, {}
        /// Extension: waits up to [`POLL`](crate::extension::POLL) for notices of changes to what a
        /// session caches. It also acknowledges the earlier notices and renews the
        /// [`LEASE`](crate::extension::LEASE). It is sent on a second connection, which has no
        /// session.
        Await = 156, {
            /// The key from Tbegin.
            key: Key,
        }
        /// Extension: gives the session's next request a sequence number, its stamp. The server
        /// stores the stamp atomically with the change, so a client that reconnects can tell
        /// whether the change was made.
        Stamp = 158, {
            /// The sequence number, or 0 to store none.
            stamp: u64,
            /// 1 if this session needs no notice of the change, or else 0.
            is_quiet: u8,
        }
        /// Extension: looks up one name and returns its attributes, in one round trip. The session
        /// gets notices about the file for as long as it has `newfid`.
        Look = 160, {
            /// The directory to look in or, if `name` is empty, the file itself.
            fid: Fid,
            /// The fid to create or replace, or [`Fid::NONE`] for only the attributes.
            newfid: Fid,
            /// The user to act as, or [`NO_UID`](crate::NO_UID) for the user of `fid`.
            uid: u32,
            /// The name to look up, or empty.
            name: Name<'a>,
        }
        /// Extension: locks a whole file until the fid is closed. Unlike Tlock's, this lock is
        /// enforced against every client. It fails with EBUSY if another lock conflicts.
        Claim = 162, {
            /// The file, which must be open.
            fid: Fid,
            /// A constant from [`claim`](crate::extension::claim).
            mode: u8,
        }
    }

    added {
        /// Extension: does the first part of reserving or freeing a range of a file.
        Allocate = 164, {
            /// The file, which must be open for writing.
            fid: Fid,
            /// One of [`allocation`](crate::extension::allocation).
            mode: u8,
            /// Where the range starts, in bytes.
            offset: u64,
            /// The offset just past it.
            end: u64,
        }
        /// Extension: asks whether a file has data or a hole at an offset, and how far that goes.
        /// At the end of the file, it fails with ENXIO.
        Seek = 166, {
            /// The file, which must be open.
            fid: Fid,
            /// The offset, in bytes.
            offset: u64,
        }
        /// Extension: makes the first part of a range of one file share the blocks that another has
        /// at the same offsets. It fails with EOPNOTSUPP if that part must be copied instead.
        Share = 168, {
            /// The file to change, which must be open for writing.
            fid: Fid,
            /// The other file, which must be open for reading.
            source_fid: Fid,
            /// Where the range starts, in bytes.
            offset: u64,
            /// The offset just past it.
            end: u64,
        }
        /// Extension: like Trenameat, with the flags of renameat2(2).
        Renameat2 = 170, {
            /// The directory that has the entry.
            old_dfid: Fid,
            /// Its name there.
            old_name: Name<'a>,
            /// The directory to move it to.
            new_dfid: Fid,
            /// Its name there.
            new_name: Name<'a>,
            /// One of [`rename_flag`](crate::extension::rename_flag).
            flags: u32,
        }
        /// Extension: like Tlook, but finds an object by its number. It fails with ESTALE unless
        /// the fid's user could walk to that object from the fid's root.
        Find = 172, {
            /// Any fid of the same attach.
            fid: Fid,
            /// The fid to bind to the object.
            newfid: Fid,
            /// The object's number, which is its qid path.
            object: u64,
        }
        /// Extension: asks that an object be [delegated](crate::delegation) to the session. It fails
        /// with EAGAIN if the object cannot be, for now.
        Delegate = 174, {
            /// The object's number.
            object: u64,
            /// A group that the client wants to give to new objects.
            gid: u32,
            /// The [`socket_id`](crate::delegation::socket_id) of the Unix socket that the client
            /// has connected to, or zeros.
            socket: Key,
        }
        /// Extension: makes [edits](crate::delegation::Edit) to one object, all or none.
        Change = 176, {
            /// Numbers the change as Tstamp would. A number that the session has seen is answered as
            /// before, and changes nothing.
            stamp: u64,
            /// The delegation that the client relies on, or 0.
            term: u64,
            /// The user to act as.
            uid: u32,
            /// The object's number.
            object: u64,
            /// Each edit follows the time at which the client says that it was made.
            edits: Data<'a>,
        }
        /// Extension: returns a delegation. It is sent on the connection of Tawait.
        Return = 178, {
            /// The session's key.
            key: Key,
            /// The delegation.
            term: u64,
            /// The last Tchange that relied on it. It ends once that has been carried out.
            stamp: u64,
        }
        /// Extension: asks how to reach a directory on the member that has it. The answer holds
        /// while the fid lasts and this is repeated every [`REFERRAL`](crate::extension::REFERRAL).
        Refer = 180, {
            /// A directory on another member.
            fid: Fid,
        }
        /// Extension: takes back the locks that a fid of this number had before a planned switch
        /// of servers. Fails with ENOLCK if they were not handed over.
        Reclaim = 182, {
            /// The same file, opened again.
            fid: Fid,
        }
    }
}

macro_rules! impl_dialect {
    ($($request:ty),*) => {$(
        impl $request {
            /// Whether this is one of Granta's own messages, which no other 9P server knows.
            pub fn is_extension(&self) -> bool {
                self.kind() >= FIRST_EXTENSION
            }

            /// The only dialect that has this message, or `None` if both have it.
            pub fn dialect(&self) -> Option<Dialect> {
                match self {
                    Self::Open { .. }
                    | Self::Create { .. }
                    | Self::Stat { .. }
                    | Self::Wstat { .. } => Some(Dialect::Plain),
                    // 9P2000.L numbers the messages that it adds below those of 9P2000.
                    _ if self.kind() < MsgType::TVersion as u8 || self.is_extension() => {
                        Some(Dialect::Linux)
                    }
                    _ => None,
                }
            }
        }
    )*};
}
impl_dialect!(Request<'_>, frozen::Request<'_>);
