//! The language of `.granta/ctl`.
//!
//! A command is one line of words. As in Plan 9, single quotes enclose a word that has spaces or
//! line ends in it, and within them `''` is one quote.

mod values;

pub(crate) use values::bad;
pub use values::*;

use crate::capability::{BadCapability, Capability, redact};
use values::text;

/// The name under which every directory has its control files.
pub const DIRECTORY: &[u8] = b".granta";
/// The longest command, which bounds what a fid buffers.
pub const COMMAND_BYTES_MAX: usize = 16 << 10;

type Word = Vec<u8>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    Path(Word),
    Capability(Capability),
}

/// What is written to the `ctl` of a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Commit,
    Abort,
}

impl Ending {
    /// A blank line is `None`.
    pub fn parse(line: &[u8]) -> Result<Option<Self>, BadCommand> {
        match &words(line)?[..] {
            [] => Ok(None),
            [word] if word == b"commit" => Ok(Some(Self::Commit)),
            [word] if word == b"abort" => Ok(Some(Self::Abort)),
            _ => Err(BadCommand::Usage("commit|abort")),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    Preserve {
        target: Target,
        path: Word,
    },
    Grant {
        path: Word,
        terms: Terms,
    },
    Grants {
        path: Word,
    },
    Revoke {
        grant: Which,
    },
    /// `None` leaves a limit as it is.
    Quota {
        path: Word,
        bytes: Option<Limit>,
        objects: Option<Limit>,
    },
    Delete {
        path: Word,
    },
    Rehome {
        path: Word,
    },
    /// `None` inherits.
    Paranoia {
        path: Word,
        factor: Option<u8>,
    },
    /// A rate of 0 is no limit.
    Scrub {
        bytes_per_second: Option<u64>,
    },
    Compact,
    Grow {
        size_bytes: u64,
    },
    /// Asks which instant a time stands for.
    Instant {
        when: Word,
    },
    /// Without a name, it is named after its time.
    SnapshotCreate {
        name: Option<Word>,
        /// Otherwise it is for every member of the cluster.
        is_local: bool,
    },
    SnapshotDelete {
        name: Word,
        is_local: bool,
    },
    SnapshotList,
    Log {
        path: Word,
    },
    /// `when` is a time or the name of a snapshot.
    Restore {
        path: Word,
        when: Word,
    },
    Clone {
        from: Word,
        path: Word,
    },
    /// `None` asks.
    Class {
        path: Word,
        class: Option<Class>,
    },
    /// `None` asks.
    Keep {
        path: Word,
        count: Option<Keep>,
    },
    Purge {
        path: Word,
    },
    /// The reads that follow give a dump.
    Dump {
        path: Word,
        snapshot: Option<Word>,
        since: Option<Word>,
    },
    /// The writes that follow are a dump, and then a read commits it.
    Load {
        path: Word,
    },
    /// The reads that follow give a [`crate::report::GraphLine`] on each line.
    Graph,
    /// The reads that follow give a [`crate::report::Cylinder`] on each line.
    Map,
    /// Requests are timed for as long as the `ctl` stays open.
    Activity,
    Locks,
    /// Breaks every lock on a file.
    Unlock {
        path: Word,
    },
    /// In a transaction, makes each second path a copy of the file at the first.
    Attach {
        pairs: Vec<[Word; 2]>,
    },
    Cluster,
    /// Strikes a member that has gone for good from the register.
    ClusterForget {
        name: Word,
    },
    Move {
        path: Word,
        server: Word,
    },
    MirrorAdd {
        image: Word,
    },
    MirrorRemove {
        image: Word,
    },
    MirrorSync {
        image: Word,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadCommand {
    #[error("a quote is not closed")]
    OpenQuote,
    #[error("a command has at most {COMMAND_BYTES_MAX} bytes")]
    TooLong,
    #[error("write one command at a time")]
    SeveralLines,
    #[error("{0:?} is not {1}")]
    BadValue(String, &'static str),
    #[error(transparent)]
    Capability(#[from] BadCapability),
    #[error("usage: {0}")]
    Usage(&'static str),
    #[error(
        "{0:?} is not a command; try preserve, delete, rehome, grant, grants, revoke, quota, paranoia, instant, snapshot, log, restore, clone, class, keep, purge, dump, load, graph, map, activity, locks, unlock, attach, cluster, move, scrub, compact, grow or mirror"
    )]
    Unknown(String),
}

const GRANT_USAGE: &str = "grant PATH r[w][g][h]|c [expires=DURATION] [uid=NUMBER] [ticket]";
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

fn words(text: &[u8]) -> Result<Vec<Word>, BadCommand> {
    if text.len() > COMMAND_BYTES_MAX {
        return Err(BadCommand::TooLong);
    }
    let mut bytes =
        text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(text).trim_ascii().iter().copied().peekable();
    let (mut words, mut word, mut quoted) = (Vec::new(), None::<Word>, false);
    while let Some(byte) = bytes.next() {
        match byte {
            b'\'' if quoted && bytes.next_if_eq(&b'\'').is_some() => {
                word.get_or_insert_default().push(byte)
            }
            b'\'' => (quoted, _) = (!quoted, word.get_or_insert_default()),
            b'\n' if !quoted => return Err(BadCommand::SeveralLines),
            _ if !quoted && byte.is_ascii_whitespace() => words.extend(word.take()),
            _ => word.get_or_insert_default().push(byte),
        }
    }
    words.extend(word);
    if quoted { Err(BadCommand::OpenQuote) } else { Ok(words) }
}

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
        let words = words(line)?;
        let words: Vec<&[u8]> = words.iter().map(Vec::as_slice).collect();
        let is_local = matches!(words[..], [_, b"local", ..]);

        Ok(Some(match words[..] {
            [] => return Ok(None),
            [b"preserve", target, path] if Capability::is_meant(target) => Self::Preserve {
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

    /// The paths that it names.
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
        let mut line = verb.as_bytes().to_vec();
        for word in arguments {
            line.push(b' ');
            if !word.is_empty()
                && !word.iter().any(|byte| *byte == b'\'' || byte.is_ascii_whitespace())
            {
                line.extend(word);
            } else {
                line.extend(
                    [
                        &b"'"[..],
                        &word.split(|&byte| byte == b'\'').collect::<Vec<_>>().join(&b"''"[..]),
                        b"'",
                    ]
                    .concat(),
                );
            }
        }
        line.push(b'\n');
        line
    }
}
