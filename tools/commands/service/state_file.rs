//! The file in which `granta up` records what it has started, so that `granta down` can stop it.
//!
//! It is `SOCKET.up`, beside the server's socket. `up` removes it after a clean stop. So if it
//! exists when `up` is not running, it either says what went wrong or lists processes that may
//! still be running.
//!
//! Invariants:
//! - The file is replaced by a rename, so a reader never sees half of it.

use anyhow::Context;
use rustix::process::{Pid, Signal, kill_process};
use serde::{Deserialize, Serialize};
use std::{
    ffi::OsString,
    fs, io,
    path::{Path, PathBuf},
};

/// The file's contents, which are stored as JSON.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct StateFile {
    /// Where the store is mounted, with no symlinks.
    pub dir: Option<OsString>,
    /// The `granta up` process itself.
    pub up: Option<Process>,
    /// The processes that `up` started, in the order in which to stop them: the mount if `dir` is
    /// set, then gcd, then fsd.
    pub children: Vec<Process>,
    /// The error with which `up` exited, if it failed.
    pub failure: Option<String>,
}

/// Identifies a process. The kernel reuses process ids, so the start time is kept too, to make sure
/// that we never signal an unrelated process.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Process {
    pid: u32,
    started_ticks: u64,
}

impl Process {
    /// The running process with this id, or `None` if it has exited.
    pub(crate) fn find(pid: u32) -> Option<Self> {
        let stat = fs::read(format!("/proc/{pid}/stat")).ok()?;
        // The program's name is in parentheses and may contain spaces, so split after it. The state
        // is then field 0 (`Z` for a zombie), and the start time is field 19.
        let rest = str::from_utf8(stat.rsplit(|&byte| byte == b')').next()?).ok()?;
        let fields = Vec::from_iter(rest.split_whitespace());
        let started_ticks = fields.get(19)?.parse().ok()?;
        (fields[0] != "Z").then_some(Self { pid, started_ticks })
    }

    pub(crate) fn is_running(self) -> bool {
        Self::find(self.pid) == Some(self)
    }

    /// Sends a signal. It is not an error if the process has already exited.
    pub(crate) fn signal(self, signal: Signal) -> anyhow::Result<()> {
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

impl StateFile {
    pub(crate) fn read(socket: &Path) -> anyhow::Result<Option<Self>> {
        let read = match fs::read(path(socket)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            text => text.and_then(|text| Ok(serde_json::from_slice(&text)?)),
        };
        read.with_context(|| path(socket).display().to_string())
    }

    pub(crate) fn write(&self, socket: &Path) -> anyhow::Result<()> {
        let written = || {
            let mut temporary = tempfile::NamedTempFile::new_in(socket.with_file_name(""))?;
            serde_json::to_writer(&mut temporary, self)?;
            anyhow::Ok(temporary.persist(path(socket)).map(drop)?)
        };
        written().with_context(|| format!("cannot write {}", path(socket).display()))
    }

    pub(crate) fn remove(socket: &Path) {
        let _ = fs::remove_file(path(socket));
    }
}
