//! A blocking 9P client for benchmarks. It has no runtime and copies as little as it can, so that
//! what is measured is the server and the socket. It does not speak TLS.
//!
//! Invariant: after a call that succeeds, no request is in flight and `output` is empty.

use granta_client::{Address, Error, Result};
use granta_wire::{
    Data, DirEntry, Errno, Fid, GetAttrMask, MSIZE_MAX, Reply, Request, Tag, Wire, frame_len,
    open_flag,
};
use std::{
    fs::File,
    io::{IoSlice, Read, Write},
    net::TcpStream,
    os::{fd::OwnedFd, unix::net::UnixStream},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

/// The fid of a [`Link`]'s working directory, from which its paths start.
pub const DIRECTORY: Fid = Fid(0);
/// Holds the new working directory while [`Link::enter`] replaces the old one.
const SCRATCH: Fid = Fid(1);
/// The most data in one read or write, however large a frame the server allows.
const READ_BYTES: usize = 512 << 10;

/// The directory on a server in which to measure.
#[derive(Clone)]
pub struct Target {
    /// Where the server listens.
    pub address: Address,
    /// The tree to attach. For fsd, empty is the root; for diod, it is an exported path.
    pub aname: Vec<u8>,
    /// The directory's path within that tree.
    pub path: Vec<u8>,
}

/// One blocking connection to a server, with a working directory.
pub struct Link {
    socket: File,
    /// Encoded requests that have yet to be written to the socket.
    output: Vec<u8>,
    input: Vec<u8>,
    /// `input[start..end]` has arrived and has not been decoded.
    start: usize,
    end: usize,
    last_fid: Fid,
    /// The most data in one read or write.
    pub io_bytes: usize,
    gid: u32,
    /// Once this is set, every call fails.
    pub(crate) stop: Arc<AtomicBool>,
}

impl Link {
    /// Connects, attaches as the user of this process, and enters the target's directory.
    pub fn connect(target: &Target) -> Result<Self> {
        let socket = match &target.address {
            Address::Unix(path) => UnixStream::connect(path).map(OwnedFd::from),
            Address::Tcp(host) => TcpStream::connect(host)
                .and_then(|stream| stream.set_nodelay(true).map(|()| stream.into())),
        };
        let socket =
            socket.map_err(|cause| Error::Connect { address: target.address.clone(), cause })?;
        let mut link = Self {
            socket: socket.into(),
            output: Vec::new(),
            input: vec![0; 2 * MSIZE_MAX as usize],
            start: 0,
            end: 0,
            last_fid: SCRATCH,
            io_bytes: 0,
            gid: rustix::process::getegid().as_raw(),
            stop: Arc::default(),
        };
        link.send(Tag::NONE, &Request::Version { msize: 1 << 20, version: b"9P2000.L" });
        let Ok((_, Reply::Version { msize: msize @ 8192.., version: b"9P2000.L" })) =
            link.receive()
        else {
            return Err(Error::Dialect);
        };
        link.io_bytes = READ_BYTES.min((msize as usize - 24) / 4096 * 4096);
        let n_uname = Some(rustix::process::geteuid().as_raw());
        link.call(&Request::Attach {
            fid: DIRECTORY,
            afid: Fid::NONE,
            uname: b"",
            aname: &target.aname,
            n_uname,
        })?;
        link.enter(&target.path)?;
        Ok(link)
    }

    /// Changes the working directory.
    pub fn enter(&mut self, path: &[u8]) -> Result<()> {
        self.walk(path, SCRATCH)?;
        self.clunk(DIRECTORY)?;
        self.call(&Request::Walk { fid: SCRATCH, newfid: DIRECTORY, names: Vec::new() })?;
        self.clunk(SCRATCH)
    }

    fn send(&mut self, tag: Tag, request: &Request<'_>) {
        request.encode(tag, &mut self.output);
    }

    /// Returns the next reply. Queued requests are written only when no whole reply is buffered, so
    /// pipelined requests share a system call.
    fn receive(&mut self) -> Result<(Tag, Reply<'_>)> {
        if self.stop.load(Relaxed) {
            return Err(Error::Disconnected);
        }
        let len = loop {
            match frame_len(&self.input[self.start..self.end], MSIZE_MAX)? {
                Some(len) if len <= self.end - self.start => break len,
                _ if self.start > 0 => {
                    self.input.copy_within(self.start..self.end, 0);
                    (self.start, self.end) = (0, self.end - self.start);
                }
                _ => {}
            }
            self.socket.write_all(&self.output).or(Err(Error::Disconnected))?;
            self.output.clear();
            let read = self.socket.read(&mut self.input[self.end..]);
            self.end += read.ok().filter(|&len| len > 0).ok_or(Error::Disconnected)?;
        };
        self.start += len;
        match Reply::decode(&self.input[self.start - len..self.start])? {
            (_, Reply::Lerror { ecode: code @ 1..4096 }) => {
                Err(Error::Refused(Errno::from_raw_os_error(code.cast_signed())))
            }
            (_, Reply::Lerror { .. }) => Err(Error::Unexpected),
            reply => Ok(reply),
        }
    }

    /// Sends one request, and waits for its reply. An Rlerror becomes [`Error::Refused`].
    pub fn call(&mut self, request: &Request<'_>) -> Result<Reply<'_>> {
        self.send(Tag(0), request);
        Ok(self.receive()?.1)
    }

    /// Makes `count` requests, keeping `window` of them in flight. `encode` is given each request's
    /// number, from 0, and must append that request with the given tag.
    pub fn pipeline(
        &mut self,
        count: u64,
        window: u16,
        mut encode: impl FnMut(u64, Tag, &mut Vec<u8>),
    ) -> Result<()> {
        let first = count.min(window.into());
        (0..first).for_each(|number| encode(number, Tag(number as u16), &mut self.output));
        for number in first..first + count {
            let (tag, _) = self.receive()?;
            if number < count {
                encode(number, tag, &mut self.output);
            }
        }
        Ok(())
    }

    /// Makes `newfid` a handle on `path`, which may have at most 16 components.
    pub fn walk(&mut self, path: &[u8], newfid: Fid) -> Result<()> {
        let names: Vec<_> =
            path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()).collect();
        let count = names.len();
        match self.call(&Request::Walk { fid: DIRECTORY, newfid, names })? {
            Reply::Walk { qids } if qids.len() == count => Ok(()),
            _ => Err(Error::Refused(Errno::NOENT)),
        }
    }

    /// Returns a new fid for `path`, without opening it.
    pub fn find(&mut self, path: &[u8]) -> Result<Fid> {
        self.last_fid = Fid(self.last_fid.0 % (1 << 30) + 1);
        self.walk(path, self.last_fid).map(|()| self.last_fid)
    }

    /// Returns a new fid for `path`, opened with flags from [`open_flag`].
    pub fn open(&mut self, path: &[u8], flags: u32) -> Result<Fid> {
        let fid = self.find(path)?;
        self.call(&Request::Lopen { fid, flags }).map(|_| fid)
    }

    /// Creates a file that must not exist yet, and returns a fid that is open to read and write it.
    pub fn create(&mut self, path: &[u8]) -> Result<Fid> {
        let (directory, name) =
            path.split_at(path.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1));
        let (fid, flags) = (self.find(directory)?, open_flag::READ_WRITE | open_flag::EXCL);
        self.call(&Request::Lcreate { fid, name, flags, mode: 0o644, gid: self.gid }).map(|_| fid)
    }

    /// Creates a directory in the working directory.
    pub fn mkdir(&mut self, name: &[u8]) -> Result<()> {
        self.call(&Request::Mkdir { dfid: DIRECTORY, name, mode: 0o755, gid: self.gid }).map(drop)
    }

    /// Asks for a file's attributes, and discards them.
    pub fn getattr(&mut self, fid: Fid) -> Result<()> {
        self.call(&Request::Getattr { fid, mask: GetAttrMask::BASIC }).map(drop)
    }

    /// How many more bytes the working directory can take, if the server says.
    pub fn free_bytes(&mut self) -> Option<u64> {
        match self.call(&Request::Statfs { fid: DIRECTORY }) {
            Ok(Reply::Statfs { statfs }) if statfs.blocks > 0 => {
                Some(statfs.bavail.saturating_mul(statfs.bsize.into()))
            }
            _ => None,
        }
    }

    /// Reads exactly `len` bytes, and discards them. A short read is an error.
    pub fn read(&mut self, fid: Fid, offset: u64, len: u64) -> Result<()> {
        for at in (0..len).step_by(self.io_bytes) {
            let count = (len - at).min(self.io_bytes as u64) as u32;
            match self.call(&Request::Read { fid, offset: offset + at, count })? {
                Reply::Read { data } if data.0.len() == count as usize => {}
                _ => return Err(Error::Unexpected),
            }
        }
        Ok(())
    }

    /// Writes all of `data`, one request at a time. A short write is an error.
    pub fn write(&mut self, fid: Fid, offset: u64, data: &[u8]) -> Result<()> {
        for (offset, part) in (offset..).step_by(self.io_bytes).zip(data.chunks(self.io_bytes)) {
            // To avoid copying the data, encode an empty write, patch its two lengths, and send
            // that header and the data in one vectored write.
            self.send(Tag(0), &Request::Write { fid, offset, data: Data(&[]) });
            let (head, count) = (self.output.len(), part.len() as u32);
            self.output[..4].copy_from_slice(&(head as u32 + count).to_le_bytes());
            self.output[head - 4..].copy_from_slice(&count.to_le_bytes());
            let mut slices = &mut [IoSlice::new(&self.output), IoSlice::new(part)][..];
            while !slices.is_empty() {
                let sent = self.socket.write_vectored(slices).or(Err(Error::Disconnected))?;
                IoSlice::advance_slices(&mut slices, sent);
            }
            self.output.clear();
            if self.receive()?.1 != (Reply::Write { count }) {
                return Err(Error::Unexpected);
            }
        }
        Ok(())
    }

    /// Calls `visit` with each name in a directory, except `.` and `..`, and with whether that
    /// entry is a directory.
    pub fn list(&mut self, path: &[u8], mut visit: impl FnMut(&[u8], bool)) -> Result<()> {
        let (fid, count, mut offset) =
            (self.open(path, open_flag::DIRECTORY)?, self.io_bytes as u32, 0);
        loop {
            let Reply::Readdir { data: Data(mut bytes) } =
                self.call(&Request::Readdir { fid, offset, count })?
            else {
                return Err(Error::Unexpected);
            };
            if bytes.is_empty() {
                return self.clunk(fid);
            }
            while !bytes.is_empty() {
                let entry = DirEntry::take(&mut bytes)?;
                offset = entry.offset;
                if !matches!(entry.name, b"." | b"..") {
                    visit(entry.name, entry.kind == 4);
                }
            }
        }
    }

    /// Waits until a file's changes are durable.
    pub fn fsync(&mut self, fid: Fid) -> Result<()> {
        self.call(&Request::Fsync { fid, datasync: Some(0) }).map(drop)
    }

    /// Closes a fid.
    pub fn clunk(&mut self, fid: Fid) -> Result<()> {
        self.call(&Request::Clunk { fid }).map(drop)
    }

    /// Removes a file or an empty directory.
    pub fn remove(&mut self, path: &[u8]) -> Result<()> {
        let fid = self.find(path)?;
        self.call(&Request::Remove { fid }).map(drop)
    }

    /// Removes a directory and all below it.
    pub fn remove_tree(&mut self, path: &[u8]) -> Result<()> {
        let mut entries = Vec::new();
        self.list(path, |name, is_directory| {
            entries.push(([path, b"/", name].concat(), is_directory))
        })?;
        for (path, is_directory) in entries {
            if is_directory { self.remove_tree(&path) } else { self.remove(&path) }?;
        }
        self.remove(path)
    }

    /// Creates a file, writes it, and closes it. With `sync`, it is made durable before it is
    /// closed.
    pub fn put(&mut self, path: &[u8], data: &[u8], sync: bool) -> Result<()> {
        let fid = self.create(path)?;
        self.write(fid, 0, data)?;
        if sync {
            self.fsync(fid)?;
        }
        self.clunk(fid)
    }

    /// Opens a file, reads `len` bytes and closes it.
    pub fn get(&mut self, path: &[u8], len: u64) -> Result<()> {
        let fid = self.open(path, open_flag::READ)?;
        self.read(fid, 0, len)?;
        self.clunk(fid)
    }
}
