//! Runs the programs in a temporary folder, and leaves nothing behind.

use granta_client::{Address, Node};
use granta_wire::open_flag;
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};
use serde_json::Value;
use std::{
    ffi::OsStr,
    fs::{self, File},
    io::{Read, Write},
    net::TcpStream,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Output, Stdio},
    thread,
    time::{Duration, Instant},
};
use tempfile::TempDir;

pub(crate) const FSD: &str = env!("CARGO_BIN_EXE_fsd");
pub(crate) const GCD: &str = env!("CARGO_BIN_EXE_gcd");
pub(crate) const GRANTA: &str = env!("CARGO_BIN_EXE_granta");
pub(crate) const MIB: usize = 1 << 20;

/// Ends a test that cannot run here, and says so. In CI that is a failure.
macro_rules! need {
    ($condition:expr, $what:expr) => {
        if !$condition {
            return $crate::harness::skip($what);
        }
    };
}
pub(crate) use need;

pub(crate) fn skip(what: &str) {
    assert!(std::env::var_os("CI").is_none(), "this test needs {what}");
    let test = thread::current().name().unwrap_or_default().to_owned();
    // Written past the test runner's capture.
    let notice = format!("SKIPPED {test}: it needs {what}; .ci/run provides it\n");
    std::io::stderr().write_all(notice.as_bytes()).unwrap();
}

pub(crate) fn have(program: &str) -> bool {
    Command::new("sh").args(["-c", "command -v $0", program]).output().unwrap().status.success()
}

pub(crate) fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

pub(crate) fn now() -> String {
    jiff::Timestamp::now().to_string()
}

pub(crate) fn noise(len: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

#[track_caller]
pub(crate) fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !condition() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub(crate) fn succeed(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    let stdout = String::from_utf8_lossy(&stdout);
    assert!(
        status.success(),
        "{command:?}: {status}\n{stdout}{}",
        String::from_utf8_lossy(&stderr)
    );
    stdout.into()
}

/// Runs a command that must exit with `code` and name `cause`, and returns its standard output.
#[track_caller]
pub(crate) fn fail(command: &mut Command, code: i32, cause: &str) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    let stderr = String::from_utf8_lossy(&stderr);
    assert!(
        status.code() == Some(code) && stderr.contains(cause),
        "{command:?}: {status}\n{stderr}"
    );
    String::from_utf8_lossy(&stdout).into()
}

/// The status and the body of a page.
pub(crate) fn get(address: &str, path: &str) -> (u16, String) {
    let (mut stream, mut page) = (TcpStream::connect(address).unwrap(), String::new());
    stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).unwrap();
    stream.read_to_string(&mut page).unwrap();
    (page[9..12].parse().unwrap(), page.split_once("\r\n\r\n").unwrap().1.into())
}

/// A child process that is killed when this is dropped.
pub(crate) struct Process {
    child: Child,
    log: PathBuf,
    /// Whether its log is left out when a test fails.
    is_quiet: bool,
}

impl Process {
    pub(crate) fn spawn(command: &mut Command, log: PathBuf) -> Self {
        let child =
            command.stdin(Stdio::null()).stderr(File::create(&log).unwrap()).spawn().unwrap();
        Self { child, log, is_quiet: false }
    }

    pub(crate) fn quiet(mut self) -> Self {
        self.is_quiet = true;
        self
    }

    pub(crate) fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    /// The value of a `key=value` field, once it has been logged.
    pub(crate) fn logged(&mut self, key: &str) -> String {
        let mut value = None;
        eventually(key, || {
            let log = self.log();
            assert!(self.child.try_wait().unwrap().is_none(), "the process ended:\n{log}");
            value =
                log.split_once(key).and_then(|(_, rest)| Some(rest.split_once('\n')?.0.to_owned()));
            value.is_some()
        });
        value.unwrap()
    }

    pub(crate) fn signal(&mut self, signal: Signal) -> ExitStatus {
        self.send(signal);
        self.child.wait().unwrap()
    }

