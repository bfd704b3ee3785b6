//! The commands of version 0.1.0 as Rust values, with their parser and their formatter.
//!
//! This file is frozen: [`Command`] is exhaustive, so a new variant would break released programs.
//! The server does not use it. There each family of commands parses its own words, and a system
//! test checks that both parsers accept and refuse the same lines.

use super::{
    error::{BadCommand, bad},
    values::{Class, GRANT_USAGE, Keep, Limit, Terms, Which, parse_size},
    words::{Word, join_words, split_words, text},
};
use crate::capability::{Capability, redact};

/// The object to which `preserve` adds a name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    /// The object at this path.
    Path(Word),
    /// The object that this capability is for. The new name works only while its grant lasts.
    Capability(Capability),
}

/// What is written to the `ctl` of a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// Applies all the changes, unless one conflicts.
    Commit,
    /// Discards all the changes.
    Abort,
}

impl Ending {
    /// Reads `commit` or `abort`. A blank line is `None`.
    pub fn parse(line: &[u8]) -> Result<Option<Self>, BadCommand> {
        match &split_words(line)?[..] {
            [] => Ok(None),
            [word] if word == b"commit" => Ok(Some(Self::Commit)),
            [word] if word == b"abort" => Ok(Some(Self::Abort)),
            _ => Err(BadCommand::Usage("commit|abort")),
        }
    }
}

/// A command of version 0.1.0. A path is relative to the directory whose `.granta/ctl` is written
/// to, unless it starts with `/`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    /// Gives an existing object another name.
    Preserve {
        /// The object.
        target: Target,
        /// Its new name.
        path: Word,
    },
    /// Makes a grant, and answers with its capability.
    Grant {
        /// The file or tree to share.
        path: Word,
        /// What the holder may do, and for how long.
        terms: Terms,
    },
    /// Lists the grants that the user could revoke.
    Grants {
        /// Only grants on this object or below it are listed.
        path: Word,
    },
    /// Ends a grant, and every grant that was made from it.
    Revoke {
        /// The grant to end.
        grant: Which,
    },
    /// Limits what a tree may hold.
    Quota {
        /// The top directory of the tree.
        path: Word,
        /// The limit on bytes. `None` leaves it as it is.
        bytes: Option<Limit>,
        /// The limit on files and directories. `None` leaves it as it is.
        objects: Option<Limit>,
    },
    /// Removes a name, even that of a directory which is not empty.
    Delete {
        /// The name to remove.
        path: Word,
    },
    /// Makes a stub the home of its directory, so that the directory appears there.
    Rehome {
        /// The stub.
        path: Word,
    },
    /// Sets how many replicas must have a file before its close returns.
    Paranoia {
        /// The directory whose files this applies to.
        path: Word,
        /// The number of replicas. `None` inherits it from the directory above.
        factor: Option<u8>,
    },
    /// Verifies every block, and repairs bad copies from good ones.
    Scrub {
        /// How fast to read. 0 is no limit, and `None` is the server's default.
        bytes_per_second: Option<u64>,
    },
    /// Moves data so that free space is less scattered.
    Compact,
    /// Enlarges the image.
    Grow {
        /// The new size.
        size_bytes: u64,
    },
    /// Asks which instant of history a time stands for.
    Instant {
        /// The time, as [`crate::when`] reads it.
        when: Word,
    },
    /// Makes a snapshot of the whole store.
    SnapshotCreate {
        /// Without a name, the snapshot is named after its time.
        name: Option<Word>,
        /// Whether it is for this server only, rather than for every member of the cluster.
        is_local: bool,
    },
    /// Deletes a snapshot.
    SnapshotDelete {
        /// The snapshot's name.
        name: Word,
        /// Whether it is deleted on this server only, rather than on every member.
        is_local: bool,
    },
    /// Lists the snapshots that the user may see.
    SnapshotList,
    /// Lists the versions that a path has had.
    Log {
        /// The path, which need not exist any more.
        path: Word,
    },
    /// Puts a file or a tree back as it was.
    Restore {
        /// What to restore.
        path: Word,
        /// A time, or the name of a snapshot.
        when: Word,
    },
    /// Copies a file or a tree without copying its data.
    Clone {
        /// The original.
        from: Word,
        /// The name of the copy.
        path: Word,
    },
    /// Sets or asks the class of a file or a directory.
    Class {
        /// The file or directory.
        path: Word,
        /// The new class. `None` only asks.
        class: Option<Class>,
    },
    /// Sets or asks how many versions are kept, however old they become.
    Keep {
        /// A name, or a directory for all the names below it.
        path: Word,
        /// The new number. `None` only asks.
        count: Option<Keep>,
    },
    /// Erases from history, and from the image, every file that a path has named.
    Purge {
        /// The path, which need not exist any more.
        path: Word,
    },
    /// Starts a backup. The reads that follow give the dump.
    Dump {
        /// The directory to back up.
        path: Word,
        /// The snapshot to read. `None` is the present.
        snapshot: Option<Word>,
        /// If given, the dump holds only the changes since this snapshot.
        since: Option<Word>,
    },
    /// Starts loading a backup. The writes that follow are the dump, and then a read commits it.
    Load {
        /// The directory to make or to update.
        path: Word,
    },
    /// The reads that follow give a [`crate::report::GraphLine`] on each line.
    Graph,
    /// The reads that follow give a [`crate::report::Cylinder`] on each line.
    Map,
    /// Answers with the counts that `granta top` shows. Requests are timed while the `ctl` is open.
    Activity,
    /// Lists the locks that clients hold.
    Locks,
    /// Breaks every lock on a file.
    Unlock {
        /// The file.
        path: Word,
    },
    /// Copies files within a transaction, without copying their data.
    Attach {
        /// For each file, the path of the original and the path of the copy.
        pairs: Vec<[Word; 2]>,
    },
    /// Reports on etcd and on every member of the cluster.
    Cluster,
    /// Removes from the cluster a member that has gone for good.
    ClusterForget {
        /// The member's name.
        name: Word,
    },
    /// Moves a tree to another member of the cluster.
    Move {
        /// The top directory of the tree.
        path: Word,
        /// The name of the member that is to hold it.
        server: Word,
    },
    /// Adds a replica, and fills it.
    MirrorAdd {
        /// The replica's path on the server's host.
        image: Word,
    },
    /// Stops using a replica.
    MirrorRemove {
        /// The replica's path on the server's host.
        image: Word,
    },
    /// Brings a failed or stale replica up to date.
    MirrorSync {
        /// The replica's path on the server's host.
        image: Word,
    },
}

