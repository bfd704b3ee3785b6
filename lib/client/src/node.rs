//! [`Node`], a handle on a file or directory, with a method for each common operation of 9P2000.L.
//!
//! Invariant: a `Node` owns its fid (9P's number for a handle), and closes it exactly once.

use crate::{
    address::Address,
    connection::Connection,
    error::{Error, Result},
};
use bytes::Bytes;
use granta_wire::{
    Data, DirEntry, Errno, Fid, GetAttrMask, IO_HEADER_BYTES, QId, QIdType, SetAttr, SetAttrMask,
    Stat, StatFs, WALK_NAMES_MAX, Wire,
    capability::Capability,
    message::{Reply, Request},
};
use rustix::{fs::FileType, process};

/// Sends a request, and expects the reply of the same name. An optional `{ fields } => value` makes
/// the result from that reply's fields.
macro_rules! request {
    ($node:expr, $name:ident $fields:tt) => {
        request!($node, $name $fields, { .. } => ())
    };
    ($node:expr, $name:ident $fields:tt, $pattern:tt => $value:expr) => {
        match $node.connection.request(&Request::$name $fields).await?.decode()? {
            Reply::$name $pattern => Ok($value),
            _ => Err(Error::Unexpected),
        }
    };
}

/// A file's attributes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attr {
    /// The server's identity for the file.
    pub qid: QId,
    /// The fields of stat(2).
    pub stat: Stat,
    /// Changes whenever the contents do, on servers that track that, as fsd does.
    pub version: u64,
}

impl Attr {
    /// Whether it is a regular file, a directory, a symbolic link and so on.
    pub fn file_type(&self) -> FileType {
        FileType::from_raw_mode(self.stat.mode)
    }
}

/// One entry of a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// The entry's name, which is not empty and has no slash.
    pub name: Vec<u8>,
    /// The server's identity for the file that it leads to.
    pub qid: QId,
    /// The type of that file.
    pub file_type: FileType,
}

/// A handle on a file or directory of a server. It must be opened before it is read or written.
/// Dropping it closes it in the background. Use [`Node::close`] to see any error from closing.
pub struct Node {
    connection: Connection,
    fid: Fid,
}

impl Drop for Node {
    fn drop(&mut self) {
        if self.fid != Fid::NONE {
            self.connection.clunk_later(self.fid);
        }
    }
}

fn own_gid() -> u32 {
    process::getegid().as_raw()
}

impl Node {
    /// Connects, and attaches as the user of this process. `aname` names the tree: a path, a
    /// capability, or a capability and then a path. With a capability, TCP always uses TLS, so the
    /// secret is never sent in the clear.
    pub async fn connect(address: &Address, aname: &[u8]) -> Result<Self> {
        let (capability, _) =
            Capability::split(aname).or(Err(Error::Refused(Errno::KEYREJECTED)))?;
        let connection =
            Connection::open(address, capability.map(|capability| capability.claim.server)).await?;
        Self::attach(&connection, aname, process::geteuid().as_raw()).await
    }

    /// Gets the root of the tree `aname`, as the user `uid`, on an existing connection.
    pub async fn attach(connection: &Connection, aname: &[u8], uid: u32) -> Result<Self> {
        let node = Self { connection: connection.clone(), fid: connection.new_fid() };
        request!(
            node,
            Attach { fid: node.fid, afid: Fid::NONE, uname: b"", aname, n_uname: Some(uid) }
        )
        .map(|()| node)
    }

    /// The number of this handle, for use in requests of your own.
    pub fn fid(&self) -> Fid {
        self.fid
    }

    /// The connection that this handle belongs to.
    pub fn connection(&self) -> &Connection {
        &self.connection
    }

    /// The most data that one read or write request carries. It is rounded down to whole 4 KiB
    /// pages, unless it is less than one.
    pub fn io_bytes(&self) -> usize {
        let bytes = (self.connection.msize() - IO_HEADER_BYTES) as usize;
        if bytes >= 4096 { bytes / 4096 * 4096 } else { bytes }
    }

    /// Gets a new handle on `path`, which is relative to this one even if it starts with a slash.
    /// Symbolic links are not followed. An empty path gives another handle on the same file.
    pub async fn walk(&self, path: impl AsRef<[u8]>) -> Result<Self> {
        let names = path.as_ref().split(|&byte| byte == b'/');
        let names: Vec<_> = names.filter(|name| !matches!(*name, b"" | b".")).collect();
        let mut steps = names.chunks(WALK_NAMES_MAX);
        let mut node = self.walk_names(steps.next().unwrap_or_default()).await?;
        for names in steps {
            node = node.walk_names(names).await?;
        }
        Ok(node)
    }

