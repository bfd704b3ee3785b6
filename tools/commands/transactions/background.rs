//! Waits for the background processes that the program of `granta run` leaves behind.
//!
//! They may still be writing in the transaction. For example, a shell exits without waiting for
//! `>(xz >out.xz)`, and a commit at that moment would save half a file.

use crate::base::output;
use anyhow::ensure;
use rustix::fs::{AtFlags, CWD, OFlags, StatxFlags, statx};
use std::{
    fs,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

/// How long we wait for a background process that is writing nothing, in case it is about to open a
/// file.
const GRACE_PERIOD: Duration = Duration::from_secs(1);
/// If a process still has a file open for writing after this long, the transaction fails.
const WRITING_TIME_MAX: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(20);

/// What tells the processes and files in the transaction from all others.
pub(crate) struct TransactionScope {
    /// The local path at which the program sees the transaction.
    directory: PathBuf,
    /// The id of the mount at `directory`. The path alone is not enough: a file that was opened
    /// before the bind mount, such as a redirected standard output, has a path below `directory`
    /// but is outside the transaction.
    mount: Option<u64>,
    has_own_namespace: bool,
}

/// A process, identified by its directory in `/proc`.
struct Process(PathBuf);

impl Process {
    fn link(&self, name: &str) -> Option<PathBuf> {
        fs::read_link(self.0.join(name)).ok()
    }

    fn describe(&self) -> String {
        let name = fs::read_to_string(self.0.join("comm")).unwrap_or_default();
        format!("{} (process {})", name.trim(), self.0.file_name().unwrap_or_default().display())
    }

    /// A file in the transaction that this process has open for writing, if there is one.
    fn file_being_written(&self, scope: &TransactionScope) -> Option<PathBuf> {
        fs::read_dir(self.0.join("fd")).ok()?.flatten().find_map(|descriptor| {
            let file = fs::read_link(descriptor.path()).ok()?;
            let info = self.0.join("fdinfo").join(descriptor.file_name());
            let info = fs::read_to_string(info).ok()?;
            let field = |name: &str| info.lines().find_map(|line| line.strip_prefix(name));
            let flags = u32::from_str_radix(field("flags:")?.trim(), 8).ok()?;
            let mount: u64 = field("mnt_id:")?.trim().parse().ok()?;
            let is_inside =
                file.starts_with(&scope.directory) && scope.mount.is_none_or(|own| own == mount);
            (is_inside && flags & (OFlags::WRONLY | OFlags::RDWR).bits() != 0).then_some(file)
        })
    }
}

impl TransactionScope {
    pub(crate) fn new(directory: &Path, has_own_namespace: bool) -> Self {
        let found = statx(CWD, directory, AtFlags::empty(), StatxFlags::MNT_ID).ok();
        let found = found.filter(|found| found.stx_mask & StatxFlags::MNT_ID.bits() != 0);
        let mount = found.map(|found| found.stx_mnt_id);
        Self { directory: directory.into(), mount, has_own_namespace }
    }

    /// The other processes in our private mount namespace. Without one, those whose working
    /// directory is in the transaction.
    fn processes(&self) -> Vec<Process> {
        let namespace = Process("/proc/self".into()).link("ns/mnt");
        let own = fs::canonicalize("/proc/self").unwrap_or_default();
        let is_number = |name: &str| name.parse::<u32>().is_ok();
        let is_inside = |process: &Process| match self.has_own_namespace {
            true => namespace.is_some() && process.link("ns/mnt") == namespace,
            false => process.link("cwd").is_some_and(|cwd| cwd.starts_with(&self.directory)),
        };
        let all = fs::read_dir("/proc").into_iter().flatten().flatten();
        all.filter(|entry| entry.file_name().to_str().is_some_and(is_number) && entry.path() != own)
            .map(|entry| Process(entry.path()))
            .filter(is_inside)
            .collect()
    }

    /// Waits until no process has a file of the transaction open for writing.
    pub(crate) async fn wait_for_writers(&self) -> anyhow::Result<()> {
        let (started, mut has_warned) = (Instant::now(), false);
        let mut quiet_since = started;
        loop {
            let all = self.processes();
            let Some(first) = all.first() else { return Ok(()) };
            if let Some((writer, file)) =
                all.iter().find_map(|one| Some((one, one.file_being_written(self)?)))
            {
                let message =
                    format!("{} has {} open for writing", writer.describe(), file.display());
                ensure!(started.elapsed() < WRITING_TIME_MAX, "{message}; nothing was committed");
                if started.elapsed() >= GRACE_PERIOD && !std::mem::replace(&mut has_warned, true) {
                    output::warn(format_args!("{message}; waiting for up to a minute"));
                }
                quiet_since = Instant::now();
            } else if quiet_since.elapsed() >= GRACE_PERIOD {
                output::warn(format_args!(
                    "{} is still running, but the transaction is being committed; its later \
                     changes there will fail",
                    first.describe()
                ));
                return Ok(());
            }
            tokio::time::sleep(POLL).await;
        }
    }
}
