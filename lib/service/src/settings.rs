//! Parses a program's settings. Each comes from its flag, or else from its environment variable, or
//! else from the program's table in a TOML file that all the programs share.
//!
//! A setting is declared once, as a clap argument. If the argument has an environment variable, its
//! long name is also a key in the file: `--cache` is `cache` under `[fsd]`.
//!
//! Invariant: a value from the file goes through the same parser as its flag. An unknown table, or
//! an unknown key in the program's own table, is an error.

use crate::{
    manual, paths,
    process::report_exit,
    text::{line_at, read_text},
};
use anyhow::{Context, anyhow, bail};
use clap::{
    Arg, ArgAction, ArgMatches, Command, FromArgMatches, Parser, ValueHint, error::ErrorKind,
    value_parser,
};
use granta_wire::{capability::redact, control::months_warning};
use std::{
    ffi::OsString,
    io,
    ops::Range,
    path::{Path, PathBuf},
    process::exit,
};
use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

/// The tables that the file may have: one for each program.
const TABLES: [&str; 3] = ["fsd", "gcd", "granta"];

/// Parses the command line and the settings, or exits with help or a usage error.
pub fn arguments<T: Parser>() -> T {
    arguments_of(T::command()).0
}

/// Like [`arguments`], for a caller that builds or adjusts the `Command` itself. It also returns
/// the path of the settings file, if `--config` or its variable named one.
pub fn arguments_of<T: FromArgMatches>(command: Command) -> (T, Option<PathBuf>) {
    let parsed = invocation(command).and_then(|invocation| {
        invocation.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
        Ok((T::from_arg_matches(&invocation.matches)?, invocation.settings))
    });
    parsed.unwrap_or_else(|error| exit_on_misuse(&error))
}

/// A command line, with the environment and the settings file filling in what it leaves out.
#[non_exhaustive]
pub struct Invocation {
    /// The value of every argument, from whichever source.
    pub matches: ArgMatches,
    /// The path of the settings file, if `--config` or its variable named one.
    pub settings: Option<PathBuf>,
    /// Warnings about values that are valid but may be mistakes, such as `5M`, which is five
    /// months.
    pub warnings: Vec<String>,
}

/// Like [`arguments_of`], but returns errors and warnings for the caller to report. It still exits
/// after `--generate`.
pub fn invocation(command: Command) -> Result<Invocation, clap::Error> {
    let config = Arg::new("config")
        .long("config")
        .env("GRANTA_CONFIG")
        .value_name("FILE")
        .global(true)
        .display_order(100);
    let config = config.help("Read settings from this TOML file; flags and environment variables override it [default: /etc/granta/granta.toml for root, else ~/.config/granta/granta.toml]");
    let generate = Arg::new("generate").long("generate").value_name("DIR").display_order(101);
    let generate = generate.help(
        "Write man pages and shell completions under DIR (for example ~/.local/share), then exit",
    );
    let mut command = command
        .next_help_heading(None)
        .args([config, generate].map(|arg| arg.value_parser(value_parser!(PathBuf))));
    let mut named = None;
    // A first, lenient parse finds --config and --generate. It fails only for --help and --version,
    // and then the settings file is skipped, so that a broken file cannot keep help from showing.
    if let Ok(early) =
        without_empty_variables(command.clone()).ignore_errors(true).try_get_matches()
    {
        if let Some(share) = early.get_one::<PathBuf>("generate") {
            let name = command.get_name().to_owned();
            let written = manual::generate(command, share).with_context(|| {
                format!("cannot write man pages and completions under {}", share.display())
            });
            exit((report_exit(&name, written) != std::process::ExitCode::SUCCESS).into());
        }
        named = early.get_one::<PathBuf>("config").cloned();
        if let Some(path) =
            named.clone().or_else(|| paths::default_settings().filter(|path| path.exists()))
        {
            let applied = apply(command, &path, &early).with_context(|| path.display().to_string());
            command = applied.map_err(|error| {
                clap::Error::raw(ErrorKind::InvalidValue, format!("{error:#}\n"))
            })?;
        }
    }
    let matches = without_empty_variables(command.clone()).try_get_matches()?;
    Ok(Invocation { warnings: warnings(&command, &matches), matches, settings: named })
}

