//! A blocking client that adds as little as it can to the cost of the socket.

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
};

/// The fid of the directory that a link works in.
pub const DIRECTORY: Fid = Fid(0);
const SCRATCH: Fid = Fid(1);
const READ_BYTES: usize = 512 << 10;

/// A directory on a server.
#[derive(Clone)]
pub struct Target {
    pub address: Address,
    pub aname: Vec<u8>,
    pub path: Vec<u8>,
}

pub struct Link {
    socket: File,
    output: Vec<u8>,
    input: Vec<u8>,
    /// The part of `input` that has arrived and has not been decoded.
    start: usize,
    end: usize,
    last_fid: Fid,
    /// The most data in one read or write.
    pub io_bytes: usize,
    gid: u32,
}

impl Link {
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

    /// Changes the directory.
    pub fn enter(&mut self, path: &[u8]) -> Result<()> {
        self.walk(path, SCRATCH)?;
        self.clunk(DIRECTORY)?;
        self.call(&Request::Walk { fid: SCRATCH, newfid: DIRECTORY, names: Vec::new() })?;
        self.clunk(SCRATCH)
    }

    fn send(&mut self, tag: Tag, request: &Request<'_>) {
        request.encode(tag, &mut self.output);
    }

    /// The next reply. What has been sent goes out only when there is none to hand.
    fn receive(&mut self) -> Result<(Tag, Reply<'_>)> {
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

    pub fn call(&mut self, request: &Request<'_>) -> Result<Reply<'_>> {
        self.send(Tag(0), request);
        Ok(self.receive()?.1)
    }

    /// Makes `count` requests, with `window` of them in flight. `encode` is given each one's number.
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

    pub fn walk(&mut self, path: &[u8], newfid: Fid) -> Result<()> {
        let names: Vec<_> =
            path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()).collect();
        let count = names.len();
        match self.call(&Request::Walk { fid: DIRECTORY, newfid, names })? {
            Reply::Walk { qids } if qids.len() == count => Ok(()),
            _ => Err(Error::Refused(Errno::NOENT)),
        }
    }

    /// A new fid for a path.
    pub fn find(&mut self, path: &[u8]) -> Result<Fid> {
        self.last_fid = Fid(self.last_fid.0 % (1 << 30) + 1);
        self.walk(path, self.last_fid).map(|()| self.last_fid)
    }

    pub fn open(&mut self, path: &[u8], flags: u32) -> Result<Fid> {
        let fid = self.find(path)?;
        self.call(&Request::Lopen { fid, flags }).map(|_| fid)
    }

    pub fn create(&mut self, path: &[u8]) -> Result<Fid> {
        let (directory, name) =
            path.split_at(path.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1));
        let (fid, flags) = (self.find(directory)?, open_flag::READ_WRITE | open_flag::EXCL);
        self.call(&Request::Lcreate { fid, name, flags, mode: 0o644, gid: self.gid }).map(|_| fid)
    }

    pub fn mkdir(&mut self, name: &[u8]) -> Result<()> {
        self.call(&Request::Mkdir { dfid: DIRECTORY, name, mode: 0o755, gid: self.gid }).map(drop)
    }

    pub fn getattr(&mut self, fid: Fid) -> Result<()> {
        self.call(&Request::Getattr { fid, mask: GetAttrMask::BASIC }).map(drop)
    }

    /// Reads exactly `len` bytes.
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

    pub fn write(&mut self, fid: Fid, offset: u64, data: &[u8]) -> Result<()> {
        for (offset, part) in (offset..).step_by(self.io_bytes).zip(data.chunks(self.io_bytes)) {
            // The data goes out from where it lies, after a header that is patched to include it.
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

    /// Shows `visit` each name in a directory but `.` and `..`, and whether it is a directory.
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

    pub fn fsync(&mut self, fid: Fid) -> Result<()> {
        self.call(&Request::Fsync { fid, datasync: Some(0) }).map(drop)
    }

    pub fn clunk(&mut self, fid: Fid) -> Result<()> {
        self.call(&Request::Clunk { fid }).map(drop)
    }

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

    /// Creates a file, writes it and closes it.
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
