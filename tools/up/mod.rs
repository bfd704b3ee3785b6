//! `granta up`: a server, a collector and a mount that live and end together.
//!
//! One that ends by itself is started again, and the user is told. Our FUSE client reconnects to a
//! new fsd with what it still holds; v9fs cannot, so under it the end of fsd ends everything.

pub mod down;
mod record;

use crate::{
    mount::{V9FS_OPTIONS, is_mounted, unmount},
    print::{Printer, warn},
};
use anyhow::{Context, anyhow, bail, ensure};
use granta_client::{Address, Node};
use granta_service::Termination;
use granta_wire::control::parse_size;
use record::{Process, Record};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;
use std::{
    ffi::OsString,
    io::Write,
    os::unix::process::ExitStatusExt,
    path::{self, Path, PathBuf},
    process::{ExitStatus, Stdio},
    time::{Duration, Instant},
};
use tokio::process::{Child, Command};

/// How long a mount that programs are still using may delay the end.
const UNMOUNT_TIME_MAX: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(10);
/// More restarts than this within [`RESTART_WINDOW`] mean that restarting does not help.
const RESTARTS_MAX: usize = 5;
const RESTART_WINDOW: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub struct Args {
    /// Where to mount the store; made if it does not exist
    dir: Option<PathBuf>,
    /// The image to serve [default: ~/.local/share/granta/store.img]
    #[arg(long)]
    image: Option<PathBuf>,
    /// The size of a new image [default: 64G]
    #[arg(long, value_parser = parse_size)]
    size: Option<u64>,
}

#[derive(Clone, Copy, PartialEq)]
enum Client {
    Fuse,
    V9fs,
}

struct Mount {
    dir: PathBuf,
    client: Client,
    child: Child,
}

/// The programs, and how to start them again.
struct Group {
    socket: PathBuf,
    fsd_args: Vec<OsString>,
    client_args: Vec<OsString>,
    fsd: Child,
    gcd: Child,
    mount: Option<Mount>,
}

pub async fn run(
    args: Args,
    server: &Address,
    settings: Option<PathBuf>,
    printer: Printer,
) -> anyhow::Result<()> {
    let Address::Unix(socket) = server else {
        bail!("`up` serves on a Unix socket, but the server is set to {server}")
    };
    ensure!(
        Node::connect(server, b"").await.is_err(),
        "a server is already running at {server}; if `granta up` started it, `granta down` stops it"
    );
    let mut termination = Termination::catch_with_hangup()?;
    let mut group = Group::start(&args, path::absolute(socket)?, settings).await?;
    let served = async {
        if let Some(dir) = &args.dir {
            group.mount_with_any_client(dir).await;
        }
        group.record().write(&group.socket)?;
        group.announce(args.dir.as_deref(), printer)?;
        group.supervise(&mut termination).await
    };
    let served = served.await;
    let (socket, record) = (group.socket.clone(), group.record());
    let ended = served.and(group.stop().await);
    match &ended {
        Ok(()) => Record::remove(&socket),
        Err(error) => drop(Record { failure: Some(format!("{error:#}")), ..record }.write(&socket)),
    }
    ended
}

impl Group {
    async fn start(
        args: &Args,
        socket: PathBuf,
        settings: Option<PathBuf>,
    ) -> anyhow::Result<Self> {
        let common = Vec::from_iter(
            settings.into_iter().flat_map(|file| ["--config".into(), OsString::from(file)]),
        );
        let mut fsd_args = common.clone();
        fsd_args.extend(args.image.clone().map(OsString::from));
        fsd_args
            .extend(args.size.iter().flat_map(|size| ["--size".into(), size.to_string().into()]));
        // Left to itself, fsd also makes the default socket's folder.
        if socket != granta_service::paths::default_socket() {
            fsd_args.extend(["--socket".into(), socket.clone().into()]);
        }
        let client_args = [common, vec!["--server".into(), socket.clone().into()]].concat();
        let fsd = start_fsd(&fsd_args, &socket).await?;
        let gcd = start("gcd", &client_args)?;
        Ok(Self { socket, fsd_args, client_args, fsd, gcd, mount: None })
    }

