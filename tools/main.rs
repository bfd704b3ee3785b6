//! `granta`, the command for using and looking after a store.

mod bench;
mod control;
mod copy;
mod history;
mod inspect;
mod offline;
mod path;
mod print;
mod proxy;
mod run;
mod share;
mod up;

use clap::{Parser, Subcommand};
use granta_client::{Address, Node};
use granta_wire::{
    Errno,
    capability::Capability,
    control::{Class, Command as Ctl, Keep, Which, parse_size},
};
use path::StorePath;
use print::Printer;
use std::{ffi::OsString, io, path::PathBuf, process::ExitCode};

/// Uses and looks after a Granta store. PATH is a path in the store, from its root.
#[derive(Parser)]
#[command(name = "granta", version)]
struct Args {
    /// fsd's socket, or HOST:PORT [default: the socket of a bare fsd]
    #[arg(long, global = true, env = "GRANTA_SERVER", value_name = "ADDR")]
    server: Option<Address>,
    /// Attach with the capability in this file; over TCP, with TLS
    #[arg(long, global = true, env = "GRANTA_CAP_FILE", value_name = "FILE")]
    cap_file: Option<PathBuf>,
    /// Print JSON, for scripts
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Start fsd and gcd, mount the store, and stop everything on Ctrl-C
    Up(up::Args),
    #[command(flatten)]
    Online(Online),
    /// Run a command in one transaction on a mount, and commit if it exits with 0
    Run(run::Args),
    /// Give stock clients a private local socket onto a TLS server, with the rights of --cap-file
    Proxy { socket: PathBuf },
    /// Measure any 9P2000.L server
    Bench(bench::Args),
    /// Check the structure and checksums of an image that is not being served
    Check {
        image: PathBuf,
        /// Mend what can be mended, and list what is lost
        #[arg(long)]
        repair: bool,
        /// Check this replica together with the image; may be repeated
        #[arg(long, value_name = "IMAGE")]
        mirror: Vec<PathBuf>,
    },
    /// Make an image on a block device. fsd makes image files itself
    Format {
        device: PathBuf,
        /// [default: all of the device]
        #[arg(long, value_parser = parse_size)]
        size: Option<u64>,
        /// Overwrite a device that is not blank
        #[arg(long)]
        force: bool,
    },
}

/// The commands that talk to a running server.
#[derive(Subcommand)]
enum Online {
    /// List a directory
    Ls {
        #[arg(default_value = "/")]
        path: StorePath,
        /// Show modes, owners, sizes and times
        #[arg(short)]
        long: bool,
    },
    /// Print a file
    Cat { path: StorePath },
    /// Show a file's attributes
    Stat { path: StorePath },
    /// Make a directory
    Mkdir {
        path: StorePath,
        /// Make missing parents too, and accept a directory that exists
        #[arg(short)]
        parents: bool,
    },
    /// Copy a local file or tree to exactly PATH, keeping modes, times and links
    Put { local: PathBuf, path: StorePath },
    /// Copy a file or tree to exactly LOCAL, keeping modes, times and links
    Get { path: StorePath, local: PathBuf },
    /// Add an edge at PATH to the object at TARGET, which is a path or a capability
    Preserve { target: OsString, path: StorePath },
    /// Remove one edge at once, whatever lies under it
    Delete { path: StorePath },
    /// Make this edge the one that appears as the directory
    Rehome { path: StorePath },
    /// List the edges that keep an object alive
    Why { path: StorePath },
    /// Make, list and delete named instants, which appear in .granta/snap
    Snapshot {
        #[command(subcommand)]
        action: Option<history::Snapshot>,
    },
    /// List the versions that a name has had
    Log { path: StorePath },
    /// Put a file or tree back as it was, all at once
    Restore {
        path: StorePath,
        /// A time, an age such as 10m, or a snapshot
        #[arg(long, value_name = "WHEN")]
        at: OsString,
    },
    /// Make a writable copy of a file or tree, without copying its data
    Clone {
        from: StorePath,
        path: StorePath,
        /// Copy FROM as it was at this time or age, or in this snapshot
        #[arg(long, value_name = "WHEN")]
        at: Option<OsString>,
    },
    /// Show or set the class of a file, or of what will be made in a directory
    Class {
        path: StorePath,
        /// normal, special, immutable or scratch
        #[arg(value_parser = Class::parse)]
        class: Option<Class>,
    },
    /// Show or set the least number of versions kept of a name, or of all names in a tree
    Keep {
        path: StorePath,
        /// A number, or `inherit`
        #[arg(value_name = "N", value_parser = Keep::parse)]
        count: Option<Keep>,
    },
    /// Erase every past version of a name, and wipe their bytes from the image
    Purge { path: StorePath },
    /// Print a new capability for PATH, which mounts as an aname
    Grant(share::GrantArgs),
    /// List the grants on PATH and below it
    Grants {
        #[arg(default_value = "/")]
        path: StorePath,
    },
    /// Withdraw a grant, and all that were made from it
    Revoke {
        #[arg(value_name = "CAPABILITY|ID", value_parser = Which::parse)]
        grant: Which,
    },
    /// Show or set the limits on a tree
    Quota(share::QuotaArgs),
    /// Show the server's objects, space and health
    Status,
    /// Verify every block while serving, and heal what can be healed
    Scrub {
        /// Bytes to verify each second; 0 is no limit [default: 100M]
        #[arg(long, value_name = "SIZE", value_parser = parse_size)]
        rate: Option<u64>,
    },
    /// Show, add, remove and refresh replicas
    Mirror {
        #[command(subcommand)]
        action: Option<control::Mirror>,
    },
    /// Show or set how many replicas must hold a file below PATH before its close returns
    Paranoia {
        path: StorePath,
        /// A number, or `inherit`
        #[arg(value_parser = control::parse_factor)]
        factor: Option<control::Factor>,
    },
    /// Gather free space while serving, so that new files are contiguous
    Compact,
    /// Enlarge the image to SIZE while serving
    Grow {
        #[arg(value_parser = parse_size)]
        size: u64,
    },
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let outcome = match run(granta_service::arguments()).await {
        Ok(status) => return status,
        Err(error) => Err(error),
    };
    // A reader that has seen enough, as `head` has, is no failure.
    let closed = |error: &anyhow::Error| {
        error.downcast_ref::<io::Error>().is_some_and(|e| e.kind() == io::ErrorKind::BrokenPipe)
    };
    granta_service::conclude(
        "granta",
        outcome.or_else(|error| if closed(&error) { Ok(()) } else { Err(error) }),
    )
}

