//! Starts the servers to be measured, and observes them through their logs, metrics and `/proc`.
//!
//! Invariant: a server is killed when its `Process` is dropped, so none outlives its measurement.

use anyhow::{Context, Result, bail, ensure};
use granta_bench::{Link, Target};
use granta_client::Address;
use rustix::{
    process::Pid,
    thread::{CpuSet, sched_getaffinity, sched_setaffinity},
};
use std::{
    fs::{self, File},
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    path::Path,
    process::{Child, Command, Stdio},
    thread,
    time::{Duration, Instant},
};
use tempfile::NamedTempFile;

/// A child process that is killed when this is dropped.
pub(crate) struct Process {
    child: Child,
    log: NamedTempFile,
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Polls `found` until it returns a value, for up to ten minutes. `what` names it in the error.
pub(crate) fn wait_for<T>(what: &str, mut found: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let started = Instant::now();
    while started.elapsed() < Duration::from_secs(600) {
        if let Some(value) = found()? {
            return Ok(value);
        }
        thread::sleep(started.elapsed().min(Duration::from_secs(2)) / 50);
    }
    bail!("timed out waiting for {what}")
}

impl Process {
    pub(crate) fn spawn(command: &mut Command) -> Result<Self> {
        let log = NamedTempFile::new()?;
        let child = command.stdin(Stdio::null()).stderr(log.reopen()?).spawn();
        Ok(Self { child: child.with_context(|| format!("cannot start {command:?}"))?, log })
    }

    /// The word after `key` in the log, if that has been logged yet. It fails if the process has
    /// ended.
    pub(crate) fn field(&mut self, key: &str) -> Result<Option<String>> {
        let log = fs::read_to_string(self.log.path())?;
        ensure!(self.child.try_wait()?.is_none(), "a server ended:\n{log}");
        Ok(log
            .split_once(key)
            .and_then(|(_, rest)| Some(rest.split_once([' ', '\n'])?.0.to_owned())))
    }

    /// Like `field`, but waits until the key is logged.
    pub(crate) fn wait_for_field(&mut self, key: &str) -> Result<String> {
        wait_for(key, || self.field(key))
    }

    /// The number after `label` in one of the process's files in `/proc`.
    pub(crate) fn proc_value(&self, file: &str, label: &str) -> Result<f64> {
        let text = fs::read_to_string(format!("/proc/{}/{file}", self.child.id()))?;
        let value = text.split_once(label).and_then(|(_, rest)| rest.split_whitespace().next());
        Ok(value.with_context(|| format!("/proc has no {label}"))?.parse()?)
    }

    pub(crate) fn peak_memory_bytes(&self) -> Result<f64> {
        Ok(self.proc_value("status", "VmHWM:")? * 1024.0)
    }

    /// Runs `work` with this process and the caller on one CPU.
    pub(crate) fn on_one_cpu<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let outcome = on_one_cpu(|| self.share_affinity().and_then(|()| work()));
        self.share_affinity().and(outcome)
    }

    /// Lets each thread of this process run on just the CPUs that the calling thread may use.
    fn share_affinity(&self) -> Result<()> {
        for task in fs::read_dir(format!("/proc/{}/task", self.child.id()))? {
            let thread = Pid::from_raw(task?.file_name().to_string_lossy().parse()?);
            // The thread may have ended.
            let _ = sched_setaffinity(thread, &sched_getaffinity(None)?);
        }
        Ok(())
    }

    /// The processor time of the process's threads, leaving out those that have exited.
    pub(crate) fn cpu_time(&self) -> Result<Duration> {
        let mut nanos = 0;
        for task in fs::read_dir(format!("/proc/{}/task", self.child.id()))? {
            let text = fs::read_to_string(task?.path().join("schedstat"))?;
            nanos += text.split(' ').next().unwrap_or_default().parse::<u64>()?;
        }
        Ok(Duration::from_nanos(nanos))
    }
}

/// A running 9P server, and how to reach it.
pub(crate) struct Server {
    pub(crate) process: Process,
    pub(crate) target: Target,
}

impl Server {
    fn at(process: Process, address: String, aname: &[u8]) -> Self {
        Self {
            process,
            target: Target {
                address: Address::Tcp(address),
                aname: aname.into(),
                path: Vec::new(),
            },
        }
    }

    /// Starts fsd on the file `image` in `folder`, which it creates if need be, with extra flags.
    pub(crate) fn fsd(folder: &Path, args: &[&str]) -> Result<Self> {
        Self::fsd_from(env!("CARGO_BIN_EXE_fsd").as_ref(), folder, args)
    }

    /// Like `fsd`, with the program that `BASELINE` names if that is set.
    pub(crate) fn baseline_or_fsd(folder: &Path, args: &[&str]) -> Result<Self> {
        match std::env::var_os("BASELINE") {
            Some(program) => Self::fsd_from(program.as_ref(), folder, args),
            None => Self::fsd(folder, args),
        }
    }