    pub(crate) fn send(&self, signal: Signal) {
        let pid = Pid::from_child(&self.child);
        kill_process(pid, signal).unwrap();
        // Until one thread has taken the signal, the others go on serving.
        if signal == Signal::STOP {
            waitid(WaitId::Pid(pid), WaitIdOptions::STOPPED | WaitIdOptions::NOWAIT).unwrap();
        }
    }

    pub(crate) fn peak_memory_bytes(&self) -> usize {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        status
            .split_once("VmHWM:")
            .unwrap()
            .1
            .split_whitespace()
            .next()
            .unwrap()
            .parse::<usize>()
            .unwrap()
            << 10
    }

    /// How much it has read with system calls on files.
    pub(crate) fn read_bytes(&self) -> usize {
        let counts = fs::read_to_string(format!("/proc/{}/io", self.child.id())).unwrap();
        counts.split_whitespace().nth(1).unwrap().parse().unwrap()
    }

    pub(crate) fn metrics(&mut self) -> String {
        get(&self.logged("metrics="), "/metrics").1
    }

    pub(crate) fn metric(&mut self, name: &str) -> f64 {
        let page = self.metrics();
        page.lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok())
            .expect(name)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() && !self.is_quiet {
            eprintln!(
                "--- {}\n{}",
                self.log.display(),
                fs::read_to_string(&self.log).unwrap_or_default()
            );
        }
    }
}

/// Runs a command when dropped.
pub(crate) struct Cleanup(pub Command);

impl Drop for Cleanup {
    fn drop(&mut self) {
        let _ = self.0.status();
    }
}

pub(crate) fn command<S: AsRef<OsStr>>(
    program: &str,
    args: impl IntoIterator<Item = S>,
) -> Command {
    let mut command = Command::new(program);
    command.args(args).env_remove("GRANTA_LOG").env("GRANTA_CONFIG", "/dev/null");
    command
}

/// A loop device over a new file, detached when the second value is dropped.
pub(crate) fn loop_device(backing: &Path, size: usize) -> (String, Cleanup) {
    File::create(backing).unwrap().set_len(size as u64).unwrap();
    let device = succeed(command("losetup", ["--find", "--show"]).arg(backing)).trim().to_owned();
    let detach = command("sh", ["-c", "blockdev --setrw $0; losetup -d $0", &device]);
    (device, Cleanup(detach))
}

pub(crate) fn can_use_loop_devices() -> bool {
    is_root() && have("losetup") && Path::new("/dev/loop-control").exists()
}

/// An fsd and its folder. Relative paths in commands are in that folder.
pub(crate) struct Server {
    process: Option<Process>,
    pub fsd: String,
    pub args: Vec<String>,
    pub env: Vec<(&'static str, std::ffi::OsString)>,
    pub folder: TempDir,
}

impl Server {
    pub(crate) fn stopped(args: &[&str]) -> Self {
        Self {
            process: None,
            fsd: FSD.into(),
            args: args.iter().map(|arg| (*arg).into()).collect(),
            env: Vec::new(),
            folder: TempDir::new().unwrap(),
        }
    }

    pub(crate) fn with(args: &[&str]) -> Self {
        let mut server = Self::stopped(args);
        server.start();
        server
    }

