//! Lays out `granta --help`, and reports a wrong command line.
//!
//! Invariants:
//! - Every subcommand is listed in [`TOPICS`], with an example that parses. A system test checks
//!   both.

use crate::base::output::{self, Printer};
use clap::{
    Command,
    error::{ContextKind, ContextValue},
};

/// A subcommand's name, and the arguments of the example in its `--help`.
type Example = (&'static str, &'static str);

/// The headings of `granta --help`, each with its subcommands.
const TOPICS: [(&str, &[Example]); 10] = [
    (
        "Start and stop",
        &[
            ("up", "~/granta"),
            ("down", "~/granta"),
            ("mount", "~/work --server files.example:5640 --cap-file work.cap"),
        ],
    ),
    (
        "Files",
        &[
            ("ls", "-l /src"),
            ("cat", "/src/Makefile"),
            ("stat", "/src/Makefile"),
            ("mkdir", "-p /vms/one"),
            ("put", "./project /src"),
            ("get", "/src ./copy"),
        ],
    ),
    (
        "Names and links",
        &[
            ("preserve", "/projects/a /kept/a"),
            ("delete", "/projects"),
            ("rehome", "/kept/a"),
            ("why", "/kept/a"),
        ],
    ),
    (
        "History",
        &[
            ("log", "/src/Makefile"),
            ("deleted", "/src --name '*.c' --since 2h"),
            ("undelete", "/src/parser"),
            ("restore", "/src --at 10m"),
            ("watch", "/src"),
            ("clone", "/src /try --at 'yesterday 9:00'"),
            ("snapshot", "create before-upgrade"),
            ("keep", "/src 5"),
            ("purge", "/src/secrets.env"),
        ],
    ),
    (
        "Forks",
        &[
            ("fork", "/project /sandboxes/one --quota 2G --out one.cap"),
            ("forks", "/project"),
            ("diff", "/sandboxes/one --patch"),
            ("merge", "/sandboxes/one --dry-run"),
        ],
    ),
    ("Transactions", &[("run", "/mnt/site -- git checkout release"), ("class", "/build scratch")]),
    (
        "Sharing",
        &[
            ("grant", "/vms/one --rights rw --expires 30d"),
            ("grants", "/vms"),
            ("revoke", "65541"),
            ("locks", "--break /db/main"),
            ("publish", "/work/lib /sets/lib"),
            ("bringover", "/sets/lib /home/me/lib"),
            ("quota", "/vms/one --bytes 20G"),
            ("proxy", "/run/vm.sock --server files.example:5640 --cap-file vm.cap"),
        ],
    ),
    ("Clusters", &[("cluster", "--json"), ("move", "/builds big-disk")]),
    (
        "Monitoring",
        &[
            ("status", "--json"),
            ("top", "--interval 2s"),
            ("web", "--listen 127.0.0.1:5680"),
            ("graph", "| dot -Tsvg >graph.svg"),
            ("map", ""),
            ("bench", "getattr read"),
        ],
    ),
    (
        "Backup and maintenance",
        &[
            ("dump", "--since monday --snapshot tuesday --out tuesday.dump"),
            ("load", "monday.dump /restored"),
            ("verify", "monday.dump"),
            ("mirror", "add /disk2/store.img"),
            ("paranoia", "/mail 2"),
            ("scrub", "--rate 50M"),
            ("du", "/builds"),
            ("compress", "/builds zstd --now"),
            ("compact", ""),
            ("grow", "200G"),
            ("check", "store.img --repair"),
            ("format", "/dev/vdb"),
            ("change-key", "store.img --key-file old.key --new-key-file new.key"),
            ("replace-secret", "store.img"),
        ],
    ),
];

const FOOTER: &str = "\
A PATH is a path in the store, from its root. Inside a mount, local paths such as ./notes work too.
Run `granta COMMAND --help` for details and an example.";

/// Command names that people know from other tools, each with a tip on what to use here. clap's own
/// suggestions go by spelling, and would answer `rm` with `format`.
const FAMILIAR_COMMANDS: [(&[&str], &str); 12] = [
    (
        &["rm", "rmdir", "remove", "unlink", "del"],
        "'delete' removes a file, or a directory with everything in it",
    ),
    (&["cp", "copy"], "'clone' copies within the store; 'put' and 'get' copy in and out"),
    (&["branch", "worktree"], "'fork' makes a copy of a directory that can be merged back"),
    (&["mv", "rename"], "use mv on a mount; 'move' sends a tree to another server"),
    (&["ln", "link"], "'preserve' gives a file or directory another name"),
    (&["umount", "unmount"], "`fusermount3 -u DIR` unmounts; 'down' stops what 'up' started"),
    (&["init", "start", "serve"], "'up' creates a store, serves it and mounts it"),
    (&["stop"], "'down' stops what 'up' started"),
    (&["df", "info"], "'status' shows the space and health of the store"),
    (&["trash", "recover", "unrm"], "'deleted' lists what has gone, and 'undelete' brings it back"),
    (&["history", "versions"], "'log' lists the past versions of a file"),
    (&["undo", "revert", "checkout", "reset"], "'restore' puts a file or tree back as it was"),
];

/// Prints the help or the usage error that `error` holds, and exits.
pub(super) fn exit_with_usage(mut error: clap::Error) -> ! {
    // Give a tip only for an unknown top-level command, and not for `granta snapshot rm`, say.
    if let Some(ContextValue::String(word)) = error.get(ContextKind::InvalidSubcommand)
        && error.kind() == clap::error::ErrorKind::InvalidSubcommand
        && std::env::args_os().skip(1).take_while(|arg| arg != &**word).all(|arg| !is_command(&arg))
        && let Some((_, tip)) = FAMILIAR_COMMANDS.iter().find(|(words, _)| words.contains(&&**word))
    {
        error.remove(ContextKind::SuggestedSubcommand);
        error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![(*tip).into()]));
    }
    let wants_json = std::env::args_os().take_while(|arg| arg != "--").any(|arg| arg == "--json");
    if wants_json && error.use_stderr() {
        Printer::init(true);
        output::error(error.to_string().trim_start_matches("error: ").trim_end());
        std::process::exit(error.exit_code());
    }
    granta_service::exit_on_misuse(&error)
}

fn is_command(word: &std::ffi::OsStr) -> bool {
    TOPICS.iter().flat_map(|(_, examples)| *examples).any(|(name, _)| word == *name)
}

/// Replaces clap's flat list of subcommands with one that is grouped by topic, and adds each
/// subcommand's example to its help.
pub(super) fn add_topics_and_examples(mut command: Command) -> Command {
    let (style, mut listing) = (*command.get_styles().get_header(), String::new());
    for (topic, examples) in TOPICS {
        listing += &format!("{style}{topic}:{style:#}\n");
        for (name, arguments) in examples {
            command = command.mut_subcommand(name, |own| {
                listing += &format!("  {name:<9} {}\n", own.get_about().unwrap_or_default());
                own.after_help(
                    format!("Example:\n  granta {name} {arguments}").trim_end().to_owned(),
                )
            });
        }
        listing.push('\n');
    }
    command.help_template(format!(
        "{{about}}\n\n{{usage-heading}} {{usage}}\n\n{listing}{style}Options:{style:#}\n{{options}}\n\n{FOOTER}"
    ))
}