    /// Like `fsd`, with another build of the program.
    pub(crate) fn fsd_from(program: &Path, folder: &Path, args: &[&str]) -> Result<Self> {
        let mut command = Command::new(program);
        command.current_dir(folder).env_remove("GRANTA_LOG").env("GRANTA_CONFIG", "/dev/null");
        command
            .args(["image", "--socket", "socket", "--listen", "127.0.0.1:0", "--no-auth"])
            .args(args);
        let mut process = Process::spawn(&mut command)?;
        let address = process.wait_for_field("address=")?;
        Ok(Self::at(process, address, b""))
    }

    /// Starts diod, serving the files in `folder`.
    pub(crate) fn diod(folder: &Path) -> Result<Self> {
        let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?.to_string();
        let mut command = Command::new(std::env::var_os("DIOD").unwrap_or("diod".into()));
        let help =
            command.arg("--help").output().context("cannot run diod; install Debian's package")?;
        let mut command = Command::new(command.get_program());
        // diod 1.0 needs --foreground. Version 1.1 always stays there, and refuses the flag.
        command.args(
            String::from_utf8_lossy(&help.stderr)
                .contains("--foreground")
                .then_some("--foreground"),
        );
        command
            .args(["--no-auth", "--config-file", "/dev/null", "--listen", &address, "--export"])
            .arg(folder);
        let mut server =
            Self::at(Process::spawn(&mut command)?, address, folder.as_os_str().as_encoded_bytes());
        wait_for("diod", || server.process.field("").map(|_| Link::connect(&server.target).ok()))?;
        Ok(server)
    }

    /// Starts this program again, as the fake server in `floor.rs`.
    pub(crate) fn floor() -> Result<Self> {
        let mut process = Process::spawn(Command::new(std::env::current_exe()?).arg("floor"))?;
        let address = process.wait_for_field("address=")?;
        Ok(Self::at(process, address, b""))
    }

    pub(crate) fn link(&self) -> Result<Link> {
        Ok(Link::connect(&self.target)?)
    }

    /// Runs the `granta` command against this server, and returns its output.
    pub(crate) fn granta(&self, args: &[&str]) -> Result<String> {
        let mut command = Command::new(env!("CARGO_BIN_EXE_granta"));
        let output =
            command.args(["--server", &self.target.address.to_string()]).args(args).output()?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        Ok(String::from_utf8(output.stdout)?)
    }

    pub(crate) fn status(&self) -> Result<granta_wire::report::Status> {
        Ok(serde_json::from_str(&self.granta(&["--json", "status"])?)?)
    }

    pub(crate) fn gcd(&self) -> Result<Process> {
        let mut command = Command::new(env!("CARGO_BIN_EXE_gcd"));
        Process::spawn(
            command.args(["--server", &self.target.address.to_string()]).env("GRANTA_LOG", "debug"),
        )
    }

    /// The current value of one Prometheus metric. fsd must have been started with `--metrics`.
    pub(crate) fn metric(&mut self, name: &str) -> Result<f64> {
        let (mut stream, mut page) =
            (TcpStream::connect(self.process.wait_for_field("metrics=")?)?, String::new());
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
        stream.read_to_string(&mut page)?;
        page.lines()
            .find_map(|line| line.strip_prefix(name)?.trim().parse().ok())
            .context("no such metric")
    }
}

/// Flushes the host file system that has `folder`, so that one measurement does not pay for the
/// writes of another.
pub(crate) fn sync_host(folder: &Path) -> Result<()> {
    Ok(rustix::fs::syncfs(File::open(folder)?)?)
}

/// Touches and frees `size_bytes` of memory, which the next program to need memory then gets.
///
/// A virtual machine may return free memory to its host after a few seconds. Using that again is
/// several times slower than writing to the disk, and would hide the differences between servers.
pub(crate) fn warm_free_memory(size_bytes: u64) {
    drop(std::hint::black_box(vec![1_u8; size_bytes as usize]));
}

/// Evicts a file from the host's page cache, so that the next read of it goes to the disk.
pub(crate) fn drop_page_cache(path: &Path) -> Result<()> {
    let file = File::open(path)?;
    file.sync_all()?;
    Ok(rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?)
}

/// The CPUs that the calling thread may use.
pub(crate) fn allowed_cpus() -> Result<Vec<usize>> {
    let allowed = sched_getaffinity(None)?;
    Ok((0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).collect())
}

/// Like [`on_cpu`], with the last CPU.
pub(crate) fn on_one_cpu<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    on_cpu(allowed_cpus()?.pop().unwrap_or(0), work)
}

/// Runs `work` pinned to a CPU. The threads and processes that it starts inherit that CPU.
pub(crate) fn on_cpu<T>(cpu: usize, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let (all, mut one) = (sched_getaffinity(None)?, CpuSet::new());
    one.set(cpu);
    sched_setaffinity(None, &one)?;
    let outcome = work();
    sched_setaffinity(None, &all)?;
    outcome
}
