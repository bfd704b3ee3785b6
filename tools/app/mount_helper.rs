//! What the program does when it is called `mount.granta`, which is how mount(8), fstab and systemd
//! mount the type `granta`. It translates their arguments, and runs `granta mount`.
//!
//! Invariants: an option that cannot be honoured is an error, unless `-s` says to ignore it.

use crate::base::output;
use anyhow::{Context, bail, ensure};
use clap::Parser;
use std::{
    ffi::OsString,
    io::ErrorKind,
    path::{Path, PathBuf},
    process::{Command, ExitCode},
};

/// mount(8)'s exit statuses for a wrong command line, and for a mount that has failed.
const USAGE: u8 = 1;
const FAILED: u8 = 32;
/// The options that have a value, and are the flags of `granta mount` by the same names.
const WITH_VALUES: [&str; 9] = [
    "path",
    "cap-file",
    "locks",
    "timeout",
    "cache-dir",
    "cache-size",
    "cached-files",
    "log",
    "config",
];
/// The options that only mount(8) or systemd acts on, or that ask for what the mount does anyway.
const IGNORED: [&str; 23] = [
    "",
    "defaults",
    "auto",
    "noauto",
    "-netdev",
    "nofail",
    "user",
    "users",
    "nouser",
    "owner",
    "group",
    "comment",
    "async",
    "nodiratime",
    "lazytime",
    "nolazytime",
    "acl",
    "user-xattr",
    "nomand",
    "silent",
    "loud",
    "allow-other",
    "default-permissions",
];

/// Mount a Granta store; mount(8) runs this for the type `granta`
#[derive(Parser)]
#[command(name = "mount.granta", version)]
struct Helper {
    /// The server: its Unix socket, HOST:PORT or vsock:CID:PORT
    server: OsString,
    /// The directory to mount on
    dir: PathBuf,
    /// Mount options, separated by commas
    #[arg(short = 'o')]
    options: Vec<String>,
    /// Ignore options that are not known
    #[arg(short = 's')]
    is_sloppy: bool,
    /// Check the arguments, but do not mount
    #[arg(short = 'f')]
    is_fake: bool,
    /// Print the `granta mount` command
    #[arg(short = 'v')]
    is_verbose: bool,
    #[arg(short = 'n', hide = true)]
    _no_mtab: bool,
    #[arg(short = 't', hide = true)]
    _type: Option<String>,
}

/// Whether the program was run under the name of a mount helper.
pub(super) fn is_invoked() -> bool {
    let name = std::env::args_os().next().unwrap_or_default();
    Path::new(&name).file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"mount."))
}

pub(super) fn main() -> ExitCode {
    let helper = match Helper::try_parse() {
        Ok(helper) => helper,
        Err(error) => {
            return error.print().map_or(USAGE, |()| USAGE * u8::from(error.use_stderr())).into();
        }
    };
    let run = |mut command: Command| {
        if helper.is_verbose {
            eprintln!("{command:?}");
        }
        let is_done = helper.is_fake || command.status().context("cannot run the mount")?.success();
        Ok(if is_done { ExitCode::SUCCESS } else { FAILED.into() })
    };
    helper.command().and_then(run).unwrap_or_else(|error| {
        output::error(format_args!("{error:#}"));
        USAGE.into()
    })
}

impl Helper {
    fn options(&self) -> impl DoubleEndedIterator<Item = &str> {
        self.options.iter().flat_map(|list| list.split(','))
    }

    /// Of two options that are opposites, whether `yes` comes last. `None` if neither is given.
    fn choice(&self, yes: &str, no: &str) -> Option<bool> {
        self.options().rfind(|option| [yes, no].contains(option)).map(|last| last == yes)
    }

    fn command(&self) -> anyhow::Result<Command> {
        // Any other error may come from a dead mount, which `granta mount` clears away.
        let is_missing =
            self.dir.metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound);
        ensure!(!is_missing, "the mount point {} does not exist", self.dir.display());
        if self.options().any(|option| option == "remount") {
            return self.remount();
        }
        // mount(8) passes on only the negative options, since the positive ones are its default.
        let is_trusted = rustix::process::geteuid().is_root()
            && [("suid", "nosuid"), ("dev", "nodev")]
                .iter()
                .all(|(yes, no)| self.choice(yes, no) != Some(false));
        let switches = [
            ("--read-only", self.choice("ro", "rw")),
            ("--suid", Some(is_trusted)),
            ("--noexec", self.choice("noexec", "exec")),
            ("--relatime", self.choice("relatime", "noatime")),
            ("--local-locks", self.choice("nolock", "lock")),
            ("--notify", self.choice("notify", "nonotify")),
            ("--kernel", self.choice("kernel", "fuse")),
        ];
        let mut command = Command::new(std::env::current_exe()?);
        command.arg("mount").arg("--server").arg(&self.server);
        command
            .args(switches.iter().filter(|(_, is_on)| *is_on == Some(true)).map(|(flag, _)| flag));
        for option in self.options() {
            command.args(self.flag_for(option)?);
        }
        if rustix::process::geteuid().is_root() {
            // systemd gives a mount no home directory.
            command.env("XDG_CACHE_HOME", "/var/cache");
        }
        command.arg("--").arg(&self.dir);
        Ok(command)
    }

    /// The flag for an option that has a value. `None` for any other option that is known.
    fn flag_for(&self, option: &str) -> anyhow::Result<Option<String>> {
        const SWITCHES: &str = "ro rw suid nosuid dev nodev exec noexec relatime noatime lock nolock notify nonotify kernel fuse";
        let (name, value) =
            option.split_once('=').map_or((option, None), |(name, value)| (name, Some(value)));
        let name = name.replace('_', "-");
        let is_ignored = IGNORED.contains(&&*name) || name.to_ascii_lowercase().starts_with("x-");
        match value {
            Some(value) if WITH_VALUES.contains(&&*name) => Ok(Some(format!("--{name}={value}"))),
            None if WITH_VALUES.contains(&&*name) => {
                bail!("the option {name} needs a value: {name}=...")
            }
            None if SWITCHES.split(' ').any(|switch| switch == name) => Ok(None),
            _ if is_ignored || self.is_sloppy => Ok(None),
            _ => bail!(
                "{name:?} is not a mount option of granta; it has {SWITCHES}, and {}=",
                WITH_VALUES.join("= ")
            ),
        }
    }

    /// A remount changes only the kernel's own flags, which mount(8) can do by itself.
    fn remount(&self) -> anyhow::Result<Command> {
        ensure!(
            self.choice("nolock", "lock") != Some(true) || self.choice("ro", "rw") == Some(true),
            "a mount with the option nolock cannot be remounted for writing; unmount it first"
        );
        let is_kernels = |option: &&str| {
            "remount ro rw suid nosuid dev nodev exec noexec"
                .split(' ')
                .any(|known| known == *option)
        };
        let mut command = Command::new("mount");
        let options = Vec::from_iter(self.options().filter(is_kernels)).join(",");
        command.args(["--internal-only", "--options-mode=ignore", "-o", &options, "--"]);
        command.arg(&self.server).arg(&self.dir);
        Ok(command)
    }
}
