//! `granta mount`: mounts a store with Granta's FUSE client or, with `--kernel`, with Linux's own
//! 9P client, v9fs.
//!
//! Either way this process must live as long as the mount: it serves FUSE's requests, or relays
//! those of v9fs. Unless `--foreground` is given, the command starts a second copy of itself in the
//! background to do that, and exits once that copy has mounted.

use crate::{
    base::{
        mount_point::{is_mounted, unmount},
        mount_table::HIDDEN_CAPABILITY_PREFIX,
    },
    client::{path::StorePath, relay::relay},
    session::{
        endpoint::{Endpoint, GlobalOptions},
        operands::endpoint_for_directory,
    },
};
use anyhow::{Context, bail, ensure};
use granta_client::{Address, Node};
use granta_mount::{Locking, Options, Settings};
use granta_service::{Termination, log::Logging, paths};
use granta_wire::{
    capability::Capability,
    control::{parse_lifetime, parse_size},
};
use rustix::mount::MountFlags;
use serde_json::json;
use std::{
    ffi::CString,
    fs::{self, File},
    io::{self, Read, Write},
    os::{fd::AsRawFd, unix::net::UnixStream},
    path::{Path, PathBuf},
    process::{Command, ExitCode, Stdio},
    time::Duration,
};

/// The mount options that we recommend for v9fs.
pub(crate) const V9FS_OPTIONS: &str =
    "version=9p2000.L,msize=1048576,cache=mmap,posixacl,locktimeout=1";
/// The byte that the background process writes to its standard error, a pipe to its parent, once it
/// has mounted.
const READY: u8 = 0;

#[derive(Clone, Copy, clap::ValueEnum)]
enum LockMode {
    /// Many readers, or one writer
    Exclusive,
    /// Many readers, or any number of readers and writers that are all on one mount
    Cowriters,
}

/// Mount a store on a local directory
///
/// The mount uses FUSE and needs no root. It caches files, and reconnects if the server restarts.
/// The command returns once the store is mounted; unmount it with `fusermount3 -u DIR`.
#[derive(clap::Args)]
pub(crate) struct Mount {
    /// The local directory to mount on; it is created if it does not exist
    dir: PathBuf,
    /// The directory in the store to mount
    #[arg(long, default_value = "/")]
    path: StorePath,
    /// Use Linux's own 9P client (v9fs) instead of FUSE; it needs root, and does not reconnect
    #[arg(long, conflicts_with_all = ["locks", "timeout", "cache_dir", "cache_size", "cached_files", "relatime", "local_locks", "notify"])]
    kernel: bool,
    /// Mount read-only
    #[arg(long)]
    read_only: bool,
    /// Honour setuid bits and device files; needs root
    #[arg(long)]
    suid: bool,
    /// Refuse to run programs from the mount
    #[arg(long)]
    noexec: bool,
    /// Update a file's access time when it is opened for reading, if that is older than its last
    /// change or than a day
    #[arg(long)]
    relatime: bool,
    /// Keep fcntl and flock locks on this machine; with --read-only, this also makes opens much faster
    #[arg(long, conflicts_with = "locks")]
    local_locks: bool,
    /// Raise inotify events for the changes that other clients make, so that editors and dev servers
    /// reload; to refuse writes as well, use a read-only capability instead of --read-only
    #[arg(long, conflicts_with = "read_only")]
    notify: bool,
    /// Lock each file for as long as it is open; the server enforces the lock against all clients
    #[arg(long, value_name = "MODE")]
    locks: Option<LockMode>,
    /// How long programs wait for an unreachable server before they get an I/O error
    #[arg(long, value_name = "DURATION", default_value = "60s", value_parser = parse_lifetime)]
    timeout: Duration,
    /// The local directory for cached copies of immutable files, and for mount.log [default:
    /// ~/.cache/granta]
    #[arg(long, value_name = "DIR")]
    cache_dir: Option<PathBuf>,
    /// How much disk space those copies may use; 0 turns them off
    #[arg(long, value_name = "SIZE", default_value = "1G", value_parser = parse_size)]
    cache_size: u64,
    /// About how many files and directories the mount keeps in memory
    #[arg(long, value_name = "COUNT", default_value = "400000", value_parser = clap::value_parser!(u32).range(1000..=800_000))]
    cached_files: u32,
    /// Keep running until the store is unmounted, and log to standard error instead of mount.log
    #[arg(long)]
    foreground: bool,
    /// Set by `detach` on the background process.
    #[arg(long, hide = true)]
    detached: bool,
    #[command(flatten)]
    logging: Logging,
}

