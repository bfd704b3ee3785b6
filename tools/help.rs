//! `granta --help`: the commands by task, and an example of each.

use clap::Command;

type Example = (&'static str, &'static str);

const TASKS: [(&str, &[Example]); 8] = [
    (
        "Start",
        &[("up", "~/granta"), ("mount", "~/work --server files.example:5640 --cap-file work.cap")],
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
