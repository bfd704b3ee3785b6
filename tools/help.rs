//! `granta --help`: the commands by task, and an example of each. And the answer to a wrong command line.

use crate::print::{self, Printer};
use clap::{
    Command,
    error::{ContextKind, ContextValue},
};

type Example = (&'static str, &'static str);

const TASKS: [(&str, &[Example]); 8] = [
    (
        "Start",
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
        "The graph",
        &[
            ("preserve", "/projects/a /kept/a"),
            ("delete", "/projects"),
            ("rehome", "/kept/a"),
            ("why", "/kept/a"),
        ],
    ),
    (
        "History and transactions",
        &[
            ("log", "/src/Makefile"),
            ("restore", "/src --at 10m"),
            ("clone", "/src /try --at 'yesterday 9:00'"),
            ("snapshot", "create before-upgrade"),
            ("keep", "/src 5"),
            ("purge", "/src/secrets.env"),
            ("class", "/build scratch"),
            ("run", "/mnt/site -- git checkout release"),
        ],
    ),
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
    ("Many servers", &[("cluster", "--json"), ("move", "/builds big-disk")]),
    (
        "Look and measure",
        &[
            ("status", "--json"),
            ("top", "--interval 2s"),
            ("graph", "| dot -Tsvg >graph.svg"),
            ("map", ""),
            ("bench", "getattr read"),
        ],
    ),
    (
        "Back up and look after",
        &[
            ("dump", "--since monday --snapshot tuesday --out tuesday.dump"),
            ("load", "monday.dump /restored"),
            ("verify", "monday.dump"),
            ("mirror", "add /disk2/store.img"),
            ("paranoia", "/mail 2"),
            ("scrub", "--rate 50M"),
            ("compact", ""),
            ("grow", "200G"),
            ("check", "store.img --repair"),
            ("format", "/dev/vdb"),
        ],
    ),
];

/// Words that people know from other programs, and what does that here. A suggestion by spelling
/// alone would answer `rm` with `format`.
const FAMILIAR: [(&[&str], &str); 10] = [
    (&["rm", "rmdir", "remove", "unlink", "del"], "'delete' removes a name, and all below it"),
    (&["cp", "copy"], "'clone' copies within the store; 'put' and 'get' copy in and out"),
    (&["mv", "rename"], "use mv on a mount; 'move' sends a tree to another server"),
    (&["ln", "link"], "'preserve' gives a file or directory another name"),
    (&["umount", "unmount"], "`fusermount3 -u DIR` unmounts; 'down' stops what 'up' started"),
    (&["init", "start", "serve"], "'up' makes a store, serves it and mounts it"),
    (&["stop"], "'down' stops what 'up' started"),
    (&["df", "info"], "'status' shows the space and health of the store"),
    (&["history", "versions"], "'log' lists the versions of a name"),
    (&["undo", "revert", "checkout", "reset"], "'restore' puts a file or tree back as it was"),
];

/// Exits with help, or with what is wrong with the command line.
pub fn refuse(mut error: clap::Error) -> ! {
    if let Some(ContextValue::String(word)) = error.get(ContextKind::InvalidSubcommand)
        && error.kind() == clap::error::ErrorKind::InvalidSubcommand
        && std::env::args_os().skip(1).take_while(|arg| arg != &**word).all(|arg| !is_command(&arg))
        && let Some((_, tip)) = FAMILIAR.iter().find(|(words, _)| words.contains(&&**word))
    {
        error.remove(ContextKind::SuggestedSubcommand);
        error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![(*tip).into()]));
    }
    let wants_json = std::env::args_os().take_while(|arg| arg != "--").any(|arg| arg == "--json");
    if wants_json && error.use_stderr() {
        Printer::choose(true);
        print::error(error.to_string().trim_start_matches("error: ").trim_end());
        std::process::exit(error.exit_code());
    }
    granta_service::exit_on_misuse(&error)
}

fn is_command(word: &std::ffi::OsStr) -> bool {
    TASKS.iter().flat_map(|(_, examples)| *examples).any(|(name, _)| word == *name)
}

pub fn arrange(mut command: Command) -> Command {
    let (style, mut listing) = (*command.get_styles().get_header(), String::new());
    for (task, examples) in TASKS {
        listing += &format!("{style}{task}:{style:#}\n");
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
        "{{about}}\n\n{{usage-heading}} {{usage}}\n\n{listing}{style}Options:{style:#}\n{{options}}\n\n`granta COMMAND --help` has the details, and an example."
    ))
}
