//! The command line.

use crate::{
    backup, bench, cluster, control, history, mount, path::StorePath, picture, run, sets, share, up,
};
use clap::{Parser, Subcommand};
use granta_client::Address;
use granta_wire::control::{Class, Keep, parse_size};
use std::{ffi::OsString, path::PathBuf};

/// Uses and looks after a Granta store. PATH is a path in the store: from its root, or inside a mount from the working directory.
#[derive(Parser)]
#[command(name = "granta", version)]
pub struct Args {
    /// fsd's socket, or HOST:PORT [default: that of the mount that you are in, or else the socket of a bare fsd]
    #[arg(long, global = true, display_order = 100, env = "GRANTA_SERVER", value_name = "ADDR")]
    pub server: Option<Address>,
    /// Attach with the capability in this file; over TCP, with TLS
    #[arg(long, global = true, display_order = 100, env = "GRANTA_CAP_FILE", value_name = "FILE")]
    pub cap_file: Option<PathBuf>,
    /// Print JSON, for scripts
    #[arg(long, global = true, display_order = 100)]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Start fsd and gcd, mount the store, and stop everything on Ctrl-C
    Up(up::Args),
    /// Stop what `up` started, once all that was written is safe
    Down(up::down::Args),
    /// Mount the store, with a cache, and ride out restarts of the server
    Mount(mount::Args),
    #[command(flatten)]
    Online(Online),
    /// Run a command in one transaction on a mount, and commit if it exits with 0
    Run(run::Args),
    /// Give stock clients a private local socket onto a TLS server, with the rights of --cap-file
    Proxy {
        socket: PathBuf,
        #[command(flatten)]
        logging: granta_service::log::Logging,
    },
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
    /// Check that a dump is whole, without loading it
    Verify {
        /// A dump, or - for standard input
        file: PathBuf,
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
pub enum Online {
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
        #[arg(value_name = "PATH", required = true)]
        paths: Vec<StorePath>,
        /// Make missing parents too, and accept a directory that exists
        #[arg(short)]
        parents: bool,
    },
    /// Copy a local file or tree to exactly PATH, keeping modes, times and links
    Put {
        /// A file or tree, or - for standard input
        local: PathBuf,
        path: StorePath,
    },
    /// Copy a file or tree to exactly LOCAL, keeping modes, times and links
    Get {
        path: StorePath,
        /// Where to put it, or - for standard output
        local: PathBuf,
    },
    /// Add an edge at PATH to the object at TARGET, which is a path or a capability
    Preserve { target: control::Preserved, path: StorePath },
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
        #[arg(value_name = "CAPABILITY|FILE|ID", value_parser = share::Revoked::parse)]
        grant: share::Revoked,
    },
    /// Show or set the limits on a tree
    Quota(share::QuotaArgs),
    /// Show the server's objects, space and health
    Status,
    /// List the locks that clients hold, or break those on a file
    Locks {
        /// Break every lock on this file; its holders then get errors
        #[arg(long = "break", value_name = "PATH")]
        broken: Option<StorePath>,
    },
    /// Store a directory's changed files as immutable versions, and a manifest that names them
    Publish(sets::PublishArgs),
    /// Set up or update a working directory from a manifest, without copying data
    Bringover(sets::BringoverArgs),
    /// Watch operations, latency, the cache, clients and the collector
    Top(picture::top::Args),
    /// Print the graph of directories as DOT, with cycles and unreachable parts marked
    Graph {
        /// Show only what this reaches
        path: Option<StorePath>,
    },
    /// Draw the use and fragmentation of the image's cylinders
    Map,
    /// Write a consistent backup of a tree as one stream, while serving
    Dump(backup::DumpArgs),
    /// Load a dump, all at once or not at all
    Load {
        /// A dump, or - for standard input
        file: PathBuf,
        /// A new or empty directory; for an incremental dump, the copy of its base
        #[arg(default_value = "/")]
        path: StorePath,
    },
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
    /// Show the members of the cluster and their health, or forget one
    Cluster {
        #[command(subcommand)]
        action: Option<cluster::Action>,
    },
    /// Move a tree to another member of the cluster, while it is in use
    Move {
        path: StorePath,
        /// The member's name
        #[arg(value_name = "SERVER")]
        to: String,
    },
    /// Gather free space while serving, so that new files are contiguous
    Compact,
    /// Enlarge the image to SIZE while serving
    Grow {
        #[arg(value_parser = parse_size)]
        size: u64,
    },
}
