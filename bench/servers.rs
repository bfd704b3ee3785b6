//! Starting the servers, and looking at them from outside.

use anyhow::{Context, Result, bail, ensure};
use granta_bench::{Link, Target};
use granta_client::Address;
use rustix::{
    process::Pid,
    thread::{sched_getaffinity, sched_setaffinity},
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
pub struct Process {
    child: Child,
    log: NamedTempFile,
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub fn wait_for<T>(what: &str, mut found: impl FnMut() -> Result<Option<T>>) -> Result<T> {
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
    pub fn spawn(command: &mut Command) -> Result<Self> {
        let log = NamedTempFile::new()?;
        let child = command.stdin(Stdio::null()).stderr(log.reopen()?).spawn();
        Ok(Self { child: child.with_context(|| format!("cannot start {command:?}"))?, log })
    }

    /// The value of a `key=value` field, if it has been logged.
    pub fn field(&mut self, key: &str) -> Result<Option<String>> {
        let log = fs::read_to_string(self.log.path())?;
        ensure!(self.child.try_wait()?.is_none(), "a server ended:\n{log}");
        Ok(log
            .split_once(key)
            .and_then(|(_, rest)| Some(rest.split_once([' ', '\n'])?.0.to_owned())))
    }

    pub fn logged(&mut self, key: &str) -> Result<String> {
        wait_for(key, || self.field(key))
    }

    /// A number from one of the process's files in `/proc`.
    pub fn figure(&self, file: &str, label: &str) -> Result<f64> {
        let text = fs::read_to_string(format!("/proc/{}/{file}", self.child.id()))?;
        let value = text.split_once(label).and_then(|(_, rest)| rest.split_whitespace().next());
        Ok(value.with_context(|| format!("/proc has no {label}"))?.parse()?)
    }

    pub fn peak_memory_bytes(&self) -> Result<f64> {
        Ok(self.figure("status", "VmHWM:")? * 1024.0)
    }

    /// Runs `work` with this process and the caller on one CPU.
    pub fn on_one_cpu<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let outcome = crate::on_one_cpu(|| self.share_affinity().and_then(|()| work()));
        self.share_affinity().and(outcome)
    }

    fn share_affinity(&self) -> Result<()> {
        for task in fs::read_dir(format!("/proc/{}/task", self.child.id()))? {
            let thread = Pid::from_raw(task?.file_name().to_string_lossy().parse()?);
            // The thread may have ended.
            let _ = sched_setaffinity(thread, &sched_getaffinity(None)?);
        }
        Ok(())
    }

    /// The processor time of its living threads.
    pub fn cpu_time(&self) -> Result<Duration> {
        let mut nanos = 0;
        for task in fs::read_dir(format!("/proc/{}/task", self.child.id()))? {
            let text = fs::read_to_string(task?.path().join("schedstat"))?;
            nanos += text.split(' ').next().unwrap_or_default().parse::<u64>()?;
        }
        Ok(Duration::from_nanos(nanos))
    }
}

pub struct Server {
    pub process: Process,
    pub target: Target,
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

    /// Serves `image` in `folder`.
    pub fn fsd(folder: &Path, args: &[&str]) -> Result<Self> {
        Self::fsd_from(env!("CARGO_BIN_EXE_fsd").as_ref(), folder, args)
    }

    pub fn fsd_from(program: &Path, folder: &Path, args: &[&str]) -> Result<Self> {
        let mut command = Command::new(program);
        command.current_dir(folder).env_remove("GRANTA_LOG").env("GRANTA_CONFIG", "/dev/null");
        command
            .args(["image", "--socket", "socket", "--listen", "127.0.0.1:0", "--no-auth"])
            .args(args);
        let mut process = Process::spawn(&mut command)?;
        let address = process.logged("address=")?;
        Ok(Self::at(process, address, b""))
    }

    /// Exports `folder`.
    pub fn diod(folder: &Path) -> Result<Self> {
        let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?.to_string();
        let mut command = Command::new(std::env::var_os("DIOD").unwrap_or("diod".into()));
        let help =
            command.arg("--help").output().context("cannot run diod; install Debian's package")?;
        let mut command = Command::new(command.get_program());
        // Version 1.1 always stays in the foreground, and has lost the flag.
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

    pub fn floor() -> Result<Self> {
        let mut process = Process::spawn(Command::new(std::env::current_exe()?).arg("floor"))?;
        let address = process.logged("address=")?;
        Ok(Self::at(process, address, b""))
    }

    pub fn link(&self) -> Result<Link> {
        Ok(Link::connect(&self.target)?)
    }

    pub fn granta(&self, args: &[&str]) -> Result<String> {
        let mut command = Command::new(env!("CARGO_BIN_EXE_granta"));
        let output =
            command.args(["--server", &self.target.address.to_string()]).args(args).output()?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        Ok(String::from_utf8(output.stdout)?)
    }

    pub fn status(&self) -> Result<granta_wire::report::Status> {
        Ok(serde_json::from_str(&self.granta(&["--json", "status"])?)?)
    }

    pub fn gcd(&self) -> Result<Process> {
        let mut command = Command::new(env!("CARGO_BIN_EXE_gcd"));
        Process::spawn(
            command.args(["--server", &self.target.address.to_string()]).env("GRANTA_LOG", "debug"),
        )
    }

    /// Needs `--metrics`.
    pub fn metric(&mut self, name: &str) -> Result<f64> {
        let (mut stream, mut page) =
            (TcpStream::connect(self.process.logged("metrics=")?)?, String::new());
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
        stream.read_to_string(&mut page)?;
        page.lines()
            .find_map(|line| line.strip_prefix(name)?.trim().parse().ok())
            .context("no such metric")
    }
}

/// Has the host write out all that is dirty, so that one measurement does not pay for another.
pub fn settle(folder: &Path) -> Result<()> {
    Ok(rustix::fs::syncfs(File::open(folder)?)?)
}

/// Has the host forget a file's pages.
pub fn chill(path: &Path) -> Result<()> {
    let file = File::open(path)?;
    file.sync_all()?;
    Ok(rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?)
}