    fn record(&self) -> Record {
        let children = self.mount.iter().map(|mount| &mount.child).chain([&self.gcd, &self.fsd]);
        Record {
            dir: self.mount.as_ref().map(|mount| mount.dir.clone().into()),
            up: Process::find(std::process::id()),
            children: children.filter_map(|child| Process::find(child.id()?)).collect(),
            failure: None,
        }
    }

    async fn mount_with_any_client(&mut self, dir: &Path) {
        self.mount = self.start_mount(dir, Client::Fuse).await.ok();
        if self.mount.is_none() && rustix::process::geteuid().is_root() {
            self.mount = self.start_mount(dir, Client::V9fs).await.ok();
        }
    }

    /// If this fails, the process has said why.
    async fn start_mount(&self, dir: &Path, client: Client) -> anyhow::Result<Mount> {
        let flags = ["mount", "--foreground"]
            .into_iter()
            .chain((client == Client::V9fs).then_some("--kernel"));
        let args = flags.map(OsString::from).chain(self.client_args.clone());
        let args = Vec::from_iter(args.chain(["--".into(), dir.into()]));
        let (was_mounted, mut child) = (is_mounted(dir).unwrap_or(false), start("granta", &args)?);
        while was_mounted || is_dead_mount(dir) || !is_mounted(dir).unwrap_or(false) {
            ensure!(child.try_wait()?.is_none(), "the mount did not start");
            tokio::time::sleep(POLL).await;
        }
        Ok(Mount { dir: dir.canonicalize()?, client, child })
    }

    /// Says how to reach the store.
    fn announce(&self, asked: Option<&Path>, printer: Printer) -> anyhow::Result<()> {
        let (socket, dir) = (self.socket.display(), asked.unwrap_or(Path::new("DIR")).display());
        let client = self.mount.as_ref().map(|mount| match mount.client {
            Client::Fuse => "FUSE",
            Client::V9fs => "v9fs",
        });
        let text = match client {
            _ if printer.json => {
                let dir = self.mount.as_ref().map(|mount| mount.dir.to_string_lossy());
                return printer
                    .done(&json!({ "socket": socket.to_string(), "dir": dir, "client": client }));
            }
            Some(client) => {
                format!(
                    "Granta is mounted at {dir} with {client}. Ctrl-C or `granta down` stops it."
                )
            }
            None => format!(
                "Granta is serving at {socket}. Ctrl-C or `granta down` stops it. To connect:\n  \
                 granta --server {socket} ls /\n  \
                 granta --server {socket} mount {dir}\n  \
                 sudo mount -t 9p -o trans=unix,{V9FS_OPTIONS} {socket} {dir}\n  \
                 9pfuse 'unix!{socket}' {dir}"
            ),
        };
        Ok(writeln!(std::io::stderr(), "{text}")?)
    }

