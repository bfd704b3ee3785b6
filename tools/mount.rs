//! `granta mount`: with our own FUSE client, or with v9fs over a socket that we have made.

use crate::{path::StorePath, proxy};
use anyhow::{Context, bail, ensure};
use granta_client::{Address, Node};
use granta_mount::{Locking, Options};
use granta_service::{Termination, log::Logging, paths};
use granta_wire::{
    capability::Capability,
    control::{parse_lifetime, parse_size},
};
use rustix::mount::{MountFlags, UnmountFlags};
use std::{
    ffi::CString,
    fs::{self, File},
    io::{self, Read, Write},
    os::{fd::AsRawFd, unix::net::UnixStream},
    path::{Path, PathBuf},
    process::{Command, ExitCode, Stdio},
    time::Duration,
};

pub const V9FS_OPTIONS: &str = "version=9p2000.L,msize=1048576,cache=mmap,posixacl,locktimeout=1";
/// Ends what the background process has to say, if it has mounted.
const READY: u8 = 0;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Locks {
    /// Many readers or one writer
    Exclusive,
    /// Many readers, or any readers and writers on one mount
    Cowriters,
}

#[derive(clap::Args)]
pub struct Args {
    /// Where to mount; made if it does not exist
    pub dir: PathBuf,
    /// The directory of the store to mount
    #[arg(long, default_value = "/")]
    pub path: StorePath,
    /// Use the kernel's v9fs, which needs root and does not reconnect
    #[arg(long, conflicts_with_all = ["locks", "timeout", "cache_dir", "cache_size"])]
    kernel: bool,
    /// Refuse all changes
    #[arg(long)]
    read_only: bool,
    /// Let setuid bits and devices have their effect; for root
    #[arg(long)]
    suid: bool,
    /// Have every open take a lock on the whole file, which is enforced against all clients
    #[arg(long, value_name = "MODE")]
    locks: Option<Locks>,
    /// How long programs wait for a server that is away, before they get an error
    #[arg(long, value_name = "DURATION", default_value = "60s", value_parser = parse_lifetime)]
    timeout: Duration,
    /// Where immutable files are kept [default: ~/.cache/granta]
    #[arg(long, value_name = "DIR")]
    cache_dir: Option<PathBuf>,
    /// How much of them to keep; 0 is none
    #[arg(long, value_name = "SIZE", default_value = "1G", value_parser = parse_size)]
    cache_size: u64,
    /// Stay until it is unmounted, and log to standard error instead of mount.log in the cache's folder
    #[arg(long)]
    foreground: bool,
    #[arg(long, hide = true)]
    detached: bool,
    #[command(flatten)]
    logging: Logging,
}

pub async fn run(
    args: Args,
    server: Address,
    capability: Option<Capability>,
) -> anyhow::Result<ExitCode> {
    if !args.foreground && !args.detached {
        return detach();
    }
    args.logging.start();
    let mut termination = Termination::catch_with_hangup()?;
    let context = || format!("cannot mount at {}", args.dir.display());
    // A mount whose process has died is in the way, and of no use to anyone.
    if rustix::fs::statfs(&args.dir).is_err_and(|errno| errno == rustix::io::Errno::NOTCONN) {
        unmount(&args.dir);
    }
    let dir = fs::create_dir_all(&args.dir)
        .and_then(|()| args.dir.canonicalize())
        .with_context(context)?;
    ensure!(!is_mounted(&dir)?, "{} is a mount point already", dir.display());
    let cache = args
        .cache_dir
        .as_deref()
        .map(std::path::absolute)
        .transpose()?
        .map_or_else(paths::default_cache, Ok)?;
    let path = args.path.to_bytes();
    let server = match server {
        Address::Unix(socket) => Address::Unix(std::path::absolute(socket)?),
        other => other,
    };
    let served = if args.kernel {
        kernel(&args, &dir, server, capability).await
    } else {
        let options = Options {
            server,
            aname: [
                capability.map(|capability| capability.reveal()).unwrap_or_default().into_bytes(),
                path,
            ]
            .concat(),
            patience: args.timeout,
            locking: args.locks.map(|locks| {
                if let Locks::Exclusive = locks { Locking::Exclusive } else { Locking::Cowriters }
            }),
            copies: (args.cache_size > 0).then(|| (cache.join("files"), args.cache_size)),
            is_read_only: args.read_only,
            is_trusted: args.suid,
        };
        fuse(options, dir.clone()).await
    };
    let mut served = served.map_err(|error| match error.downcast_ref() {
        Some(granta_client::Error::Refused(_)) => {
            error.context(format!("the server refuses to mount its directory {}", args.path))
        }
        _ => error.context(context()),
    })?;
    if args.detached {
        let log = fs::create_dir_all(&cache)
            .and_then(|()| File::options().create(true).append(true).open(cache.join("mount.log")));
        io::stderr().write_all(&[READY])?;
        rustix::stdio::dup2_stderr(log.or_else(|_| File::create("/dev/null"))?)?;
        // Neither the terminal nor the folder that it was started in is to be held.
        let _ = rustix::process::setsid();
        std::env::set_current_dir("/")?;
    }
    loop {
        tokio::select! {
            ended = &mut served => return ended?.map(|()| ExitCode::SUCCESS),
            () = termination.requested() => match args.kernel {
                true => unmount_v9fs(&dir).await,
                false => unmount(&dir),
            },
        }
    }
}

