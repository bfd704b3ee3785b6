//! A fid, and what can be done with one.

use crate::{Address, Connection, Error, Result};
use bytes::Bytes;
use granta_wire::{
    Data, DirEntry, Errno, Fid, GetAttrMask, IO_HEADER_BYTES, QId, QIdType, SetAttr, SetAttrMask,
    Stat, StatFs, WALK_NAMES_MAX, Wire,
    capability::Capability,
    message::{Reply, Request},
};
use rustix::{fs::FileType, process};

/// Sends a request, and takes the expected reply apart.
macro_rules! ask {
    ($node:expr, $name:ident $fields:tt) => {
        ask!($node, $name $fields, { .. } => ())
    };
    ($node:expr, $name:ident $fields:tt, $pattern:tt => $value:expr) => {
        match $node.connection.request(&Request::$name $fields).await?.decode()? {
            Reply::$name $pattern => Ok($value),
            _ => Err(Error::Unexpected),
        }
    };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attr {
    pub qid: QId,
    pub stat: Stat,
    /// Changes whenever the contents do, if the server keeps one.
    pub version: u64,
}

impl Attr {
    pub fn file_type(&self) -> FileType {
        FileType::from_raw_mode(self.stat.mode)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub name: Vec<u8>,
    pub qid: QId,
    pub file_type: FileType,
}

/// A file on the server. Dropping it clunks the fid.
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
    /// Connects, and attaches as the user of this process. A capability in `aname` never crosses TCP
    /// without TLS.
    pub async fn connect(address: &Address, aname: &[u8]) -> Result<Self> {
        let (capability, _) =
            Capability::split(aname).or(Err(Error::Refused(Errno::KEYREJECTED)))?;
        let connection =
            Connection::open(address, capability.map(|capability| capability.claim.server)).await?;
        Self::attach(&connection, aname, process::geteuid().as_raw()).await
    }

    pub async fn attach(connection: &Connection, aname: &[u8], uid: u32) -> Result<Self> {
        let node = Self { connection: connection.clone(), fid: connection.new_fid() };
        ask!(node, Attach { fid: node.fid, afid: Fid::NONE, uname: b"", aname, n_uname: Some(uid) })
            .map(|()| node)
    }

    pub fn fid(&self) -> Fid {
        self.fid
    }

    pub fn connection(&self) -> &Connection {
        &self.connection
    }

    /// The most data that one read or write moves: a whole number of pages, if it can be.
    pub fn io_bytes(&self) -> usize {
        let bytes = (self.connection.msize() - IO_HEADER_BYTES) as usize;
        if bytes >= 4096 { bytes / 4096 * 4096 } else { bytes }
    }

    /// Walks a path whose names are separated by slashes. Symlinks are not followed.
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
            ask!(self, Walk { fid: self.fid, newfid, names: names.to_vec() }, { qids } => qids)
        }
        .await;
        if walked.as_ref().is_ok_and(|qids| qids.len() == names.len()) {
            return Ok(Self { connection: self.connection.clone(), fid: newfid });
        }
        self.connection.free_fid(newfid);
        // A short walk does not say why it stopped. Taking the failed step alone does.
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

    pub async fn open(self, flags: u32) -> Result<Self> {
        ask!(self, Lopen { fid: self.fid, flags }).map(|()| self)
    }

    /// Creates and opens a file in this directory.
    pub async fn create(&self, name: &[u8], flags: u32, mode: u32) -> Result<Self> {
        let node = self.walk_names(&[]).await?;
        ask!(node, Lcreate { fid: node.fid, name, flags, mode, gid: own_gid() }).map(|()| node)
    }

    /// Reads once, at most [`Self::io_bytes`].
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

    pub async fn write(&self, mut offset: u64, mut data: &[u8]) -> Result<()> {
        while !data.is_empty() {
            let part = Data(&data[..data.len().min(self.io_bytes())]);
            let count = ask!(self, Write { fid: self.fid, offset, data: part }, { count } => count as usize)?;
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
                // A server must not be able to steer a caller out of the directory that it fills.
                if entry.name.is_empty() || entry.name.contains(&b'/') {
                    return Err(Error::Unexpected);
                } else if !matches!(entry.name, b"." | b"..") {
                    let file_type = FileType::from_raw_mode(u32::from(entry.kind) << 12);
                    entries.push(Entry { name: entry.name.into(), qid: entry.qid, file_type });
                }
            }
        }
    }

    pub async fn attr(&self) -> Result<Attr> {
        ask!(self, Getattr { fid: self.fid, mask: GetAttrMask::BASIC }, { qid, stat, data_version, .. } => Attr { qid, stat, version: data_version })
    }

    /// With the time at which the file was made, which tells it from another that has had its name.
    pub async fn attr_and_birth(&self) -> Result<(Attr, granta_wire::Time)> {
        let mask = GetAttrMask::BASIC | GetAttrMask::BTIME;
        ask!(self, Getattr { fid: self.fid, mask }, { qid, stat, data_version, btime, .. } => (Attr { qid, stat, version: data_version }, btime))
    }

    pub async fn set_attr(&self, valid: SetAttrMask, attr: SetAttr) -> Result<()> {
        ask!(self, Setattr { fid: self.fid, valid, attr })
    }

    pub async fn statfs(&self) -> Result<StatFs> {
        ask!(self, Statfs { fid: self.fid }, { statfs } => statfs)
    }

    pub async fn mkdir(&self, name: &[u8], mode: u32) -> Result<()> {
        ask!(self, Mkdir { dfid: self.fid, name, mode, gid: own_gid() })
    }

    pub async fn mknod(&self, name: &[u8], mode: u32, device: u64) -> Result<()> {
        let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
        ask!(self, Mknod { dfid: self.fid, name, mode, major, minor, gid: own_gid() })
    }

    pub async fn symlink(&self, name: &[u8], target: &[u8]) -> Result<()> {
        ask!(self, Symlink { fid: self.fid, name, target, gid: own_gid() })
    }

    pub async fn readlink(&self) -> Result<Vec<u8>> {
        ask!(self, Readlink { fid: self.fid }, { target } => target.to_vec())
    }

    pub async fn link(&self, name: &[u8], target: &Self) -> Result<()> {
        ask!(self, Link { dfid: self.fid, fid: target.fid, name })
    }

    pub async fn rename(&self, old_name: &[u8], to: &Self, new_name: &[u8]) -> Result<()> {
        ask!(self, Renameat { old_dfid: self.fid, old_name, new_dfid: to.fid, new_name })
    }

    pub async fn unlink(&self, name: &[u8], flags: u32) -> Result<()> {
        ask!(self, Unlinkat { dfid: self.fid, name, flags })
    }

    pub async fn fsync(&self) -> Result<()> {
        ask!(self, Fsync { fid: self.fid, datasync: Some(0) })
    }

    /// Clunks the fid, and reports any error that the server has kept for that moment.
    pub async fn close(mut self) -> Result<()> {
        let fid = std::mem::replace(&mut self.fid, Fid::NONE);
        let closed = async { ask!(self, Clunk { fid }) }.await;
        self.connection.free_fid(fid);
        closed
    }
}
