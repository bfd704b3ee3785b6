//! `granta up`: starts and supervises a server (fsd), a garbage collector (gcd) and a mount.
//!
//! If one of them exits, it is restarted and the user is told. The exception is fsd under a v9fs
//! mount: our FUSE client reconnects to a new server but v9fs cannot, so everything is stopped.
//!
//! Invariants:
//! - They are stopped in the order mount, gcd, fsd, so that the mount's cached writes can still
//!   reach the server.

use super::{
    mount::V9FS_OPTIONS,
    shutdown::{POLL, UNMOUNT_TIME_MAX, flush},
    state_file::{Process, StateFile},
};
use crate::{
    base::{
        mount_point::{is_dead_mount, is_mounted, unmount_if_mounted},
        output::{Printer, warn},
    },
    session::endpoint::GlobalOptions,
};
use anyhow::{Context, bail, ensure};
use granta_client::{Address, Node};
use granta_service::Termination;
use granta_store::compression::Compression;
use granta_wire::control::parse_size;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;
use std::{
    ffi::OsString,
    io::Write,
    os::unix::{fs::FileTypeExt, process::ExitStatusExt},
    path::{self, Path, PathBuf},
    process::{ExitStatus, Stdio},
    time::{Duration, Instant},
};
use tokio::process::{Child, Command};

/// If more restarts than this are needed within [`RESTART_WINDOW`], we give up and stop everything.
const RESTARTS_MAX: usize = 5;
const RESTART_WINDOW: Duration = Duration::from_secs(60);

/// Start a server and mount its store, creating the store if needed
///
/// This runs the file server (fsd), the garbage collector (gcd) and a mount, and restarts any of
/// them that exits. Ctrl-C or `granta down` stops them all.
#[derive(clap::Args)]
pub(crate) struct Up {
    /// The local directory to mount on; it is created if it does not exist [default: do not mount]
    dir: Option<PathBuf>,
    /// The file that holds the store; it is created if it does not exist [default:
    /// ~/.local/share/granta/store.img]
    #[arg(long)]
    image: Option<PathBuf>,
    /// The size of the image, if it has to be created; it takes disk space only as it fills
    /// [default: 64G]
    #[arg(long, value_parser = parse_size)]
    size: Option<u64>,
    /// Compress what is written from now on: zstd, lz4 or off; the image remembers this
    #[arg(long, value_name = "METHOD")]
    compress: Option<Compression>,
    /// The key of an encrypted image: a file with a passphrase, or at least 32 random bytes; an image
    /// that has to be created is encrypted with it
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
}

/// How the store is mounted: with our FUSE client, or with Linux's own 9P client.
#[derive(Clone, Copy, PartialEq)]
enum MountClient {
    Fuse,
    V9fs,
}

/// A running `granta mount --foreground`.
struct MountProcess {
    dir: PathBuf,
    client: MountClient,
    child: Child,
}

/// The running processes, and the arguments with which to restart them.
struct Supervisor {
    socket: PathBuf,
    fsd_args: Vec<OsString>,
    client_args: Vec<OsString>,
    fsd: Child,
    gcd: Child,
    mount: Option<MountProcess>,
}

impl Up {
    pub(crate) async fn run(self, options: &GlobalOptions) -> anyhow::Result<()> {
        let server = options.server.value();
        let Address::Unix(socket) = server else {
            bail!(
                "`granta up` needs a Unix socket to serve on, but the server is set to {server}; \
                 pass --server with the path of a socket"
            )
        };
        ensure!(
            Node::connect(server, b"").await.is_err(),
            "a server is already running at {server}; if `granta up` started it, `granta down` \
             stops it"
        );
        if let Some(file) = &self.key_file {
            ensure!(
                !file.metadata().is_ok_and(|found| found.file_type().is_fifo()),
                "the key file {} is a pipe, which could not be read again if fsd had to be \
                 restarted; give a regular file",
                file.display()
            );
        }
        let mut termination = Termination::catch_with_hangup()?;
        let mut supervisor =
            Supervisor::start(&self, path::absolute(socket)?, options.settings_file.clone())
                .await?;
        let served = async {
            if let Some(dir) = &self.dir {
                supervisor.mount_with_any_client(dir).await;
            }
            supervisor.state().write(&supervisor.socket)?;
            supervisor.announce(self.dir.as_deref(), options.printer)?;
            supervisor.supervise(&mut termination).await
        };
        let served = served.await;
        let (socket, state) = (supervisor.socket.clone(), supervisor.state());
        let ended = served.and(supervisor.stop().await);
        match &ended {
            Ok(()) => StateFile::remove(&socket),
            Err(error) => {
                drop(StateFile { failure: Some(format!("{error:#}")), ..state }.write(&socket))
            }
        }
        ended
    }
}

