//! `granta up`: a server, a collector and a mount that live and end together.

use anyhow::{Context, bail, ensure};
use granta_client::{Address, Node};
use granta_service::Termination;
use granta_wire::control::parse_size;
use rustix::{
    mount::{MountFlags, UnmountFlags},
    process::{Pid, Signal, kill_process},
};
use std::{
    ffi::{CString, OsString},
    fs,
    path::{self, Path, PathBuf},
    process::Stdio,
    time::Duration,
};
use tokio::process::{Child, Command};

const V9FS_OPTIONS: &str = "trans=unix,version=9p2000.L,msize=1048576,cache=mmap,posixacl";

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
        let gcd = start("gcd", &[common, vec!["--server".into(), socket.into()]].concat())?;
        let mount = announce(args.dir.as_deref(), &path::absolute(socket)?).await;
        tokio::select! {
            () = termination.requested() => {}
            _ = fsd.wait() => {}
        }
        if let Some(mount) = mount {
            unmount(&mount).await;
        }
        stop("gcd", gcd).await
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

/// Mounts the store if it can, says how to reach it, and returns where it is mounted.
async fn announce(dir: Option<&Path>, socket: &Path) -> Option<PathBuf> {
    if let Some(dir) = dir {
        match mount(dir, socket).await {
            Ok((dir, client)) => {
                eprintln!("Granta is mounted at {} with {client}. Ctrl-C stops it.", dir.display());
                return Some(dir);
            }
            Err(error) => eprintln!("Cannot mount at {}: {error:#}.", dir.display()),
        }
    }
    let (socket, dir) = (socket.display(), dir.unwrap_or(Path::new("DIR")).display());
    eprintln!("Granta is serving at {socket}. Ctrl-C stops it. To connect:");
    eprintln!("  granta --server {socket} ls /");
    eprintln!("  sudo mount -t 9p -o {V9FS_OPTIONS} {socket} {dir}");
    eprintln!("  9pfuse 'unix!{socket}' {dir}");
    None
}

async fn mount(dir: &Path, socket: &Path) -> anyhow::Result<(PathBuf, &'static str)> {
    fs::create_dir_all(dir)?;
    let dir = dir.canonicalize()?;
    let flags = MountFlags::NOSUID | MountFlags::NODEV;
    let v9fs = match rustix::mount::mount(socket, &dir, "9p", flags, &*CString::new(V9FS_OPTIONS)?)
    {
        Ok(()) => return Ok((dir, "v9fs")),
        Err(rustix::io::Errno::NODEV) => "this kernel has no v9fs".into(),
        Err(rustix::io::Errno::PERM) => "v9fs needs root".into(),
        Err(errno) => format!("v9fs failed ({})", granta_wire::strerror(errno)),
    };
    let mut address = OsString::from("unix!");
    address.push(socket);
    match Command::new("9pfuse")
        .arg(address)
        .arg(&dir)
        .stdin(Stdio::null())
        .process_group(0)
        .status()
        .await
    {
        Ok(status) if status.success() => Ok((dir, "9pfuse")),
        Ok(status) => bail!("{v9fs}, and 9pfuse ended with {status}"),
        Err(_) => bail!("{v9fs}, and 9pfuse is not installed"),
    }
}

async fn unmount(dir: &Path) {
    // What the kernel has cached must reach the server even if a program keeps the mount busy.
    let _ = fs::File::open(dir).map(rustix::fs::syncfs);
    if rustix::mount::unmount(dir, UnmountFlags::DETACH).is_err() {
        for helper in ["fusermount3", "fusermount"] {
            if Command::new(helper).arg("-uz").arg(dir).status().await.is_ok() {
                return;
            }
        }
    }
}