    pub(crate) fn new() -> Self {
        Self::with(&["image", "--size", "256M"])
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn command(&self, program: &str, args: &[&str]) -> Command {
        let mut command = command(program, args);
        command
            .current_dir(self.folder.path())
            .env("GRANTA_SERVER", self.path("socket"))
            .env("XDG_RUNTIME_DIR", self.folder.path());
        command
    }

    pub(crate) fn start(&mut self) {
        let mut command =
            self.command(&self.fsd, &["--socket", "socket", "--metrics", "127.0.0.1:0"]);
        self.process
            .insert(Process::spawn(
                command.args(&self.args).envs(self.env.clone()),
                self.path("fsd.log"),
            ))
            .logged("socket=");
    }

    pub(crate) fn process(&mut self) -> &mut Process {
        self.process.as_mut().unwrap()
    }

    pub(crate) fn metric(&mut self, name: &str) -> f64 {
        self.process().metric(name)
    }

    pub(crate) fn kill(&mut self) {
        self.process = None;
    }

    pub(crate) fn crash_and_restart(&mut self) {
        self.kill();
        self.start();
    }

    pub(crate) fn stop(&mut self) {
        assert!(self.process().signal(Signal::TERM).success(), "{}", self.process().log());
        self.process = None;
    }

    pub(crate) fn stop_and_check(&mut self) {
        self.stop();
        self.granta(&["check", &self.args[0]]);
    }

    #[track_caller]
    pub(crate) fn granta(&self, args: &[&str]) -> String {
        succeed(&mut self.command(GRANTA, args))
    }

    #[track_caller]
    pub(crate) fn refused(&self, args: &[&str], cause: &str) -> String {
        fail(&mut self.command(GRANTA, args), 1, cause)
    }

    #[track_caller]
    pub(crate) fn shell(&self, script: &str) -> String {
        let path = format!(
            "{}:{}",
            Path::new(GRANTA).with_file_name("").display(),
            std::env::var("PATH").unwrap()
        );
        succeed(self.command("bash", &["-euo", "pipefail", "-c", script]).env("PATH", path))
    }

    pub(crate) fn json(&self, args: &[&str]) -> Value {
        serde_json::from_str(&self.granta(&[&["--json"], args].concat())).unwrap()
    }

    pub(crate) fn status(&self, field: &str) -> u64 {
        self.json(&["status"])[field].as_u64().unwrap()
    }

    pub(crate) fn wait_for_reclaiming(&self) {
        eventually("dead objects are freed", || self.json(&["status"])["reclaiming"] == false);
    }

    pub(crate) fn collect(&self) {
        succeed(&mut self.command(GCD, &["--once"]));
    }

    pub(crate) fn put(&self, path: &str, data: &[u8]) {
        fs::write(self.path("scratch"), data).unwrap();
        self.granta(&["put", "scratch", path]);
    }

    pub(crate) fn cat(&self, path: &str) -> Vec<u8> {
        self.granta(&["get", path, "scratch"]);
        fs::read(self.path("scratch")).unwrap()
    }

    #[track_caller]
    pub(crate) fn text(&self, path: &str) -> String {
        self.granta(&["cat", path])
    }

    #[track_caller]
    pub(crate) fn names(&self, path: &str) -> Vec<String> {
        self.granta(&["ls", path]).lines().map(String::from).collect()
    }

    pub(crate) fn address(&self) -> Address {
        Address::Unix(self.path("socket"))
    }

    pub(crate) async fn root(&self) -> Node {
        Node::connect(&self.address(), b"").await.unwrap()
    }

    /// Of an image or a dump.
    pub(crate) fn format_version(&self, name: &str) -> u8 {
        let mut version = [0];
        File::open(self.path(name)).unwrap().read_exact_at(&mut version, 8).unwrap();
        version[0]
    }

    /// Flips a bit in every block of an image that begins with `content`, and counts them.
    pub(crate) fn corrupt(&self, image: &str, content: &[u8]) -> usize {
        let file = File::options().write(true).open(self.path(image)).unwrap();
        let bytes = fs::read(self.path(image)).unwrap();
        let blocks = (0..)
            .step_by(4096)
            .zip(bytes.chunks(4096))
            .filter(|(_, block)| block.starts_with(content));
        blocks
            .map(|(offset, block)| file.write_all_at(&[block[100] ^ 1], offset + 100).unwrap())
            .count()
    }
}

pub(crate) async fn write_file(
    directory: &Node,
    name: &str,
    data: &[u8],
) -> granta_client::Result<()> {
    let file =
        directory.create(name.as_bytes(), open_flag::WRITE | open_flag::TRUNC, 0o644).await?;
    file.write(0, data).await?;
    file.close().await
}

pub(crate) async fn control(directory: &Node, command: &str) -> granta_client::Result<()> {
    directory
        .walk(".granta/ctl")
        .await?
        .open(open_flag::WRITE)
        .await?
        .write(0, command.as_bytes())
        .await
}