    /// Keeps the programs running until it is asked to stop, or cannot.
    async fn supervise(&mut self, termination: &mut Termination) -> anyhow::Result<()> {
        let mut restarts = Vec::new();
        let mut restart = |program: &str, status: ExitStatus| {
            restarts.retain(|at: &Instant| at.elapsed() < RESTART_WINDOW);
            restarts.push(Instant::now());
            ensure!(
                restarts.len() <= RESTARTS_MAX,
                "{program} has ended again ({status}); giving up"
            );
            warn(format_args!("{program} has ended ({status}); restarting it"));
            Ok(())
        };
        loop {
            let is_v9fs = self.mount.as_ref().is_some_and(|mount| mount.client == Client::V9fs);
            let mount_ended = async {
                match &mut self.mount {
                    Some(mount) => mount.child.wait().await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                biased;
                () = termination.requested() => return Ok(()),
                status = self.fsd.wait() => {
                    let status = status?;
                    ensure!(!is_v9fs, "fsd has ended ({status}), and v9fs cannot reconnect");
                    restart("fsd", status)?;
                    self.fsd = start_fsd(&self.fsd_args, &self.socket).await?;
                }
                status = self.gcd.wait() => {
                    restart("gcd", status?)?;
                    self.gcd = start("gcd", &self.client_args)?;
                }
                status = mount_ended => {
                    let (status, Some(Mount { dir, client, .. })) = (status?, self.mount.take()) else {
                        continue;
                    };
                    if status.success() {
                        warn(format_args!("{} was unmounted; the server goes on", dir.display()));
                    } else {
                        clear_away(&dir);
                        restart("the mount", status)?;
                        self.mount = Some(self.start_mount(&dir, client).await?);
                    }
                }
            }
            self.record().write(&self.socket)?;
        }
    }

    async fn stop(mut self) -> anyhow::Result<()> {
        let is_serving = self.fsd.try_wait()?.is_none();
        let unmounted = match self.mount {
            Some(mount) => mount.stop(is_serving).await,
            None => Ok(()),
        };
        let collected = stop("gcd", &mut self.gcd).await;
        unmounted.and(collected).and(stop("fsd", &mut self.fsd).await)
    }
}

impl Mount {
    async fn stop(mut self, is_serving: bool) -> anyhow::Result<()> {
        // What has been written must reach the server even if a program keeps the mount busy.
        let flushed = if is_serving { flush(&self.dir) } else { Ok(()) };
        let patience = if is_serving { UNMOUNT_TIME_MAX } else { Duration::ZERO };
        let stopped = tokio::time::timeout(patience, stop("the mount", &mut self.child)).await;
        if stopped.is_err() {
            self.child.kill().await?;
        }
        clear_away(&self.dir);
        flushed.and(stopped.unwrap_or(Ok(())))
    }
}

/// Sends all that a mount holds. v9fs does that for `syncfs`, and our own client for an fsync of its root.
fn flush(dir: &Path) -> anyhow::Result<()> {
    let Ok(top) = std::fs::File::open(dir) else { return Ok(()) };
    let flushed = rustix::fs::syncfs(&top).map_err(Into::into).and(top.sync_all());
    flushed.map_err(|error| anyhow!("some writes to {} were lost: {error}", dir.display()))
}

/// Removes what is left of a mount whose process has ended.
fn clear_away(dir: &Path) {
    if crate::here::mounts_at(dir) > 0 {
        unmount(dir);
    }
}

/// Whether a mount is still at `dir` although its process has ended.
fn is_dead_mount(dir: &Path) -> bool {
    use rustix::io::Errno;
    rustix::fs::statfs(dir)
        .is_err_and(|errno| [Errno::NOTCONN, Errno::CONNABORTED, Errno::IO].contains(&errno))
}

/// Starts a program that was installed beside this one. It has its own process group, so that
/// Ctrl-C does not stop the server under the mount.
fn start(program: &str, args: &[OsString]) -> anyhow::Result<Child> {
    let path = std::env::current_exe()?.with_file_name(program);
    let mut command = Command::new(&path);
    command.args(args).stdin(Stdio::null()).process_group(0).kill_on_drop(true);
    if std::env::var_os("GRANTA_LOG").is_none_or(|level| level.is_empty()) {
        command.env("GRANTA_LOG", "warn");
    }
    command.spawn().with_context(|| {
        format!("cannot start {}; `cargo build` makes all three programs", path.display())
    })
}

async fn start_fsd(args: &[OsString], socket: &Path) -> anyhow::Result<Child> {
    let (mut fsd, server) = (start("fsd", args)?, Address::Unix(socket.into()));
    while Node::connect(&server, b"").await.is_err() {
        ensure!(fsd.try_wait()?.is_none(), "fsd did not start");
        tokio::time::sleep(POLL).await;
    }
    Ok(fsd)
}

async fn stop(program: &str, child: &mut Child) -> anyhow::Result<()> {
    if let Some(pid) = child.id().and_then(|pid| Pid::from_raw(pid.cast_signed())) {
        kill_process(pid, Signal::TERM)?;
    }
    let status = child.wait().await?;
    // A program that is stopped as it starts has not caught the signal yet.
    let terminated = status.signal() == Some(Signal::TERM.as_raw());
    ensure!(status.success() || terminated, "{program} ended with {status}");
    Ok(())
}
