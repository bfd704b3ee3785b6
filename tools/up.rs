//! `granta up`: a server, a collector and a mount that live and end together.

use crate::mount::{V9FS_OPTIONS, is_mounted};
use anyhow::{Context, bail, ensure};
use granta_client::{Address, Node};
use granta_service::Termination;
use granta_wire::control::parse_size;
use rustix::process::{Pid, Signal, kill_process};
use std::{
    ffi::OsString,
    path::{self, Path, PathBuf},
    process::Stdio,
    time::Duration,
};
use tokio::process::{Child, Command};

/// How long a mount that programs are still using may delay the end.
const UNMOUNT_TIME_MAX: Duration = Duration::from_secs(3);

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

pub async fn run(args: Args, server: &Address, settings: Option<PathBuf>) -> anyhow::Result<()> {
    let Address::Unix(socket) = server else {
        bail!("`up` serves on a Unix socket, but the server is set to {server}")
    };
    ensure!(Node::connect(server, b"").await.is_err(), "a server is already running at {server}");
    let mut termination = Termination::catch()?;
    let common = Vec::from_iter(
        settings.into_iter().flat_map(|file| ["--config".into(), OsString::from(file)]),
    );
    let mut fsd_args = common.clone();
    fsd_args.extend(args.image.map(OsString::from));
    fsd_args
        .extend(args.size.into_iter().flat_map(|size| ["--size".into(), size.to_string().into()]));
    // Left to itself, fsd also makes the default socket's folder.
    if *socket != granta_service::paths::default_socket() {
        fsd_args.extend(["--socket".into(), socket.into()]);
    }
    let mut fsd = start("fsd", &fsd_args)?;
    let served = async {
        wait_until_serving(&mut fsd, server).await?;
        let client_args = [common, vec!["--server".into(), socket.into()]].concat();
        let gcd = start("gcd", &client_args)?;
        let mount = announce(args.dir.as_deref(), &client_args, &path::absolute(socket)?).await;
        tokio::select! {
            () = termination.requested() => {}
            _ = fsd.wait() => {}
        }
        let unmounted = match mount {
            Some((dir, mount)) => unmount(&dir, mount).await,
            None => Ok(()),
        };
        unmounted.and(stop("gcd", gcd).await)
    };
    let served = served.await;
    served.and(stop("fsd", fsd).await)
}

/// Starts a program that was installed beside this one. It has its own process group, so that
/// Ctrl-C does not stop the server under the mount.
fn start(program: &str, args: &[OsString]) -> anyhow::Result<Child> {
    let path = std::env::current_exe()?.with_file_name(program);
    let mut command = Command::new(&path);
    command.args(args).stdin(Stdio::null()).process_group(0).kill_on_drop(true);
    if std::env::var_os("GRANTA_LOG").is_none() {
        command.env("GRANTA_LOG", "warn");
    }
    command.spawn().with_context(|| {
        format!("cannot start {}; `cargo build` makes all three programs", path.display())
    })
}

async fn stop(program: &str, mut child: Child) -> anyhow::Result<()> {
    if let Some(pid) = child.id().and_then(|pid| Pid::from_raw(pid.cast_signed())) {
        kill_process(pid, Signal::TERM)?;
    }
    let status = child.wait().await?;
    // A program that is stopped as it starts has not caught the signal yet.
    let terminated =
        std::os::unix::process::ExitStatusExt::signal(&status) == Some(Signal::TERM.as_raw());
    ensure!(status.success() || terminated, "{program} ended with {status}");
    Ok(())
}

async fn wait_until_serving(fsd: &mut Child, server: &Address) -> anyhow::Result<()> {
    while Node::connect(server, b"").await.is_err() {
        ensure!(fsd.try_wait()?.is_none(), "fsd did not start");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    Ok(())
}

/// Mounts the store if it can, says how to reach it, and returns the mount and its process.
async fn announce(
    dir: Option<&Path>,
    client_args: &[OsString],
    socket: &Path,
) -> Option<(PathBuf, Child)> {
    if let Some(dir) = dir {
        let clients = [("FUSE", None), ("v9fs", Some("--kernel"))];
        for (client, flag) in
            clients.into_iter().take(if rustix::process::geteuid().is_root() { 2 } else { 1 })
        {
            let flags = ["mount", "--foreground"].into_iter().chain(flag).map(OsString::from);
            if let Ok(mount) = mount(
                dir,
                &Vec::from_iter(flags.chain(client_args.to_vec()).chain(["--".into(), dir.into()])),
            )
            .await
            {
                eprintln!("Granta is mounted at {} with {client}. Ctrl-C stops it.", dir.display());
                return Some((dir.into(), mount));
            }
        }
    }
    let (socket, dir) = (socket.display(), dir.unwrap_or(Path::new("DIR")).display());
    eprintln!("Granta is serving at {socket}. Ctrl-C stops it. To connect:");
    eprintln!("  granta --server {socket} ls /");
    eprintln!("  granta --server {socket} mount {dir}");
    eprintln!("  sudo mount -t 9p -o trans=unix,{V9FS_OPTIONS} {socket} {dir}");
    eprintln!("  9pfuse 'unix!{socket}' {dir}");
    None
}

/// If this fails, the process has said why.
async fn mount(dir: &Path, args: &[OsString]) -> anyhow::Result<Child> {
    let (was_mounted, mut child) = (is_mounted(dir).unwrap_or(false), start("granta", args)?);
    while was_mounted || !is_mounted(dir).unwrap_or(false) {
        ensure!(child.try_wait()?.is_none(), "the mount did not start");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    Ok(child)
}

async fn unmount(dir: &Path, mount: Child) -> anyhow::Result<()> {
    // What has been written must reach the server even if a program keeps the mount busy.
    if let Ok(top) = std::fs::File::open(dir) {
        let _ = (rustix::fs::syncfs(&top), top.sync_all());
    }
    tokio::time::timeout(UNMOUNT_TIME_MAX, stop("the mount", mount)).await.unwrap_or(Ok(()))
}