impl Supervisor {
    async fn start(args: &Up, socket: PathBuf, settings: Option<PathBuf>) -> anyhow::Result<Self> {
        let common = Vec::from_iter(
            settings.into_iter().flat_map(|file| ["--config".into(), OsString::from(file)]),
        );
        let mut fsd_args = common.clone();
        fsd_args.extend(args.image.clone().map(OsString::from));
        fsd_args
            .extend(args.size.iter().flat_map(|size| ["--size".into(), size.to_string().into()]));
        let method = args.compress.map(|method| OsString::from(method.to_string()));
        fsd_args.extend(method.into_iter().flat_map(|method| ["--compress".into(), method]));
        fsd_args.extend(args.key_file.iter().flat_map(|file| ["--key-file".into(), file.into()]));
        // Name the socket only if it is not the default. fsd creates the default socket's directory
        // only when it is given no `--socket`.
        if socket != granta_service::paths::default_socket() {
            fsd_args.extend(["--socket".into(), socket.clone().into()]);
        }
        let client_args = [common, vec!["--server".into(), socket.clone().into()]].concat();
        let fsd = start_fsd(&fsd_args, &socket).await?;
        let gcd = start("gcd", &client_args)?;
        Ok(Self { socket, fsd_args, client_args, fsd, gcd, mount: None })
    }

    fn state(&self) -> StateFile {
        let children = self.mount.iter().map(|mount| &mount.child).chain([&self.gcd, &self.fsd]);
        StateFile {
            dir: self.mount.as_ref().map(|mount| mount.dir.clone().into()),
            up: Process::find(std::process::id()),
            children: children.filter_map(|child| Process::find(child.id()?)).collect(),
            failure: None,
        }
    }

    /// Tries FUSE, and then v9fs if we are root. If neither works, the server runs without a mount.
    async fn mount_with_any_client(&mut self, dir: &Path) {
        self.mount = self.start_mount(dir, MountClient::Fuse).await.ok();
        if self.mount.is_none() && rustix::process::geteuid().is_root() {
            self.mount = self.start_mount(dir, MountClient::V9fs).await.ok();
        }
    }

    /// Starts a mount process, and waits until it has mounted. If it fails, it prints the reason
    /// itself.
    async fn start_mount(&self, dir: &Path, client: MountClient) -> anyhow::Result<MountProcess> {
        let flags = ["mount", "--foreground"]
            .into_iter()
            .chain((client == MountClient::V9fs).then_some("--kernel"));
        let args = flags.map(OsString::from).chain(self.client_args.clone());
        let args = Vec::from_iter(args.chain(["--".into(), dir.into()]));
        let (was_mounted, mut child) = (is_mounted(dir).unwrap_or(false), start("granta", &args)?);
        while was_mounted || is_dead_mount(dir) || !is_mounted(dir).unwrap_or(false) {
            ensure!(child.try_wait()?.is_none(), "the mount did not start; see its message above");
            tokio::time::sleep(POLL).await;
        }
        Ok(MountProcess { dir: dir.canonicalize()?, client, child })
    }