/// Makes a variable that is set to nothing, as by `GRANTA_CAP_FILE=`, count as unset.
fn without_empty_variables(command: Command) -> Command {
    let is_empty = |name| std::env::var_os(name).is_some_and(|value| value.is_empty());
    command
        .mut_args(|arg| {
            if arg.get_env().map(OsString::from).is_some_and(is_empty) {
                arg.env(None)
            } else {
                arg
            }
        })
        .mut_subcommands(without_empty_variables)
}

/// Warns of each duration that is given in months, here or in a subcommand.
fn warnings(command: &Command, matches: &ArgMatches) -> Vec<String> {
    let takes_durations = |arg: &&Arg| {
        let names = arg.get_value_names().unwrap_or_default();
        // LADDER is what programs of version 0.1.0 call a POLICY.
        names.iter().any(|name| ["DURATION", "LADDER", "POLICY", "WHEN"].contains(&name.as_str()))
    };
    let own = command.get_arguments().filter(takes_durations).flat_map(|arg| {
        let values = matches.get_raw(arg.get_id().as_str()).into_iter().flatten();
        values.filter_map(|value| months_warning(&value.to_string_lossy()))
    });
    let below = matches
        .subcommand()
        .and_then(|(name, matches)| Some(warnings(command.find_subcommand(name)?, matches)));
    own.chain(below.unwrap_or_default()).collect()
}

/// Prints what clap has to say, whether help or a usage error, and exits with clap's status. Any
/// capability in the message is hidden.
pub fn exit_on_misuse(error: &clap::Error) -> ! {
    let message = error.to_string();
    if redact(&message) == message {
        error.exit();
    }
    eprint!("{}", redact(&message));
    exit(error.exit_code())
}

/// Prints a usage error, with any capability hidden, and exits with status 2.
pub fn misuse(message: &str) -> ! {
    eprintln!("error: {}", redact(message));
    exit(2)
}

/// The key that sets `arg` in the file, or `None` if the file cannot set it.
fn key_of(arg: &Arg) -> Option<&str> {
    arg.get_env()
        .map(|_| arg.get_long().unwrap_or(arg.get_id().as_str()))
        .filter(|key| *key != "config")
}

/// The word in `right` that is most like `wrong`, to suggest for a typing mistake.
fn nearest<'a>(wrong: &str, right: impl IntoIterator<Item = &'a str>) -> &'a str {
    let likeness = |right: &&str| (1e6 * strsim::jaro_winkler(&wrong.to_lowercase(), right)) as u32;
    right.into_iter().max_by_key(likeness).unwrap_or_default()
}

struct SettingsFile<'a> {
    text: &'a str,
    /// The directory that the file is in.
    folder: PathBuf,
}

/// Reads the settings file at `path`, and makes its values the defaults of `command`, so that flags
/// and variables still override them. `given` is the command line, parsed without the file.
fn apply(mut command: Command, path: &Path, given: &ArgMatches) -> anyhow::Result<Command> {
    let text = read_text(path)?;
    let file = SettingsFile { text: &text, folder: std::path::absolute(path)?.with_file_name("") };
    let tables = DeTable::parse(&text).map_err(|error| {
        let span = error.span().unwrap_or_default();
        let line = text[text[..span.start].rfind('\n').map_or(0, |end| end + 1)..]
            .lines()
            .next()
            .unwrap_or_default();
        anyhow!("{}: {}, in {:?}", file.line(span), error.message(), line.trim())
    })?;
    let tables = tables.into_inner();
    for (name, table) in &tables {
        let (line, name) = (file.line(name.span()), &**name.get_ref());
        if !table.get_ref().is_table() {
            bail!("{line}: {name:?} must come under [fsd], [gcd] or [granta]");
        } else if !TABLES.contains(&name) {
            bail!(
                "{line}: there is no table [{}]; the nearest is [{}]",
                name.escape_debug(),
                nearest(name, TABLES)
            );
        }
    }
    let (program, args) =
        (command.get_name().to_owned(), Vec::from_iter(command.get_arguments().cloned()));
    let table = |name: &str| tables.get(name).and_then(|table| table.get_ref().as_table());
    let mut settings = Vec::new();
    // `socket` under [fsd] is also the default for the clients' --server, so it need be set only
    // once.
    settings.extend(
        table("fsd")
            .and_then(|fsd| fsd.get("socket"))
            .zip(args.iter().find(|arg| arg.get_id() == "server")),
    );
    for (key, value) in table(&program).into_iter().flatten() {
        let (line, key) = (file.line(key.span()), &**key.get_ref());
        let arg = args.iter().find(|arg| key_of(arg) == Some(key));
        let nearest = || nearest(key, args.iter().filter_map(key_of));
        settings.push((
            value,
            arg.with_context(|| {
                format!("{line}: [{program}] has no key {key:?}; the nearest is {:?}", nearest())
            })?,
        ));
    }
    let mut is_other_image = given.try_get_raw("image").is_ok_and(|image| image.is_some());
    let mut defaults = Vec::new();
    for (value, arg) in settings {
        let values = file.values(arg, value).with_context(|| {
            format!("{}: {}", file.line(value.span()), key_of(arg).unwrap_or_default())
        })?;
        if arg.get_id() == "image"
            && let Some(image) = given.get_one::<PathBuf>("image")
        {
            is_other_image = !values.contains(&std::path::absolute(image)?.into());
        }
        defaults.push((arg.get_id().clone(), values));
    }
    // The mirrors in the file belong to the image in the file. If the command line names another
    // image, leave them out, or fsd would fill that image with the mirrors' contents.
    for (id, values) in defaults.into_iter().filter(|(id, _)| !(id == "mirror" && is_other_image)) {
        command = command.mut_arg(id, |arg| arg.default_values(values));
    }
    Ok(command)
}

