//! The processes that outlive the command, and may still be writing in its transaction.
//!
//! A shell does not wait for `>(xz >out.xz)`, so its end does not mean that the work is done.

use crate::print;
use anyhow::ensure;
use rustix::fs::{AtFlags, CWD, OFlags, StatxFlags, statx};
use std::{
    fs,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

/// How long one that has no file open is given to open one, or to end.
const GRACE: Duration = Duration::from_secs(1);
const WRITING_TIME_MAX: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(20);

/// Where the command sees the transaction.
pub struct Scope {
    directory: PathBuf,
    /// A descriptor from before the transaction can have the same path, on another mount.
    mount: Option<u64>,
    has_own_namespace: bool,
}

/// A process, by its folder in `/proc`.
struct Straggler(PathBuf);

impl Straggler {
    fn link(&self, name: &str) -> Option<PathBuf> {
        fs::read_link(self.0.join(name)).ok()
    }

    fn describe(&self) -> String {
        let name = fs::read_to_string(self.0.join("comm")).unwrap_or_default();
        format!("{} (process {})", name.trim(), self.0.file_name().unwrap_or_default().display())
    }

    /// A file of the transaction that it has open for writing.
    fn writes(&self, scope: &Scope) -> Option<PathBuf> {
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

impl Scope {
    pub fn new(directory: &Path, has_own_namespace: bool) -> Self {
        let found = statx(CWD, directory, AtFlags::empty(), StatxFlags::MNT_ID).ok();
        let found = found.filter(|found| found.stx_mask & StatxFlags::MNT_ID.bits() != 0);
        let mount = found.map(|found| found.stx_mnt_id);
        Self { directory: directory.into(), mount, has_own_namespace }
    }

    fn stragglers(&self) -> Vec<Straggler> {
        let namespace = Straggler("/proc/self".into()).link("ns/mnt");
        let own = fs::canonicalize("/proc/self").unwrap_or_default();
        let is_number = |name: &str| name.parse::<u32>().is_ok();
        let is_inside = |process: &Straggler| match self.has_own_namespace {
            true => namespace.is_some() && process.link("ns/mnt") == namespace,
            false => process.link("cwd").is_some_and(|cwd| cwd.starts_with(&self.directory)),
        };
        let all = fs::read_dir("/proc").into_iter().flatten().flatten();
        all.filter(|entry| entry.file_name().to_str().is_some_and(is_number) && entry.path() != own)
            .map(|entry| Straggler(entry.path()))
            .filter(is_inside)
            .collect()
    }

    /// Waits until no process has a file of the transaction open for writing.
    pub async fn await_writers(&self) -> anyhow::Result<()> {
        let (started, mut has_told) = (Instant::now(), false);
        let mut quiet_since = started;
        loop {
            let all = self.stragglers();
            let Some(first) = all.first() else { return Ok(()) };
            if let Some((writer, file)) = all.iter().find_map(|one| Some((one, one.writes(self)?)))
            {
                let words =
                    format!("{} has {} open for writing", writer.describe(), file.display());
                ensure!(started.elapsed() < WRITING_TIME_MAX, "{words}; nothing was committed");
                if started.elapsed() >= GRACE && !std::mem::replace(&mut has_told, true) {
                    print::warn(format_args!("{words}; waiting for up to a minute"));
                }
                quiet_since = Instant::now();
            } else if quiet_since.elapsed() >= GRACE {
                print::warn(format_args!(
                    "{} is still running, and can change nothing in the transaction from now on",
                    first.describe()
                ));
                return Ok(());
            }
            tokio::time::sleep(POLL).await;
        }
    }
}