    async fn walk_names(&self, names: &[&[u8]]) -> Result<Self> {
        let newfid = self.connection.new_fid();
        let walked = async {
            request!(self, Walk { fid: self.fid, newfid, names: names.to_vec() }, { qids } => qids)
        }
        .await;
        if walked.as_ref().is_ok_and(|qids| qids.len() == names.len()) {
            return Ok(Self { connection: self.connection.clone(), fid: newfid });
        }
        self.connection.free_fid(newfid);
        // When a walk fails after its first name, 9P returns the qids so far and no error. To learn
        // the error, walk to the last name that was found, and send the rest as a new walk.
        let qids = walked?;
        match qids.last() {
            Some(qid) if !qid.typ.contains(QIdType::DIR) => Err(Error::Refused(Errno::NOTDIR)),
            Some(_) if qids.len() < names.len() => {
                let (done, rest) = names.split_at(qids.len());
                Box::pin(async { self.walk_names(done).await?.walk_names(rest).await }).await
            }
            _ => Err(Error::Unexpected),
        }
    }

    /// Opens the file, with flags from [`granta_wire::open_flag`].
    pub async fn open(self, flags: u32) -> Result<Self> {
        request!(self, Lopen { fid: self.fid, flags }).map(|()| self)
    }

    /// Creates and opens a file in this directory.
    pub async fn create(&self, name: &[u8], flags: u32, mode: u32) -> Result<Self> {
        let node = self.walk_names(&[]).await?;
        request!(node, Lcreate { fid: node.fid, name, flags, mode, gid: own_gid() }).map(|()| node)
    }

    /// Reads with a single request, so it returns at most [`Self::io_bytes`] and may return less
    /// than `len`. It returns nothing at the end of the file.
    pub async fn read(&self, offset: u64, len: usize) -> Result<Bytes> {
        let count = len.min(self.io_bytes()) as u32;
        let frame =
            self.connection.request(&Request::Read { fid: self.fid, offset, count }).await?;
        match frame.decode()? {
            Reply::Read { data } if data.0.len() <= len => Ok(frame.0.slice_ref(data.0)),
            _ => Err(Error::Unexpected),
        }
    }

    /// Reads `len` bytes, or up to the end of the file.
    pub async fn read_fully(&self, offset: u64, len: usize) -> Result<Bytes> {
        let first = self.read(offset, len).await?;
        if first.is_empty() || first.len() == len {
            return Ok(first);
        }
        let mut bytes = Vec::from(first);
        loop {
            let more = self.read(offset + bytes.len() as u64, len - bytes.len()).await?;
            bytes.extend_from_slice(&more);
            if more.is_empty() || bytes.len() == len {
                return Ok(bytes.into());
            }
        }
    }

    /// Walks to a file, and reads all of it.
    pub async fn read_file(&self, path: impl AsRef<[u8]>) -> Result<Bytes> {
        self.walk(path)
            .await?
            .open(granta_wire::open_flag::READ)
            .await?
            .read_fully(0, usize::MAX)
            .await
    }

    /// Writes all of `data`, in as many requests as that takes.
    pub async fn write(&self, mut offset: u64, mut data: &[u8]) -> Result<()> {
        while !data.is_empty() {
            let part = Data(&data[..data.len().min(self.io_bytes())]);
            let count = request!(self, Write { fid: self.fid, offset, data: part }, { count } => count as usize)?;
            data = data.get(count..).filter(|_| count > 0).ok_or(Error::Unexpected)?;
            offset += count as u64;
        }
        Ok(())
    }

