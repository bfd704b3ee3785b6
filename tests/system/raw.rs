//! A client that sends exactly the messages that a test gives it.

use crate::harness::Server;
use granta_wire::{
    Data, Dialect, Errno, Fid, GetAttrMask, Lock, Stat, Tag,
    message::{Reply, Request},
    open_flag, strerror,
};
use std::{
    io::{Read, Write},
    os::unix::net::UnixStream,
    time::Duration,
};

pub(crate) const ROOT: Fid = Fid(0);

/// A reply, or the words for its error.
pub(crate) type Answer = Result<Reply<'static>, String>;

pub(crate) fn refusal(errno: Errno) -> Answer {
    failure(errno)
}

pub(crate) fn failure<T>(errno: Errno) -> Result<T, String> {
    Err(strerror(errno))
}

pub(crate) struct Raw {
    /// It may be a TCP socket in disguise.
    pub stream: UnixStream,
    pub dialect: Dialect,
    last_fid: u32,
}

impl Raw {
    pub(crate) fn connect(server: &Server) -> Self {
        Self::over(UnixStream::connect(server.path("socket")).unwrap())
    }

    pub(crate) fn over(stream: UnixStream) -> Self {
        stream.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        Self { stream, dialect: Dialect::Linux, last_fid: 0 }
    }

    pub(crate) fn attached(
        server: &Server,
        version: &[u8],
        msize: u32,
        uname: &str,
        n_uname: Option<u32>,
    ) -> Self {
        let mut raw = Self::connect(server);
        raw.ok(Request::Version { msize, version });
        raw.ok(Request::Attach {
            fid: ROOT,
            afid: Fid::NONE,
            uname: uname.as_bytes(),
            aname: b"",
            n_uname,
        });
        raw
    }

    pub(crate) fn linux(server: &Server, uid: u32) -> Self {
        Self::attached(server, b"9P2000.L", 65536, "", Some(uid))
    }

    pub(crate) fn plain(server: &Server, user: &str) -> Self {
        Self::attached(server, b"9P2000", 8192, user, None)
    }

