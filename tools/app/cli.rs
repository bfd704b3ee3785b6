//! The command line: the global options, and the list of subcommands.
//!
//! Doc comments on clap's types become `--help`. A subcommand's help is on its own struct.

use crate::{
    commands::{
        cluster, files, forks, history, links, maintenance, monitoring, service, sharing,
        transactions, web,
    },
    session::{command::execute, endpoint::GlobalOptions},
};
use granta_client::Address;
use std::{path::PathBuf, process::ExitCode};

/// Use and administer a Granta file store
#[derive(clap::Parser)]
#[command(name = "granta", version)]
pub(super) struct Cli {
    /// The server's Unix socket, HOST:PORT or vsock:CID:PORT; several, with commas between, mean
    /// whichever is active [default: the server of the mount that you are in,
    /// or else fsd's default socket]
    #[arg(long, global = true, display_order = 100, env = "GRANTA_SERVER", value_name = "ADDR")]
    pub server: Option<Address>,
    /// A file that holds a capability (an access token from `granta grant`); over TCP, this also
    /// turns on TLS
    #[arg(long, global = true, display_order = 100, env = "GRANTA_CAP_FILE", value_name = "FILE")]
    pub cap_file: Option<PathBuf>,
    /// Print results, warnings and errors as JSON, for scripts
    #[arg(long, global = true, display_order = 100)]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(clap::Subcommand)]
pub(super) enum Command {
    Up(service::up::Up),
    Down(service::down::Down),
    Mount(service::mount::Mount),
    Ls(files::attributes::Ls),
    Cat(files::cat::Cat),
    Stat(files::attributes::Stat),
    Mkdir(files::mkdir::Mkdir),
    Put(files::put::Put),
    Get(files::get::Get),
    Preserve(links::edit::Preserve),
    Delete(links::edit::Delete),
    Rehome(links::edit::Rehome),
    Why(links::why::Why),
    Log(history::log::Log),
    Deleted(history::deleted::Deleted),
    Undelete(history::undelete::Undelete),
    Watch(history::watch::Watch),
    Restore(history::restore::Restore),
    Clone(history::clone::CloneTree),
    Snapshot(history::snapshot::Snapshot),
    Keep(history::keep::Keep),
    Purge(history::purge::Purge),
    Fork(forks::fork::Fork),
    Forks(forks::list::List),
    Diff(forks::diff::Diff),
    Merge(forks::merge::Merge),
    Run(transactions::run::Run),
    Class(transactions::class::Class),
    Grant(sharing::grants::Grant),
    Grants(sharing::grants::Grants),
    Revoke(sharing::grants::Revoke),
    Locks(sharing::locks::Locks),
    Publish(sharing::sets::publish::Publish),
    Bringover(sharing::sets::bringover::Bringover),
    Quota(sharing::quota::Quota),
    Proxy(sharing::proxy::Proxy),
    Cluster(cluster::members::Cluster),
    Move(cluster::move_tree::Move),
    Status(monitoring::status::Status),
    Top(monitoring::top::Top),
    Web(web::Web),
    Graph(monitoring::graph::Graph),
    Map(monitoring::map::Map),
    Bench(monitoring::bench::Bench),
    Dump(maintenance::backup::Dump),
    Load(maintenance::backup::Load),
    Verify(maintenance::backup::Verify),
    Mirror(maintenance::mirror::Mirror),
    Paranoia(maintenance::paranoia::Paranoia),
    Scrub(maintenance::scrub::Scrub),
    Du(maintenance::du::Du),
    Compress(maintenance::compress::Compress),
    Compact(maintenance::space::Compact),
    Grow(maintenance::space::Grow),
    Check(maintenance::offline::Check),
    Format(maintenance::offline::Format),
    ChangeKey(maintenance::keys::ChangeKey),
    ReplaceSecret(maintenance::keys::ReplaceSecret),
}

impl Command {
    pub(super) async fn run(self, options: &GlobalOptions) -> anyhow::Result<ExitCode> {
        let result = match self {
            Self::Up(command) => command.run(options).await,
            Self::Down(command) => command.run(options).await,
            Self::Mount(command) => return command.run(options).await,
            Self::Ls(command) => execute(command, options).await,
            Self::Cat(command) => execute(command, options).await,
            Self::Stat(command) => execute(command, options).await,
            Self::Mkdir(command) => execute(command, options).await,
            Self::Put(command) => execute(command, options).await,
            Self::Get(command) => execute(command, options).await,
            Self::Preserve(command) => execute(command, options).await,
            Self::Delete(command) => execute(command, options).await,
            Self::Rehome(command) => execute(command, options).await,
            Self::Why(command) => execute(command, options).await,
            Self::Log(command) => execute(command, options).await,
            Self::Deleted(command) => execute(command, options).await,
            Self::Undelete(command) => execute(command, options).await,
            Self::Watch(command) => command.run(options).await,
            Self::Restore(command) => execute(command, options).await,
            Self::Clone(command) => execute(command, options).await,
            Self::Snapshot(command) => execute(command, options).await,
            Self::Keep(command) => execute(command, options).await,
            Self::Purge(command) => execute(command, options).await,
            Self::Fork(command) => execute(command, options).await,
            Self::Forks(command) => execute(command, options).await,
            Self::Diff(command) => execute(command, options).await,
            Self::Merge(command) => execute(command, options).await,
            Self::Run(command) => return command.run().await,
            Self::Class(command) => execute(command, options).await,
            Self::Grant(command) => execute(command, options).await,
            Self::Grants(command) => execute(command, options).await,
            Self::Revoke(command) => execute(command, options).await,
            Self::Locks(command) => execute(command, options).await,
            Self::Publish(command) => execute(command, options).await,
            Self::Bringover(command) => execute(command, options).await,
            Self::Quota(command) => execute(command, options).await,
            Self::Proxy(command) => command.run(options).await,
            Self::Cluster(command) => command.dispatch(options).await,
            Self::Move(command) => execute(command, options).await,
            Self::Status(command) => command.dispatch(options).await,
            Self::Top(command) => execute(command, options).await,
            Self::Web(command) => command.run(options).await,
            Self::Graph(command) => execute(command, options).await,
            Self::Map(command) => execute(command, options).await,
            Self::Bench(command) => command.run(options).await,
            Self::Dump(command) => execute(command, options).await,
            Self::Load(command) => execute(command, options).await,
            Self::Verify(command) => command.run(options.printer),
            Self::Mirror(command) => execute(command, options).await,
            Self::Paranoia(command) => execute(command, options).await,
            Self::Scrub(command) => execute(command, options).await,
            Self::Du(command) => execute(command, options).await,
            Self::Compress(command) => execute(command, options).await,
            Self::Compact(command) => execute(command, options).await,
            Self::Grow(command) => execute(command, options).await,
            Self::Check(command) => command.run(options.printer),
            Self::ChangeKey(command) => command.run(options.printer),
            Self::ReplaceSecret(command) => command.run(options.printer),
            Self::Format(command) => command.run(options.printer),
        };
        result.map(|()| ExitCode::SUCCESS)
    }
}
