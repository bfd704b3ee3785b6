//! `granta ls` and `granta stat`.

use crate::{
    base::{
        output::Printer,
        text::{escape, size},
    },
    client::path::{Follow, StorePath, is_stub},
    session::{
        command::ServerCommand,
        operands::{Kind, Need, Operand},
    },
};
use anyhow::Context;
use futures_util::{StreamExt, TryStreamExt, stream};
use granta_client::{Attr, Node};
use granta_wire::{Errno, Time};
use rustix::fs::FileType;
use serde::Serialize;

/// List a directory
#[derive(clap::Args)]
pub(crate) struct Ls {
    /// A directory or file in the store
    #[arg(default_value = "/")]
    path: StorePath,
    /// Also show each entry's type, mode, link count, owner, group, size and modification time
    /// (UTC)
    #[arg(short)]
    long: bool,
}

impl ServerCommand for Ls {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        vec![(&mut self.path, Need::Existing(Kind::Any))]
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let (path, long) = (&self.path, self.long);
        let found = match path.find(root, Follow::All).await {
            Ok(found) if found.attr.file_type() == FileType::Directory => found,
            _ => {
                // A dangling symlink is listed like any other file, but a stub whose directory
                // cannot be reached is an error.
                path.find(root, Follow::Stubs).await?;
                let row =
                    Attributes::of(&path.find(root, Follow::Nothing).await?.node, path.name())
                        .await?;
                return printer
                    .show(&[row], |[row]| vec![if long { row.long() } else { row.name.clone() }]);
            }
        };
        let mut names: Vec<_> = found
            .node
            .list()
            .await
            .with_context(|| path.to_string())?
            .into_iter()
            .map(|entry| entry.name)
            .collect();
        names.sort();
        if !long && !printer.is_json() {
            return printer.show(&names, |names| names.iter().map(|name| escape(name)).collect());
        }
        let rows = stream::iter(&names).map(async |name| {
            match async { Attributes::of(&found.node.walk(name).await?, name).await }.await {
                // The file was deleted after the directory was listed.
                Err(error) if error.errno() == Some(Errno::NOENT) => Ok(None),
                row => row.map(Some).with_context(|| path.join(name).to_string()),
            }
        });
        let rows: Vec<_> =
            rows.buffered(64).try_filter_map(async |row| Ok(row)).try_collect().await?;
        printer.show(&rows, |rows| rows.iter().map(Attributes::long).collect())
    }
}

/// Show a file's type, size, owner and times
#[derive(clap::Args)]
pub(crate) struct Stat {
    /// A file or directory in the store; a symlink is not followed
    path: StorePath,
}

impl ServerCommand for Stat {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        vec![(&mut self.path, Need::Existing(Kind::Any))]
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let path = &self.path;
        let row =
            Attributes::of(&path.find(root, Follow::Nothing).await?.node, path.name()).await?;
        printer.show(&row, |row| {
            let mut lines = vec![
                format!("path:     {path}"),
                format!("type:     {}", row.kind),
                format!("inode:    {}", row.inode),
                format!("mode:     {:04o}", row.mode),
                format!("links:    {}", row.links),
                format!("owner:    {}:{}", row.uid, row.gid),
                format!("size:     {} ({} allocated)", row.size, size(row.allocated_bytes)),
                format!("accessed: {}", row.atime),
                format!("modified: {}", row.mtime),
                format!("changed:  {}", row.ctime),
            ];
            lines.extend(row.target.as_ref().map(|target| format!("target:   {target}")));
            lines
        })
    }
}

/// One file's attributes. The field names are those that `--json` prints.
#[derive(Serialize)]
struct Attributes {
    name: String,
    #[serde(rename = "type")]
    kind: &'static str,
    inode: u64,
    mode: u32,
    links: u64,
    uid: u32,
    gid: u32,
    size: u64,
    allocated_bytes: u64,
    atime: String,
    mtime: String,
    ctime: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    target: Option<String>,
}

/// Each file type, with its name in `stat` and its letter in `ls -l`.
const FILE_TYPES: [(FileType, &str, char); 7] = [
    (FileType::RegularFile, "file", '-'),
    (FileType::Directory, "directory", 'd'),
    (FileType::Symlink, "symlink", 'l'),
    (FileType::Fifo, "fifo", 'p'),
    (FileType::Socket, "socket", 's'),
    (FileType::CharacterDevice, "character device", 'c'),
    (FileType::BlockDevice, "block device", 'b'),
];

/// Formats a time as RFC 3339, or as `@SECONDS` if its year is outside that format's range.
fn time(time: Time) -> String {
    let seconds = time.sec.cast_signed();
    jiff::Timestamp::new(seconds, time.nsec as i32)
        .map_or(format!("@{seconds}"), |time| time.to_string())
}

impl Attributes {
    async fn of(node: &Node, name: &[u8]) -> Result<Self, granta_client::Error> {
        let attr @ Attr { qid, stat, .. } = node.attr().await?;
        let target =
            if attr.file_type() == FileType::Symlink { Some(node.readlink().await?) } else { None };
        let kind = FILE_TYPES
            .iter()
            .find(|(own, ..)| *own == attr.file_type())
            .map_or("unknown", |(_, kind, _)| kind);
        Ok(Self {
            name: escape(name),
            kind: if target.as_ref().is_some_and(|target| is_stub(name, target)) {
                "stub"
            } else {
                kind
            },
            inode: qid.path,
            mode: stat.mode & 0o7777,
            links: stat.nlink,
            uid: stat.uid,
            gid: stat.gid,
            size: stat.size,
            allocated_bytes: stat.blocks.saturating_mul(512),
            atime: time(stat.atime),
            mtime: time(stat.mtime),
            ctime: time(stat.ctime),
            target: target.as_deref().map(escape),
        })
    }

    /// The file's line in `ls -l`.
    fn long(&self) -> String {
        // A stub is not in the table, and is shown as the symlink that it is.
        let letter = FILE_TYPES
            .iter()
            .find(|(_, kind, _)| *kind == self.kind)
            .map_or('l', |(.., letter)| *letter);
        let minute = self.mtime.get(..16).unwrap_or(&self.mtime).replace('T', " ");
        let target = self.target.as_ref().map_or(String::new(), |target| format!(" -> {target}"));
        let Self { mode, links, uid, gid, size, name, .. } = self;
        format!(
            "{letter} {mode:04o} {links:>3} {uid:>5} {gid:>5} {size:>12} {minute} {name}{target}"
        )
    }
}
