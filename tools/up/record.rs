//! The file in which `granta up` notes what it has started, for `granta down`.
//!
//! It lies beside the socket. `up` removes it once everything has stopped cleanly, so one that
//! outlives `up` either says what went wrong or lists what may still be running.

use anyhow::Context;
use rustix::process::{Pid, Signal, kill_process};
use serde::{Deserialize, Serialize};
use std::{
    ffi::OsString,
    fs, io,
    path::{Path, PathBuf},
};

#[derive(Default, Serialize, Deserialize)]
pub struct Record {
    /// Where the store is mounted, with no symlinks.
    pub dir: Option<OsString>,
    pub up: Option<Process>,
    /// In the order in which to stop them.
    pub children: Vec<Process>,
    pub failure: Option<String>,
}

/// A process number may be used again, but not with the same time of starting.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Process {
    pid: u32,
    started_ticks: u64,
}

impl Process {
    /// `None` if it has ended.
    pub fn find(pid: u32) -> Option<Self> {
        let stat = fs::read(format!("/proc/{pid}/stat")).ok()?;
        // The fields follow the program's name, which is in brackets: the state first, and the start twentieth.
        let rest = str::from_utf8(stat.rsplit(|&byte| byte == b')').next()?).ok()?;
        let fields = Vec::from_iter(rest.split_whitespace());
        let started_ticks = fields.get(19)?.parse().ok()?;
        (fields[0] != "Z").then_some(Self { pid, started_ticks })
    }

    pub fn is_running(self) -> bool {
        Self::find(self.pid) == Some(self)
    }

    pub fn signal(self, signal: Signal) -> anyhow::Result<()> {
        match Pid::from_raw(self.pid.cast_signed()).filter(|_| self.is_running()) {
            Some(pid) => match kill_process(pid, signal) {
                Err(rustix::io::Errno::SRCH) => Ok(()),
                sent => sent.with_context(|| format!("cannot stop process {}", self.pid)),
            },
            None => Ok(()),
        }
    }
}

fn path(socket: &Path) -> PathBuf {
    socket.with_added_extension("up")
}

impl Record {
    pub fn read(socket: &Path) -> anyhow::Result<Option<Self>> {
        let read = match fs::read(path(socket)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            text => text.and_then(|text| Ok(serde_json::from_slice(&text)?)),
        };
        read.with_context(|| path(socket).display().to_string())
    }

    pub fn write(&self, socket: &Path) -> anyhow::Result<()> {
        let written = || {
            let mut draft = tempfile::NamedTempFile::new_in(socket.with_file_name(""))?;
            serde_json::to_writer(&mut draft, self)?;
            anyhow::Ok(draft.persist(path(socket)).map(drop)?)
        };
        written().with_context(|| format!("cannot write {}", path(socket).display()))
    }

    pub fn remove(socket: &Path) {
        let _ = fs::remove_file(path(socket));
    }
}