    /// Lists this directory, without `.` and `..`.
    pub async fn list(&self) -> Result<Vec<Entry>> {
        let directory = self.walk_names(&[]).await?.open(granta_wire::open_flag::DIRECTORY).await?;
        let (mut entries, mut offset) = (Vec::new(), 0);
        loop {
            let frame = self
                .connection
                .request(&Request::Readdir {
                    fid: directory.fid,
                    offset,
                    count: self.io_bytes() as u32,
                })
                .await?;
            let Reply::Readdir { data: Data(mut bytes) } = frame.decode()? else {
                return Err(Error::Unexpected);
            };
            if bytes.is_empty() {
                return Ok(entries);
            }
            while !bytes.is_empty() {
                let entry = DirEntry::take(&mut bytes)?;
                offset = entry.offset;
                // Callers such as `granta get` join these names to a local path. A hostile server
                // could use a name like `../x` to make them write outside it.
                if entry.name.is_empty() || entry.name.contains(&b'/') {
                    return Err(Error::Unexpected);
                } else if !matches!(entry.name, b"." | b"..") {
                    let file_type = FileType::from_raw_mode(u32::from(entry.kind) << 12);
                    entries.push(Entry { name: entry.name.into(), qid: entry.qid, file_type });
                }
            }
        }
    }

    /// Gets the file's attributes.
    pub async fn attr(&self) -> Result<Attr> {
        request!(self, Getattr { fid: self.fid, mask: GetAttrMask::BASIC }, { qid, stat, data_version, .. } => Attr { qid, stat, version: data_version })
    }

    /// Gets the file's attributes, and the time at which it was created. That time distinguishes it
    /// from an earlier file of the same name.
    pub async fn attr_and_birth(&self) -> Result<(Attr, granta_wire::Time)> {
        let mask = GetAttrMask::BASIC | GetAttrMask::BTIME;
        request!(self, Getattr { fid: self.fid, mask }, { qid, stat, data_version, btime, .. } => (Attr { qid, stat, version: data_version }, btime))
    }

    /// Sets the attributes that `valid` selects to their values in `attr`.
    pub async fn set_attr(&self, valid: SetAttrMask, attr: SetAttr) -> Result<()> {
        request!(self, Setattr { fid: self.fid, valid, attr })
    }

    /// Gets the size and free space of the file system that this file is in.
    pub async fn statfs(&self) -> Result<StatFs> {
        request!(self, Statfs { fid: self.fid }, { statfs } => statfs)
    }

    /// Creates a directory in this one.
    pub async fn mkdir(&self, name: &[u8], mode: u32) -> Result<()> {
        request!(self, Mkdir { dfid: self.fid, name, mode, gid: own_gid() })
    }

    /// Creates a device node, FIFO, socket or empty file in this directory, as mknod(2) does.
    pub async fn mknod(&self, name: &[u8], mode: u32, device: u64) -> Result<()> {
        let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
        request!(self, Mknod { dfid: self.fid, name, mode, major, minor, gid: own_gid() })
    }

    /// Creates a symbolic link to `target` in this directory.
    pub async fn symlink(&self, name: &[u8], target: &[u8]) -> Result<()> {
        request!(self, Symlink { fid: self.fid, name, target, gid: own_gid() })
    }

    /// Gets the path that this symbolic link holds.
    pub async fn readlink(&self) -> Result<Vec<u8>> {
        request!(self, Readlink { fid: self.fid }, { target } => target.to_vec())
    }

    /// Creates a hard link to `target` in this directory.
    pub async fn link(&self, name: &[u8], target: &Self) -> Result<()> {
        request!(self, Link { dfid: self.fid, fid: target.fid, name })
    }

    /// Moves this directory's entry `old_name` to `new_name` in the directory `to`.
    pub async fn rename(&self, old_name: &[u8], to: &Self, new_name: &[u8]) -> Result<()> {
        request!(self, Renameat { old_dfid: self.fid, old_name, new_dfid: to.fid, new_name })
    }

    /// Removes an entry of this directory. `flags` is [`granta_wire::REMOVE_DIRECTORY`] to remove a
    /// directory, and otherwise 0.
    pub async fn unlink(&self, name: &[u8], flags: u32) -> Result<()> {
        request!(self, Unlinkat { dfid: self.fid, name, flags })
    }

    /// Waits until the file's data and attributes are durable.
    pub async fn fsync(&self) -> Result<()> {
        request!(self, Fsync { fid: self.fid, datasync: Some(0) })
    }

    /// Closes the handle, and waits for the result. Some errors appear only here: a special file's
    /// writes, for one, take effect when it is closed.
    pub async fn close(mut self) -> Result<()> {
        let fid = std::mem::replace(&mut self.fid, Fid::NONE);
        let closed = async { request!(self, Clunk { fid }) }.await;
        self.connection.free_fid(fid);
        closed
    }
}