async fn run(Args { server, cap_file, json, command }: Args) -> anyhow::Result<ExitCode> {
    let server = server.unwrap_or_else(|| Address::Unix(granta_service::paths::default_socket()));
    let capability = || cap_file.as_deref().map(granta_service::read_capability).transpose();
    let printer = Printer { json };
    match command {
        Command::Run(args) => return run::run(args).await,
        Command::Up(args) => up::run(args, &server).await,
        Command::Check { image, repair, mirror } => offline::check(printer, image, mirror, repair),
        Command::Format { device, size, force } => offline::format(&device, size, force),
        Command::Proxy { socket } => proxy::run(socket, &server, capability()?).await,
        Command::Bench(args) => bench::run(args, &server, capability()?, printer),
        Command::Online(command) => {
            online(command, &attach(&server, capability()?).await?, printer).await
        }
    }
    .map(|()| ExitCode::SUCCESS)
}

async fn attach(server: &Address, capability: Option<Capability>) -> anyhow::Result<Node> {
    let aname = capability.map(|capability| capability.reveal()).unwrap_or_default();
    match Node::connect(server, aname.as_bytes()).await {
        Err(error) if capability.is_none() && error.errno() == Some(Errno::ACCESS) => {
            anyhow::bail!("{server} needs a capability; give one with --cap-file")
        }
        attached => Ok(attached?),
    }
}

async fn online(command: Online, root: &Node, printer: Printer) -> anyhow::Result<()> {
    match command {
        Online::Ls { path, long } => inspect::ls(root, printer, &path, long).await,
        Online::Cat { path } => inspect::cat(root, &path).await,
        Online::Stat { path } => inspect::stat(root, printer, &path).await,
        Online::Why { path } => inspect::why(root, printer, &path).await,
        Online::Status => inspect::status(root, printer).await,
        Online::Put { local, path } => copy::put(root, printer, &local, &path).await,
        Online::Get { path, local } => copy::get(root, printer, &path, &local).await,
        Online::Mkdir { path, parents } => control::mkdir(root, &path, parents).await,
        Online::Preserve { target, path } => control::preserve(root, target, &path).await,
        Online::Grant(args) => share::grant(root, printer, args).await,
        Online::Grants { path } => share::grants(root, printer, &path).await,
        Online::Revoke { grant } => share::revoke(root, grant).await,
        Online::Quota(args) => share::quota(root, printer, args).await,
        Online::Delete { path } => {
            control::edit(root, "delete", &path, |path| Ctl::Delete { path }).await
        }
        Online::Rehome { path } => {
            control::edit(root, "rehome", &path, |path| Ctl::Rehome { path }).await
        }
        Online::Scrub { rate } => control::scrub(root, printer, rate).await,
        Online::Mirror { action } => control::mirror(root, printer, action).await,
        Online::Paranoia { path, factor } => control::paranoia(root, printer, &path, factor).await,
        Online::Snapshot { action } => history::snapshot(root, printer, action).await,
        Online::Log { path } => history::log(root, printer, &path).await,
        Online::Restore { path, at } => history::restore(root, printer, &path, at).await,
        Online::Clone { from, path, at } => history::clone(root, &from, at, &path).await,
        Online::Class { path, class } => history::class(root, printer, &path, class).await,
        Online::Keep { path, count } => history::keep(root, printer, &path, count).await,
        Online::Purge { path } => history::purge(root, printer, &path).await,
        Online::Compact => control::compact(root, printer).await,
        Online::Grow { size } => control::grow(root, size).await,
    }
}
