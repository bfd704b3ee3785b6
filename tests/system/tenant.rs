//! Making capabilities, and using them over TCP.

use crate::{harness::*, raw::*};
use granta_wire::{Dialect, Fid, message::Request, open_flag, plain_mode};
use serde_json::Value;
use std::{net::TcpStream, os::fd::OwnedFd, process::Command};

/// A capability with one character changed.
pub(crate) fn altered(capability: &str, at: usize) -> String {
    let other = if &capability[at..=at] == "A" { "B" } else { "A" };
    [&capability[..at], other, &capability[at + 1..]].concat()
}

impl Server {
    pub(crate) fn listening() -> Self {
        Self::with(&["image", "--size", "256M", "--listen", "127.0.0.1:0"])
    }

    #[track_caller]
    pub(crate) fn grant(&self, path: &str, rights: &str, options: &[&str]) -> String {
        self.granta(&[&["grant", path, "--rights", rights], options].concat()).trim().into()
    }

    /// A command that connects over TLS.
    pub(crate) fn holding(&mut self, capability: &str, program: &str, args: &[&str]) -> Command {
        let (address, file) =
            (self.process().logged("address="), format!("cap{}", fastrand::u64(..)));
        std::fs::write(self.path(&file), format!("\u{feff}{capability}\r\n")).unwrap();
        self.command(program, &[&["--server", &address, "--cap-file", &file], args].concat())
    }

    #[track_caller]
    pub(crate) fn granta_with(&mut self, capability: &str, args: &[&str]) -> String {
        succeed(&mut self.holding(capability, GRANTA, args)).trim().into()
    }

    #[track_caller]
    pub(crate) fn refused_with(&mut self, capability: &str, args: &[&str], cause: &str) {
        fail(&mut self.holding(capability, GRANTA, args), 1, cause);
    }
}

impl Raw {
    /// A connection over TCP that has not attached.
    pub(crate) fn remote(server: &mut Server, dialect: Dialect) -> Self {
        let stream = TcpStream::connect(server.process().logged("address=")).unwrap();
        let mut raw = Self::over(OwnedFd::from(stream).into());
        raw.dialect = dialect;
        raw.ok(Request::Version { msize: 65536, version: dialect.name() });
        raw
    }

    pub(crate) fn tenant(server: &mut Server, capability: &str) -> Self {
        let mut raw = Self::remote(server, Dialect::Linux);
        raw.attach(ROOT, capability, 0).unwrap();
        raw
    }

    pub(crate) fn attach(&mut self, fid: Fid, aname: &str, uid: u32) -> Answer {
        let (uname, n_uname) = (uid.to_string(), (self.dialect == Dialect::Linux).then_some(uid));
        self.call(Request::Attach {
            fid,
            afid: Fid::NONE,
            uname: uname.as_bytes(),
            aname: aname.as_bytes(),
            n_uname,
        })
    }

    /// Opens the `ctl` of a directory.
    pub(crate) fn control(&mut self, directory: &str) -> Result<Fid, String> {
        let fid = self.try_walk(format!("{directory}/.granta/ctl").trim_start_matches('/'))?;
        let open = match self.dialect {
            Dialect::Linux => Request::Lopen { fid, flags: open_flag::READ_WRITE },
            Dialect::Plain => Request::Open { fid, mode: plain_mode::RDWR },
        };
        self.call(open).map(|_| fid)
    }

    pub(crate) fn command(&mut self, directory: &str, command: &str) -> Result<Value, String> {
        let fid = self.control(directory)?;
        let outcome = self
            .write(fid, 0, command.as_bytes())
            .map(|_| serde_json::from_slice(self.read(fid, 0, 8000)).unwrap());
        self.ok(Request::Clunk { fid });
        outcome
    }
}
