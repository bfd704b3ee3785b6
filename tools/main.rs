//! `granta`, the command for using and looking after a store.

mod args;
mod backup;
mod bench;
mod cluster;
mod control;
mod copy;
mod help;
mod history;
mod inspect;
mod mount;
mod offline;
mod path;
mod picture;
mod print;
mod proxy;
mod run;
mod sets;
mod share;
mod up;

use args::{Args, Command, Online};
use clap::{CommandFactory, FromArgMatches};
use granta_client::{Address, Node};
use granta_wire::{Errno, capability::Capability, control::Command as Ctl};
use print::Printer;
use std::{io, path::PathBuf, process::ExitCode};

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let parsed = granta_service::invocation(help::arrange(Args::command()))
        .and_then(|invocation| Ok((Args::from_arg_matches(&invocation.matches)?, invocation)));
    let (args, invocation) = parsed.unwrap_or_else(|error| help::refuse(error));
    Printer::choose(args.json);
    invocation.warnings.iter().for_each(print::warn);
    // A reader that has seen enough, as `head` has, is no failure.
    let closed = |error: &anyhow::Error| {
        error.downcast_ref::<io::Error>().is_some_and(|e| e.kind() == io::ErrorKind::BrokenPipe)
    };
    match run(args, invocation.settings).await {
        Ok(status) => status,
        Err(error) if closed(&error) => ExitCode::SUCCESS,
        Err(error) => {
            print::error(format_args!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}

async fn run(
    Args { server, cap_file, json, command }: Args,
    settings: Option<PathBuf>,
) -> anyhow::Result<ExitCode> {
    let server = server.unwrap_or_else(|| Address::Unix(granta_service::paths::default_socket()));
    let capability = || cap_file.as_deref().map(granta_service::read_capability).transpose();
    let printer = Printer { json };
    match command {
        Command::Mount(args) => return mount::run(args, server, capability()?).await,
        Command::Run(args) => return run::run(args).await,
        Command::Up(args) => up::run(args, &server, settings).await,
        Command::Check { image, repair, mirror } => offline::check(printer, image, mirror, repair),
        Command::Verify { file } => backup::verify(printer, &file),
        Command::Format { device, size, force } => offline::format(&device, size, force),
        Command::Proxy { socket, logging } => {
            logging.start();
            proxy::run(socket, &server, capability()?).await
        }
        Command::Bench(args) => bench::run(args, &server, capability()?, printer),
        Command::Online(command) => {
            let root = attach(&server, capability()?).await?;
            match online(command, &root, printer).await {
                Err(error) => Err(cluster::name_the_missing(&root, error).await),
                done => done,
            }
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
        Online::Top(args) => picture::top::run(root, printer, args).await,
        Online::Graph { path } => picture::graph::run(root, printer, path).await,
        Online::Locks { broken } => control::locks(root, printer, broken).await,
        Online::Publish(args) => sets::publish(root, printer, args).await,
        Online::Bringover(args) => sets::bringover(root, printer, args).await,
        Online::Map => picture::map::run(root, printer).await,
        Online::Dump(args) => backup::dump(root, printer, args).await,
        Online::Load { file, path } => backup::load(root, printer, &file, &path).await,
        Online::Status => inspect::status(root, printer).await,
        Online::Put { local, path } => copy::put(root, printer, &local, &path).await,
        Online::Get { path, local } => copy::get(root, printer, &path, &local).await,
        Online::Mkdir { paths, parents } => control::mkdir(root, &paths, parents).await,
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
        Online::Cluster { action } => cluster::run(root, printer, action).await,
        Online::Move { path, to } => cluster::move_tree(root, &path, to).await,
        Online::Compact => control::compact(root, printer).await,
        Online::Grow { size } => control::grow(root, size).await,
    }
}
