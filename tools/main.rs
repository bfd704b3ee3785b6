//! `granta`, the command for using and looking after a store.

mod args;
mod backup;
mod bench;
mod cluster;
mod control;
mod copy;
mod help;
mod here;
mod history;
mod inspect;
mod mount;
mod offline;
mod operands;
mod path;
mod picture;
mod print;
mod proxy;
mod run;
mod sets;
mod share;
mod up;

use args::{Args, Command, Online};
use clap::{CommandFactory, FromArgMatches, parser::ValueSource};
use granta_client::{Address, Node};
use granta_service::Invocation;
use granta_wire::control::Command as Ctl;
use here::{Here, Setting};
use print::Printer;
use serde_json::json;
use std::{io, process::ExitCode};

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    if std::env::args_os().skip(1).eq([run::PROBE]) {
        let entered = run::enter_user_namespace().inspect_err(|error| println!("{error:#}"));
        return if entered.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE };
    }
    let parsed = granta_service::invocation(help::arrange(Args::command()))
        .and_then(|invocation| Ok((Args::from_arg_matches(&invocation.matches)?, invocation)));
    let (args, invocation) = parsed.unwrap_or_else(|error| help::refuse(error));
    Printer::choose(args.json);
    invocation.warnings.iter().for_each(print::warn);
    // A reader that has seen enough, as `head` has, is no failure.
    let closed = |error: &anyhow::Error| {
        error.downcast_ref::<io::Error>().is_some_and(|e| e.kind() == io::ErrorKind::BrokenPipe)
    };
    match run(args, invocation).await {
        Ok(status) => status,
        Err(error) if closed(&error) => ExitCode::SUCCESS,
        Err(error) => {
            print::error(format_args!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}

fn setting<T>(invocation: &Invocation, id: &str, value: T) -> Setting<T> {
    match invocation.matches.value_source(id) {
        Some(ValueSource::CommandLine | ValueSource::EnvVariable) => Setting::Named(value),
        _ => Setting::Default(value),
    }
}

async fn run(args: Args, invocation: Invocation) -> anyhow::Result<ExitCode> {
    let Args { server, cap_file, json, command } = args;
    let server = server.unwrap_or_else(|| Address::Unix(granta_service::paths::default_socket()));
    let (server, cap_file) =
        (setting(&invocation, "server", server), setting(&invocation, "cap_file", cap_file));
    let printer = Printer::choose(json);
    let choose = || {
        let here = Here::working();
        here.target(&server, &cap_file).map(|target| (here, target))
    };
    match command {
        Command::Mount(mut args) => {
            let (here, target) = choose()?;
            here.read_lazily(&target, &mut args.path).await?;
            let mounted =
                json!({ "dir": args.dir.to_string_lossy(), "server": target.server.to_string() });
            let status = mount::run(args, target.server, target.capability).await?;
            if status == ExitCode::SUCCESS {
                printer.done(&mounted)?;
            }
            return Ok(status);
        }
        Command::Run(args) => return run::run(args).await,
        Command::Up(args) => up::run(args, server.value(), invocation.settings, printer).await,
        Command::Down(args) => up::down::run(args, &server, printer).await,
        Command::Check { image, repair, mirror } => offline::check(printer, image, mirror, repair),
        Command::Verify { file } => backup::verify(printer, &file),
        Command::Format { device, size, force } => {
            offline::format(&device, size, force)?;
            printer.done(&json!({ "image": device.to_string_lossy() }))
        }
        Command::Proxy { socket, logging } => {
            let (_, target) = choose()?;
            logging.start();
            proxy::run(socket, &target.server, target.capability).await
        }
        Command::Bench(mut args) => {
            let (here, target) = choose()?;
            here.read_lazily(&target, &mut args.dir).await?;
            bench::run(args, &target.server, target.capability, printer)
        }
        Command::Online(mut command) => {
            let (here, target) = choose()?;
            let root = here.attach(&target).await?;
            here.read(&root, &target, command.paths_mut()).await?;
            match &command {
                Online::Put { local, path } if copy::is_tree(local) => {
                    here.check_put(&root, &target, local, path).await?
                }
                Online::Get { path, local } => here.check_get(&root, &target, path, local).await?,
                Online::Mirror { action: Some(control::Mirror::Add { image }) } => {
                    here.check_replica(&root, &target, image).await?
                }
                _ => {}
            }
            for path in command.changed_paths() {
                here.check_transaction(&root, &target, path).await;
            }
            let confirmation = command.confirmation();
            match online(command, &root, printer).await {
                Err(error) => Err(cluster::name_the_missing(&root, error).await),
                Ok(()) => confirmation.map_or(Ok(()), |what| printer.done(&what)),
            }
        }
    }
    .map(|()| ExitCode::SUCCESS)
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
        Online::Revoke { grant } => share::revoke(root, printer, grant).await,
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