/// Runs this same command again in the background, and returns once that has mounted or failed.
fn detach() -> anyhow::Result<ExitCode> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args(std::env::args_os().skip(1)).arg("--detached");
    let mut child =
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn()?;
    let mut words = Vec::new();
    child.stderr.take().context("the mount has no voice")?.read_to_end(&mut words)?;
    let is_mounted = words.contains(&READY);
    words.retain(|&byte| byte != READY);
    io::stderr().write_all(&words)?;
    Ok(if is_mounted { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

pub fn is_mounted(dir: &Path) -> io::Result<bool> {
    use std::os::unix::fs::MetadataExt;
    Ok(dir.metadata()?.dev() != dir.join("..").metadata()?.dev())
}

type Served = tokio::task::JoinHandle<anyhow::Result<()>>;

async fn fuse(options: Options, dir: PathBuf) -> anyhow::Result<Served> {
    if let Err(error) = File::options().read(true).write(true).open("/dev/fuse") {
        bail!("/dev/fuse: {error}; FUSE must be loaded and open to you, or as root try --kernel");
    }
    let mounted = tokio::task::spawn_blocking(move || granta_mount::mount(options, &dir)).await?;
    let mounted = mounted.map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => {
            anyhow::Error::from(error).context("fusermount3 is needed; install the package fuse3")
        }
        _ => error.downcast::<granta_client::Error>().map_or_else(Into::into, Into::into),
    })?;
    Ok(tokio::task::spawn_blocking(move || Ok(mounted.serve()?)))
}

/// The kernel gets one end of a pair of sockets, and we add the capability and TLS behind the other.
async fn kernel(
    args: &Args,
    dir: &Path,
    server: Address,
    capability: Option<Capability>,
) -> anyhow::Result<Served> {
    let aname = args.path.to_bytes();
    ensure!(!aname.contains(&b','), "v9fs cannot mount a path that has a comma");
    if capability.is_none() {
        Node::connect(&server, &aname).await?;
    }
    let (ours, theirs) = UnixStream::pair()?;
    ours.set_nonblocking(true)?;
    let upstream = server.dial(capability.map(|capability| capability.claim.server)).await?;
    let relay =
        tokio::spawn(proxy::relay(tokio::net::UnixStream::from_std(ours)?, upstream, capability));
    let (fd, dir) = (theirs.as_raw_fd(), dir.to_owned());
    let options = CString::new(
        [format!("trans=fd,rfdno={fd},wfdno={fd},{V9FS_OPTIONS},aname=").into_bytes(), aname]
            .concat(),
    )?;
    let mut flags =
        if args.suid { MountFlags::empty() } else { MountFlags::NOSUID | MountFlags::NODEV };
    flags.set(MountFlags::RDONLY, args.read_only);
    let source = format!("{}{server}", capability.map_or("", |_| crate::here::HIDDEN_CAPABILITY));
    match tokio::task::spawn_blocking(move || {
        rustix::mount::mount(source, &dir, "9p", flags, &*options)
    })
    .await?
    {
        Ok(()) => Ok(relay),
        Err(rustix::io::Errno::NODEV) => bail!("this kernel has no v9fs"),
        Err(rustix::io::Errno::PERM) => bail!("v9fs needs root"),
        Err(errno @ (rustix::io::Errno::NOENT | rustix::io::Errno::NOTDIR)) => {
            Err(granta_client::Error::Refused(errno).into())
        }
        Err(errno) => bail!("{}", granta_wire::explain(errno)),
    }
}

/// Detaches the mount now. It ends when the last program lets go of it.
pub fn unmount(dir: &Path) {
    if rustix::mount::unmount(dir, UnmountFlags::DETACH).is_err() {
        let _ = ["fusermount3", "fusermount"]
            .into_iter()
            .find(|helper| Command::new(helper).arg("-uz").arg(dir).status().is_ok());
    }
}

/// v9fs sends requests as it unmounts, which this process must relay. If it waited for them itself, not even
/// SIGKILL could close the socket, and every `sync` on the machine would hang.
async fn unmount_v9fs(dir: &Path) {
    let mut umount = tokio::process::Command::new("umount");
    if let Err(error) = umount.args(["--lazy", "--no-canonicalize"]).arg(dir).status().await {
        tracing::error!(%error, "cannot run umount");
    }
}