const QUOTA_USAGE: &str = "quota PATH [bytes=SIZE|none] [objects=NUMBER|none]";
const DUMP_USAGE: &str = "dump PATH [snapshot=NAME] [since=NAME]";
const USAGES: [&str; 30] = [
    "cluster [forget NAME]",
    "move PATH SERVER",
    "locks",
    "unlock PATH",
    "attach FROM PATH [FROM PATH]...",
    DUMP_USAGE,
    "load PATH",
    "graph",
    "map",
    "activity",
    GRANT_USAGE,
    QUOTA_USAGE,
    "grants PATH",
    "revoke CAPABILITY|ID",
    "preserve TARGET PATH",
    "delete PATH",
    "rehome PATH",
    "paranoia PATH FACTOR|inherit",
    "scrub [BYTES_PER_SECOND]",
    "grow SIZE",
    "compact",
    "instant WHEN",
    "snapshot [local] create [NAME]|[local] delete NAME|list",
    "log PATH",
    "restore PATH WHEN",
    "clone FROM PATH",
    "class PATH [CLASS]",
    "keep PATH [NUMBER|inherit]",
    "purge PATH",
    "mirror add|remove|sync IMAGE",
];

fn parse_quota(path: &[u8], options: &[&[u8]]) -> Result<Command, BadCommand> {
    let (mut bytes, mut objects) = (None, None);
    for option in options.iter().map(|option| text(option)) {
        match option.split_once('=') {
            Some(("bytes", value)) if bytes.is_none() => bytes = Some(Limit::bytes(value)?),
            Some(("objects", value)) if objects.is_none() => objects = Some(Limit::objects(value)?),
            _ => return Err(BadCommand::Usage(QUOTA_USAGE)),
        }
    }
    Ok(Command::Quota { path: path.into(), bytes, objects })
}

fn parse_dump(path: &[u8], options: &[&[u8]]) -> Result<Command, BadCommand> {
    let (mut snapshot, mut since) = (None, None);
    for option in options {
        match (option.strip_prefix(b"snapshot="), option.strip_prefix(b"since=")) {
            (Some(name), _) if snapshot.is_none() => snapshot = Some(name.into()),
            (_, Some(name)) if since.is_none() => since = Some(name.into()),
            _ => return Err(BadCommand::Usage(DUMP_USAGE)),
        }
    }
    Ok(Command::Dump { path: path.into(), snapshot, since })
}