    pub(crate) fn send(&mut self, requests: &[(u16, Request<'_>)]) {
        let mut bytes = Vec::new();
        requests.iter().for_each(|(tag, request)| request.encode(Tag(*tag), &mut bytes));
        self.stream.write_all(&bytes).unwrap();
    }

    pub(crate) fn receive(&mut self) -> (u16, Answer) {
        let mut frame = vec![0; 4];
        self.stream.read_exact(&mut frame).unwrap();
        frame.resize(u32::from_le_bytes(frame[..].try_into().unwrap()) as usize, 0);
        self.stream.read_exact(&mut frame[4..]).unwrap();
        let (tag, reply) = Reply::decode(frame.leak()).unwrap();
        let answer = match reply {
            Reply::Lerror { ecode } => refusal(Errno::from_raw_os_error(ecode as i32)),
            Reply::Error { ename } => Err(String::from_utf8(ename.into()).unwrap()),
            reply => Ok(reply),
        };
        (tag.0, answer)
    }

    pub(crate) fn is_closed(&mut self) -> bool {
        self.stream
            .read_to_end(&mut Vec::new())
            .map_or_else(|error| error.kind() == std::io::ErrorKind::ConnectionReset, |_| true)
    }

    #[track_caller]
    pub(crate) fn call(&mut self, request: Request<'_>) -> Answer {
        self.send(&[(1, request)]);
        let (tag, answer) = self.receive();
        assert_eq!(tag, 1, "{answer:?}");
        answer
    }

    #[track_caller]
    pub(crate) fn ok(&mut self, request: Request<'_>) -> Reply<'static> {
        self.call(request).unwrap()
    }

    pub(crate) fn new_fid(&mut self) -> Fid {
        self.last_fid += 1;
        Fid(self.last_fid)
    }

    pub(crate) fn try_walk(&mut self, path: &str) -> Result<Fid, String> {
        let names: Vec<_> = path.split_terminator('/').map(str::as_bytes).collect();
        let (newfid, count) = (self.new_fid(), names.len());
        match self.call(Request::Walk { fid: ROOT, newfid, names })? {
            Reply::Walk { qids } if qids.len() == count => Ok(newfid),
            _ => Err("short walk".into()),
        }
    }

    #[track_caller]
    pub(crate) fn walk(&mut self, path: &str) -> Fid {
        self.try_walk(path).unwrap()
    }

    pub(crate) fn open(&mut self, path: &str, flags: u32) -> Result<Fid, String> {
        let fid = self.try_walk(path)?;
        self.call(Request::Lopen { fid, flags }).map(|_| fid)
    }

    pub(crate) fn create(&mut self, path: &str, mode: u32) -> Result<Fid, String> {
        let (directory, name) = path.rsplit_once('/').unwrap_or(("", path));
        let (fid, flags) = (self.try_walk(directory)?, open_flag::READ_WRITE | open_flag::EXCL);
        self.call(Request::Lcreate { fid, name: name.as_bytes(), flags, mode, gid: !0 })
            .map(|_| fid)
    }

    #[track_caller]
    pub(crate) fn mkdir(&mut self, name: &str, mode: u32) {
        self.ok(Request::Mkdir { dfid: ROOT, name: name.as_bytes(), mode, gid: !0 });
    }

    pub(crate) fn write(&mut self, fid: Fid, offset: u64, data: &[u8]) -> Answer {
        self.call(Request::Write { fid, offset, data: Data(data) })
    }

    #[track_caller]
    pub(crate) fn read(&mut self, fid: Fid, offset: u64, count: u32) -> &'static [u8] {
        let Reply::Read { data } = self.ok(Request::Read { fid, offset, count }) else { panic!() };
        data.0
    }

    #[track_caller]
    pub(crate) fn stat(&mut self, fid: Fid) -> Stat {
        let Reply::Getattr { stat, .. } = self.ok(Request::Getattr { fid, mask: GetAttrMask::ALL })
        else {
            panic!()
        };
        stat
    }

    /// Makes or replaces a small file.
    pub(crate) fn save(&mut self, path: &str, text: &str) -> Result<(), String> {
        let fid = self
            .open(path, open_flag::WRITE | open_flag::TRUNC)
            .or_else(|_| self.create(path, 0o644))?;
        self.write(fid, 0, text.as_bytes())?;
        self.call(Request::Clunk { fid }).map(drop)
    }

    /// The contents of a small file.
    pub(crate) fn load(&mut self, path: &str) -> Result<String, String> {
        let fid = self.open(path, open_flag::READ)?;
        let Reply::Read { data } = self.call(Request::Read { fid, offset: 0, count: 60_000 })?
        else {
            panic!()
        };
        self.ok(Request::Clunk { fid });
        Ok(String::from_utf8_lossy(data.0).into())
    }

    pub(crate) fn set_xattr(&mut self, path: &str, name: &str, value: &[u8], flags: u32) -> Answer {
        let fid = self.try_walk(path)?;
        self.call(Request::Xattrcreate {
            fid,
            name: name.as_bytes(),
            size: value.len() as u64,
            flags,
        })?;
        for (offset, part) in (0..).step_by(4000).zip(value.chunks(4000)) {
            self.write(fid, offset, part)?;
        }
        self.call(Request::Clunk { fid })
    }

    pub(crate) fn get_xattr(&mut self, path: &str, name: &str) -> Result<Vec<u8>, String> {
        let (fid, newfid) = (self.try_walk(path)?, self.new_fid());
        let Reply::Xattrwalk { size } =
            self.call(Request::Xattrwalk { fid, newfid, name: name.as_bytes() })?
        else {
            panic!()
        };
        Ok((0..size)
            .step_by(4000)
            .flat_map(|offset| self.read(newfid, offset, 4000).to_vec())
            .collect())
    }
}

pub(crate) fn lock(fid: Fid, kind: u8, flags: u32, start: u64, length: u64) -> Request<'static> {
    Request::Lock { fid, kind, flags, lock: Lock { start, length, proc_id: 7, client_id: b"host" } }
}