impl SettingsFile<'_> {
    fn line(&self, span: Range<usize>) -> String {
        format!("line {}", line_at(self.text.as_bytes(), span.start))
    }

    /// Checks a key's value, and turns it into what would be typed after the flag. An array is
    /// allowed for a flag that can be repeated.
    fn values(&self, arg: &Arg, value: &Spanned<DeValue<'_>>) -> anyhow::Result<Vec<OsString>> {
        let (action, items) = (arg.get_action(), value.get_ref().as_array());
        let items = items
            .filter(|_| matches!(action, ArgAction::Append))
            .map_or(std::slice::from_ref(value), |items| items);
        let one = |item: &Spanned<DeValue<'_>>| match (item.get_ref(), action.takes_values()) {
            (DeValue::Boolean(is_on), false) => Ok(is_on.to_string().into()),
            (_, false) => bail!("give true or false, without quotes"),
            (DeValue::String(text), _) => check(arg, self.resolve(arg, text.trim())?),
            (DeValue::Integer(number), _) if number.radix() == 10 => {
                check(arg, number.as_str().into())
            }
            (other, _) => bail!("give a string, not this {}", other.type_str()),
        };
        items.iter().map(one).collect()
    }

    /// If `arg` takes a path, makes `text` absolute. `~/` is the home directory, and a relative
    /// path starts from the settings file's directory, wherever the program was started.
    fn resolve(&self, arg: &Arg, text: &str) -> io::Result<OsString> {
        let is_path = arg.get_value_hint() == ValueHint::AnyPath
            || (arg.get_id() == "server" && (text.contains('/') || !text.contains(':')));
        Ok(match text.strip_prefix("~/") {
            _ if !is_path || text.is_empty() => text.into(),
            Some(rest) => std::env::home_dir()
                .ok_or(io::Error::other(
                    "there is no home directory for ~ to stand for; write the full path",
                ))?
                .join(rest)
                .into(),
            None => self.folder.join(text).into(),
        })
    }
}

/// Runs the parser of `arg` on one value now, so that the caller can report an error with its line
/// in the file.
fn check(arg: &Arg, value: OsString) -> anyhow::Result<OsString> {
    let alone = Command::new("")
        .no_binary_name(true)
        .arg(Arg::new("value").value_parser(arg.get_value_parser().clone()));
    let Err(error) = alone.try_get_matches_from([&"--".into(), &value]) else { return Ok(value) };
    let choices =
        Vec::from_iter(arg.get_possible_values().iter().map(|choice| choice.get_name().to_owned()));
    match std::error::Error::source(&error) {
        Some(cause) => bail!("{cause}"),
        None if choices.is_empty() => {
            bail!("{value:?} is not allowed; see --help for what this setting takes")
        }
        None => bail!("{value:?} is not {}", choices.join(" or ")),
    }
}