impl Command {
    /// Reads one command. A blank line is `None`.
    pub fn parse(line: &[u8]) -> Result<Option<Self>, BadCommand> {
        let words = split_words(line)?;
        let words: Vec<&[u8]> = words.iter().map(Vec::as_slice).collect();
        let is_local = matches!(words[..], [_, b"local", ..]);

        Ok(Some(match words[..] {
            [] => return Ok(None),
            [b"preserve", target, path] if Capability::looks_like(target) => Self::Preserve {
                target: Target::Capability(Capability::parse(target)?),
                path: path.into(),
            },
            [b"preserve", target, path] => {
                Self::Preserve { target: Target::Path(target.into()), path: path.into() }
            }
            [b"grant", path, rights, ref options @ ..] => {
                Self::Grant { path: path.into(), terms: Terms::parse(&text(rights), options)? }
            }
            [b"grants", path] => Self::Grants { path: path.into() },
            [b"revoke", grant] => Self::Revoke { grant: Which::parse(&text(grant))? },
            [b"quota", path, ref options @ ..] => parse_quota(path, options)?,
            [b"delete", path] => Self::Delete { path: path.into() },
            [b"rehome", path] => Self::Rehome { path: path.into() },
            [b"paranoia", path, b"inherit"] => Self::Paranoia { path: path.into(), factor: None },
            [b"paranoia", path, factor] => {
                let factor =
                    text(factor).parse().map_err(|_| bad(&text(factor), "a number of replicas"))?;
                Self::Paranoia { path: path.into(), factor: Some(factor) }
            }
            [b"instant", when] => Self::Instant { when: when.into() },
            [b"snapshot", b"create"] | [b"snapshot", b"local", b"create"] => {
                Self::SnapshotCreate { name: None, is_local }
            }
            [b"snapshot", b"create", name] | [b"snapshot", b"local", b"create", name] => {
                Self::SnapshotCreate { name: Some(name.into()), is_local }
            }
            [b"snapshot", b"delete", name] | [b"snapshot", b"local", b"delete", name] => {
                Self::SnapshotDelete { name: name.into(), is_local }
            }
            [b"cluster"] => Self::Cluster,
            [b"cluster", b"forget", name] => Self::ClusterForget { name: name.into() },
            [b"move", path, server] => Self::Move { path: path.into(), server: server.into() },
            [b"snapshot", b"list"] => Self::SnapshotList,
            [b"log", path] => Self::Log { path: path.into() },
            [b"restore", path, when] => Self::Restore { path: path.into(), when: when.into() },
            [b"clone", from, path] => Self::Clone { from: from.into(), path: path.into() },
            [b"class", path] => Self::Class { path: path.into(), class: None },
            [b"class", path, class] => {
                Self::Class { path: path.into(), class: Some(Class::parse(&text(class))?) }
            }
            [b"keep", path] => Self::Keep { path: path.into(), count: None },
            [b"keep", path, count] => {
                Self::Keep { path: path.into(), count: Some(Keep::parse(&text(count))?) }
            }
            [b"purge", path] => Self::Purge { path: path.into() },
            [b"dump", path, ref options @ ..] => parse_dump(path, options)?,
            [b"load", path] => Self::Load { path: path.into() },
            [b"locks"] => Self::Locks,
            [b"unlock", path] => Self::Unlock { path: path.into() },
            [b"attach", ref paths @ ..] if !paths.is_empty() && paths.len().is_multiple_of(2) => {
                Self::Attach {
                    pairs: paths.as_chunks().0.iter().map(|pair| pair.map(Word::from)).collect(),
                }
            }
            [b"graph"] => Self::Graph,
            [b"map"] => Self::Map,
            [b"activity"] => Self::Activity,
            [b"compact"] => Self::Compact,
            [b"scrub"] => Self::Scrub { bytes_per_second: None },
            [b"scrub", rate] => Self::Scrub { bytes_per_second: Some(parse_size(&text(rate))?) },
            [b"grow", size] => Self::Grow { size_bytes: parse_size(&text(size))? },
            [b"mirror", b"add", image] => Self::MirrorAdd { image: image.into() },
            [b"mirror", b"remove", image] => Self::MirrorRemove { image: image.into() },
            [b"mirror", b"sync", image] => Self::MirrorSync { image: image.into() },
            [verb, ..] => {
                let usage = USAGES
                    .into_iter()
                    .find(|usage| usage.split(' ').next().map(str::as_bytes) == Some(verb));
                return Err(
                    usage.map_or(BadCommand::Unknown(redact(&text(verb))), BadCommand::Usage)
                );
            }
        }))
    }