    /// Tells the user where the store is mounted or, if it is not, how to connect to it.
    fn announce(&self, requested_dir: Option<&Path>, printer: Printer) -> anyhow::Result<()> {
        let (socket, dir) =
            (self.socket.display(), requested_dir.unwrap_or(Path::new("DIR")).display());
        let client = self.mount.as_ref().map(|mount| match mount.client {
            MountClient::Fuse => "FUSE",
            MountClient::V9fs => "v9fs",
        });
        let text = match client {
            _ if printer.is_json() => {
                let dir = self.mount.as_ref().map(|mount| mount.dir.to_string_lossy());
                return printer.confirm(
                    &json!({ "socket": socket.to_string(), "dir": dir, "client": client }),
                );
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

    /// Restarts processes as they exit. Returns when we are asked to stop, or when restarting
    /// fails.
    async fn supervise(&mut self, termination: &mut Termination) -> anyhow::Result<()> {
        let mut restarts = Vec::new();
        let mut restart = |program: &str, status: ExitStatus| {
            restarts.retain(|at: &Instant| at.elapsed() < RESTART_WINDOW);
            restarts.push(Instant::now());
            ensure!(
                restarts.len() <= RESTARTS_MAX,
                "{program} keeps ending ({status}), so it will not be restarted again; its \
                 messages above may say why"
            );
            warn(format_args!("{program} has ended ({status}); restarting it"));
            Ok(())
        };
        loop {
            let is_v9fs =
                self.mount.as_ref().is_some_and(|mount| mount.client == MountClient::V9fs);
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
                    let (status, Some(MountProcess { dir, client, .. })) = (status?, self.mount.take()) else {
                        continue;
                    };
                    if status.success() {
                        warn(format_args!("{} was unmounted; the server is still running", dir.display()));
                    } else {
                        unmount_if_mounted(&dir);
                        restart("the mount", status)?;
                        self.mount = Some(self.start_mount(&dir, client).await?);
                    }
                }
            }
            self.state().write(&self.socket)?;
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

impl MountProcess {
    async fn stop(mut self, is_serving: bool) -> anyhow::Result<()> {
        // Flush first, so that cached writes reach the server even if a program keeps the mount
        // busy and we have to kill it.
        let flushed = if is_serving { flush(&self.dir) } else { Ok(()) };
        let timeout = if is_serving { UNMOUNT_TIME_MAX } else { Duration::ZERO };
        let stopped = tokio::time::timeout(timeout, stop("the mount", &mut self.child)).await;
        if stopped.is_err() {
            self.child.kill().await?;
        }
        unmount_if_mounted(&self.dir);
        flushed.and(stopped.unwrap_or(Ok(())))
    }
}

/// Starts a program from the directory that holds this one. It gets its own process group, so that
/// Ctrl-C reaches only us and we can stop the processes in order.
fn start(program: &str, args: &[OsString]) -> anyhow::Result<Child> {
    let path = std::env::current_exe()?.with_file_name(program);
    let mut command = Command::new(&path);
    command.args(args).stdin(Stdio::null()).process_group(0).kill_on_drop(true);
    if std::env::var_os("GRANTA_LOG").is_none_or(|level| level.is_empty()) {
        command.env("GRANTA_LOG", "warn");
    }
    command.spawn().with_context(|| {
        format!(
            "cannot start {}; fsd and gcd must be installed in the same directory as granta",
            path.display()
        )
    })
}

/// Starts fsd, and waits until it accepts connections.
async fn start_fsd(args: &[OsString], socket: &Path) -> anyhow::Result<Child> {
    let (mut fsd, server) = (start("fsd", args)?, Address::Unix(socket.into()));
    while Node::connect(&server, b"").await.is_err() {
        ensure!(fsd.try_wait()?.is_none(), "fsd did not start; see its message above");
        tokio::time::sleep(POLL).await;
    }
    Ok(fsd)
}

async fn stop(program: &str, child: &mut Child) -> anyhow::Result<()> {
    if let Some(pid) = child.id().and_then(|pid| Pid::from_raw(pid.cast_signed())) {
        kill_process(pid, Signal::TERM)?;
    }
    let status = child.wait().await?;
    // A program that has only just started has no handler for SIGTERM yet, and dies of it. That is
    // a clean stop too.
    let terminated = status.signal() == Some(Signal::TERM.as_raw());
    ensure!(status.success() || terminated, "{program} ended with {status}");
    Ok(())
}