impl Mount {
    pub(crate) async fn run(mut self, options: &GlobalOptions) -> anyhow::Result<ExitCode> {
        let Endpoint { server, capability, .. } =
            endpoint_for_directory(options, &mut self.path).await?;
        let mounted = json!({ "dir": self.dir.to_string_lossy(), "server": server.to_string() });
        let status = if self.foreground || self.detached {
            serve(self, server, capability).await?
        } else {
            detach()?
        };
        if status == ExitCode::SUCCESS {
            options.printer.confirm(&mounted)?;
        }
        Ok(status)
    }
}

/// Mounts, and serves the mount until it is unmounted. A signal to stop unmounts it.
async fn serve(
    args: Mount,
    server: Address,
    capability: Option<Capability>,
) -> anyhow::Result<ExitCode> {
    args.logging.start();
    let mut termination = Termination::catch_with_hangup()?;
    let context = || format!("cannot mount at {}", args.dir.display());
    // If an earlier mount's process has died, that mount is useless and blocks the directory.
    if rustix::fs::statfs(&args.dir).is_err_and(|errno| errno == rustix::io::Errno::NOTCONN) {
        unmount(&args.dir);
    }
    let dir = fs::create_dir_all(&args.dir)
        .and_then(|()| args.dir.canonicalize())
        .with_context(context)?;
    ensure!(
        !is_mounted(&dir)?,
        "{} is already a mount point; unmount it first, or choose another directory",
        dir.display()
    );
    let cache = args
        .cache_dir
        .as_deref()
        .map(std::path::absolute)
        .transpose()?
        .map_or_else(paths::default_cache, Ok)?;
    let path = args.path.to_bytes();
    let server = server.absolute()?;
    let served = if args.kernel {
        mount_v9fs(&args, &dir, server, capability).await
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
                if let LockMode::Exclusive = locks {
                    Locking::Exclusive
                } else {
                    Locking::Cowriters
                }
            }),
            copies: (args.cache_size > 0).then(|| (cache.join("files"), args.cache_size)),
            is_read_only: args.read_only,
            is_trusted: args.suid,
        };
        let mut settings = Settings::default();
        (settings.is_relatime, settings.is_noexec) = (args.relatime, args.noexec);
        (settings.has_local_locks, settings.cached_files) =
            (args.local_locks, args.cached_files as usize);
        settings.notifies = args.notify;
        mount_fuse(options, settings, dir.clone()).await
    };
    let mut served = served.map_err(|error| match error.downcast_ref() {
        Some(granta_client::Error::Refused(_)) => {
            error.context(format!("the server refused to mount its directory {}", args.path))
        }
        _ => error.context(context()),
    })?;
    if args.detached {
        let log = fs::create_dir_all(&cache)
            .and_then(|()| File::options().create(true).append(true).open(cache.join("mount.log")));
        io::stderr().write_all(&[READY])?;
        rustix::stdio::dup2_stderr(log.or_else(|_| File::create("/dev/null"))?)?;
        // Leave the terminal's session, and stop keeping the starting directory busy.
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
    // The flag must come before any `--`.
    let mut args = Vec::from_iter(std::env::args_os().skip(1));
    args.insert(args.iter().position(|arg| arg == "--").unwrap_or(args.len()), "--detached".into());
    command.args(args);
    let mut child =
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn()?;
    let mut messages = Vec::new();
    child
        .stderr
        .take()
        .context("cannot read the output of the background process")?
        .read_to_end(&mut messages)?;
    let is_mounted = messages.contains(&READY);
    messages.retain(|&byte| byte != READY);
    io::stderr().write_all(&messages)?;
    Ok(if is_mounted { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// The task that serves a mount. It ends when the mount does.
type ServeTask = tokio::task::JoinHandle<anyhow::Result<()>>;

async fn mount_fuse(
    options: Options,
    settings: Settings,
    dir: PathBuf,
) -> anyhow::Result<ServeTask> {
    if let Err(error) = File::options().read(true).write(true).open("/dev/fuse") {
        bail!(
            "cannot open /dev/fuse: {error}; load the fuse module and make that device \
             accessible to you, or as root try --kernel"
        );
    }
    let mounted =
        tokio::task::spawn_blocking(move || granta_mount::mount_with(options, settings, &dir))
            .await?;
    let mounted = mounted.map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => {
            anyhow::Error::from(error).context("fusermount3 is needed; install the package fuse3")
        }
        _ => error.downcast::<granta_client::Error>().map_or_else(Into::into, Into::into),
    })?;
    Ok(tokio::task::spawn_blocking(move || Ok(mounted.serve()?)))
}

/// Mounts with v9fs, which knows nothing of TLS. The kernel gets one end of a socket pair, and we
/// relay from the other end to the server, adding TLS and the capability.
async fn mount_v9fs(
    args: &Mount,
    dir: &Path,
    server: Address,
    capability: Option<Capability>,
) -> anyhow::Result<ServeTask> {
    let aname = args.path.to_bytes();
    ensure!(
        !aname.contains(&b','),
        "v9fs cannot mount a path that contains a comma; leave out --kernel to use FUSE"
    );
    // Try the path ourselves first, for a better error than the kernel would give. With a
    // capability we must not, since it may be good for only one use.
    if capability.is_none() {
        Node::connect(&server, &aname).await?;
    }
    let (ours, theirs) = UnixStream::pair()?;
    ours.set_nonblocking(true)?;
    let upstream = server.dial(capability.map(|capability| capability.claim.server)).await?;
    let relaying =
        tokio::spawn(relay(tokio::net::UnixStream::from_std(ours)?, upstream, capability));
    let (fd, dir) = (theirs.as_raw_fd(), dir.to_owned());
    let options = CString::new(
        [format!("trans=fd,rfdno={fd},wfdno={fd},{V9FS_OPTIONS},aname=").into_bytes(), aname]
            .concat(),
    )?;
    let mut flags =
        if args.suid { MountFlags::empty() } else { MountFlags::NOSUID | MountFlags::NODEV };
    flags.set(MountFlags::RDONLY, args.read_only);
    flags.set(MountFlags::NOEXEC, args.noexec);
    let source = format!("{}{server}", capability.map_or("", |_| HIDDEN_CAPABILITY_PREFIX));
    match tokio::task::spawn_blocking(move || {
        rustix::mount::mount(source, &dir, "9p", flags, &*options)
    })
    .await?
    {
        Ok(()) => Ok(relaying),
        Err(rustix::io::Errno::NODEV) => {
            bail!("this kernel has no v9fs; load the 9p module, or leave out --kernel to use FUSE")
        }
        Err(rustix::io::Errno::PERM) => {
            bail!("v9fs needs root; use sudo, or leave out --kernel to use FUSE")
        }
        Err(errno @ (rustix::io::Errno::NOENT | rustix::io::Errno::NOTDIR)) => {
            Err(granta_client::Error::Refused(errno).into())
        }
        Err(errno) => bail!("{}", granta_wire::explain(errno)),
    }
}

/// Unmounts by running `umount`, so that this process stays free to relay the requests that v9fs
/// sends as it unmounts.
///
/// If we made the system call ourselves, it would wait for replies that only we can relay. Not even
/// SIGKILL would then close the socket, and every `sync` on the machine would hang.
async fn unmount_v9fs(dir: &Path) {
    let mut umount = tokio::process::Command::new("umount");
    if let Err(error) = umount.args(["--lazy", "--no-canonicalize"]).arg(dir).status().await {
        tracing::error!(%error, "cannot run umount");
    }
}