    /// The paths in the store that the command names, so that a client can rewrite them. The paths
    /// of [`Self::Attach`] are not included.
    pub fn paths_mut(&mut self) -> Vec<&mut Word> {
        use Command::*;
        match self {
            Preserve { target: Target::Path(from), path } | Clone { from, path } => {
                vec![from, path]
            }
            Preserve { path, .. }
            | Grant { path, .. }
            | Grants { path }
            | Quota { path, .. }
            | Delete { path }
            | Rehome { path }
            | Paranoia { path, .. }
            | Log { path }
            | Restore { path, .. }
            | Class { path, .. }
            | Keep { path, .. }
            | Purge { path }
            | Dump { path, .. }
            | Load { path }
            | Unlock { path }
            | Move { path, .. } => vec![path],
            _ => Vec::new(),
        }
    }

    /// The line that [`Self::parse`] reads as this command.
    pub fn to_line(&self) -> Vec<u8> {
        let number = |number: u64| number.to_string().into_bytes();
        let (verb, arguments) = match self.clone() {
            Self::Preserve { target: Target::Path(target), path } => {
                ("preserve", vec![target, path])
            }
            Self::Preserve { target: Target::Capability(target), path } => {
                ("preserve", vec![target.reveal().into(), path])
            }
            Self::Grant { path, terms } => {
                ("grant", [path].into_iter().chain(terms.words()).collect())
            }
            Self::Grants { path } => ("grants", vec![path]),
            Self::Revoke { grant: Which::Id(id) } => ("revoke", vec![number(id)]),
            Self::Revoke { grant: Which::Capability(grant) } => {
                ("revoke", vec![grant.reveal().into()])
            }
            Self::Quota { path, bytes, objects } => {
                let word = |key: &[u8], limit: Limit| {
                    [key, &limit.0.map_or(b"none".into(), number)].concat()
                };
                let limits = [
                    bytes.map(|limit| word(b"bytes=", limit)),
                    objects.map(|limit| word(b"objects=", limit)),
                ];
                ("quota", [path].into_iter().chain(limits.into_iter().flatten()).collect())
            }
            Self::Delete { path } => ("delete", vec![path]),
            Self::Rehome { path } => ("rehome", vec![path]),
            Self::Paranoia { path, factor } => {
                ("paranoia", vec![path, factor.map_or(b"inherit".into(), |f| number(f.into()))])
            }
            Self::Scrub { bytes_per_second } => {
                ("scrub", bytes_per_second.map(number).into_iter().collect())
            }
            Self::Instant { when } => ("instant", vec![when]),
            Self::SnapshotCreate { name, is_local } => (
                if is_local { "snapshot local create" } else { "snapshot create" },
                name.into_iter().collect(),
            ),
            Self::SnapshotDelete { name, is_local } => {
                (if is_local { "snapshot local delete" } else { "snapshot delete" }, vec![name])
            }
            Self::Cluster => ("cluster", vec![]),
            Self::ClusterForget { name } => ("cluster forget", vec![name]),
            Self::Move { path, server } => ("move", vec![path, server]),
            Self::SnapshotList => ("snapshot list", vec![]),
            Self::Log { path } => ("log", vec![path]),
            Self::Restore { path, when } => ("restore", vec![path, when]),
            Self::Clone { from, path } => ("clone", vec![from, path]),
            Self::Class { path, class } => (
                "class",
                [path].into_iter().chain(class.map(|class| class.name().into())).collect(),
            ),
            Self::Keep { path, count } => {
                let count = count
                    .map(|count| count.0.map_or(b"inherit".into(), |count| number(count.into())));
                ("keep", [path].into_iter().chain(count).collect())
            }
            Self::Purge { path } => ("purge", vec![path]),
            Self::Dump { path, snapshot, since } => {
                let options = [(&b"snapshot="[..], snapshot), (b"since=", since)];
                let options =
                    options.into_iter().filter_map(|(key, name)| Some([key, &name?].concat()));
                ("dump", [path].into_iter().chain(options).collect())
            }
            Self::Load { path } => ("load", vec![path]),
            Self::Locks => ("locks", vec![]),
            Self::Unlock { path } => ("unlock", vec![path]),
            Self::Attach { pairs } => ("attach", pairs.concat()),
            Self::Graph => ("graph", vec![]),
            Self::Map => ("map", vec![]),
            Self::Activity => ("activity", vec![]),
            Self::Compact => ("compact", vec![]),
            Self::Grow { size_bytes } => ("grow", vec![number(size_bytes)]),
            Self::MirrorAdd { image } => ("mirror add", vec![image]),
            Self::MirrorRemove { image } => ("mirror remove", vec![image]),
            Self::MirrorSync { image } => ("mirror sync", vec![image]),
        };
        join_words(verb.split(' ').map(Word::from).chain(arguments))
    }
}
