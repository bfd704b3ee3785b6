//! Runs the program, from its arguments to its exit status: 0 for success, 1 for failure, and 2 for
//! a wrong command line.

use super::{cli::Cli, help, mount_helper};
use crate::{
    base::output::{self, Printer},
    commands::transactions::namespace,
    session::endpoint::{GlobalOptions, Setting},
};
use clap::{ArgMatches, CommandFactory, FromArgMatches, parser::ValueSource};
use granta_client::Address;
use std::{io, process::ExitCode};

pub(crate) async fn main() -> ExitCode {
    if std::env::args_os().skip(1).eq([namespace::PROBE_FLAG]) {
        return namespace::probe();
    } else if mount_helper::is_invoked() {
        return mount_helper::main();
    }
    let parsed = granta_service::invocation(help::add_topics_and_examples(Cli::command()))
        .and_then(|invocation| Ok((Cli::from_arg_matches(&invocation.matches)?, invocation)));
    let (cli, invocation) = parsed.unwrap_or_else(|error| help::exit_with_usage(error));
    let server =
        cli.server.unwrap_or_else(|| Address::Unix(granta_service::paths::default_socket()));
    let options = GlobalOptions {
        server: setting(&invocation.matches, "server", server),
        cap_file: setting(&invocation.matches, "cap_file", cli.cap_file),
        settings_file: invocation.settings,
        printer: Printer::init(cli.json),
    };
    invocation.warnings.iter().for_each(output::warn);
    match cli.command.run(&options).await {
        Ok(status) => status,
        Err(error) if is_broken_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            output::error(format_args!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}

/// Tags the value of the option `id` with where it came from.
fn setting<T>(matches: &ArgMatches, id: &str, value: T) -> Setting<T> {
    match matches.value_source(id) {
        Some(ValueSource::CommandLine | ValueSource::EnvVariable) => Setting::Explicit(value),
        _ => Setting::Default(value),
    }
}

/// Whether the reader of our output has closed its pipe, as in `granta cat big | head`. That is not
/// a failure. A command for which it is one, such as `dump`, turns the error into plain text.
fn is_broken_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}
