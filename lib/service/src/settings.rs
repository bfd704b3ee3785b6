//! Settings: a flag, or else its environment variable, or else its key in the program's table of one
//! TOML file. Every flag that has a variable has a key, so each setting is declared once.

use crate::{line_at, manual, paths, read_text};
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

const TABLES: [&str; 3] = ["fsd", "gcd", "granta"];

/// Parses the command line and the settings, or exits with help or a usage error.
pub fn arguments<T: Parser>() -> T {
    arguments_of(T::command()).0
}

/// Like [`arguments`], for a command that has been adjusted. Also gives the file that was named, if any.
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
    pub matches: ArgMatches,
    /// The settings file, if one was named.
    pub settings: Option<PathBuf>,
    /// About values that are valid, but may not be what was meant.
    pub warnings: Vec<String>,
}

/// Like [`arguments_of`], for a program that reports errors and warnings in its own way.
pub fn invocation(command: Command) -> Result<Invocation, clap::Error> {
    let config = Arg::new("config")
        .long("config")
        .env("GRANTA_CONFIG")
        .value_name("FILE")
        .global(true)
        .display_order(100);
    let config = config.help("The settings file [default: /etc/granta/granta.toml for root, else ~/.config/granta/granta.toml]");
    let generate = Arg::new("generate").long("generate").value_name("DIR").display_order(101);
    let generate = generate
        .help("Write man pages and shell completions below DIR, such as ~/.local/share, and exit");
    let mut command = command
        .next_help_heading(None)
        .args([config, generate].map(|arg| arg.value_parser(value_parser!(PathBuf))));
    let mut named = None;
    // This fails only to give help, which a bad file must not prevent.
    if let Ok(early) =
        without_empty_variables(command.clone()).ignore_errors(true).try_get_matches()
    {
        if let Some(share) = early.get_one::<PathBuf>("generate") {
            let name = command.get_name().to_owned();
            let written = manual::generate(command, share)
                .with_context(|| format!("cannot write below {}", share.display()));
            exit((crate::conclude(&name, written) != std::process::ExitCode::SUCCESS).into());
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

fn warnings(command: &Command, matches: &ArgMatches) -> Vec<String> {
    let takes_durations = |arg: &&Arg| {
        let names = arg.get_value_names().unwrap_or_default();
        names.iter().any(|name| ["DURATION", "LADDER", "WHEN"].contains(&name.as_str()))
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

/// Prints help, or a usage error with any capability hidden, and exits.
pub fn exit_on_misuse(error: &clap::Error) -> ! {
    let message = error.to_string();
    if redact(&message) == message {
        error.exit();
    }
    eprint!("{}", redact(&message));
    exit(error.exit_code())
}

/// Exits with a usage error.
pub fn misuse(message: &str) -> ! {
    eprintln!("error: {}", redact(message));
    exit(2)
}

fn key_of(arg: &Arg) -> Option<&str> {
    arg.get_env()
        .map(|_| arg.get_long().unwrap_or(arg.get_id().as_str()))
        .filter(|key| *key != "config")
}

fn nearest<'a>(wrong: &str, right: impl IntoIterator<Item = &'a str>) -> &'a str {
    let likeness = |right: &&str| (1e6 * strsim::jaro_winkler(&wrong.to_lowercase(), right)) as u32;
    right.into_iter().max_by_key(likeness).unwrap_or_default()
}

struct File<'a> {
    text: &'a str,
    folder: PathBuf,
}

/// Makes the file's values the command's defaults.
fn apply(mut command: Command, path: &Path, given: &ArgMatches) -> anyhow::Result<Command> {
    let text = read_text(path)?;
    let file = File { text: &text, folder: std::path::absolute(path)?.with_file_name("") };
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
    // The clients find the server where the same file has put it.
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
    // The file's mirrors are those of the file's image. Another image would be filled from them.
    for (id, values) in defaults.into_iter().filter(|(id, _)| !(id == "mirror" && is_other_image)) {
        command = command.mut_arg(id, |arg| arg.default_values(values));
    }
    Ok(command)
}

impl File<'_> {
    fn line(&self, span: Range<usize>) -> String {
        format!("line {}", line_at(self.text.as_bytes(), span.start))
    }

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

    /// A path is relative to the file, wherever the program was started.
    fn resolve(&self, arg: &Arg, text: &str) -> io::Result<OsString> {
        let is_path = arg.get_value_hint() == ValueHint::AnyPath
            || (arg.get_id() == "server" && (text.contains('/') || !text.contains(':')));
        Ok(match text.strip_prefix("~/") {
            _ if !is_path || text.is_empty() => text.into(),
            Some(rest) => std::env::home_dir()
                .ok_or(io::Error::other("there is no home directory"))?
                .join(rest)
                .into(),
            None => self.folder.join(text).into(),
        })
    }
}

/// Has the flag's own parser judge a value.
fn check(arg: &Arg, value: OsString) -> anyhow::Result<OsString> {
    let alone = Command::new("")
        .no_binary_name(true)
        .arg(Arg::new("value").value_parser(arg.get_value_parser().clone()));
    let Err(error) = alone.try_get_matches_from([&"--".into(), &value]) else { return Ok(value) };
    let choices =
        Vec::from_iter(arg.get_possible_values().iter().map(|choice| choice.get_name().to_owned()));
    match std::error::Error::source(&error) {
        Some(cause) => bail!("{cause}"),
        None if choices.is_empty() => bail!("{value:?} is not allowed"),
        None => bail!("{value:?} is not {}", choices.join(" or ")),
    }
}
