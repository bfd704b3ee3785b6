//! The commands that only look.

use crate::{
    copy,
    path::{Follow, StorePath, is_stub},
    print::{Printer, escape, size},
};
use anyhow::{Context, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use granta_client::{Attr, Node};
use granta_wire::{
    Errno, Time,
    control::DIRECTORY,
    open_flag,
    report::{FullStatus, ReplicaState, Status, Why},
};
use rustix::fs::FileType;
use serde::Serialize;

/// One file, as `ls` and `stat` show it.
#[derive(Serialize)]
struct Row {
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

const KINDS: [(FileType, &str, char); 7] = [
    (FileType::RegularFile, "file", '-'),
    (FileType::Directory, "directory", 'd'),
    (FileType::Symlink, "symlink", 'l'),
    (FileType::Fifo, "fifo", 'p'),
    (FileType::Socket, "socket", 's'),
    (FileType::CharacterDevice, "character device", 'c'),
    (FileType::BlockDevice, "block device", 'b'),
];

/// RFC 3339, or `@SECONDS` outside the years that it covers.
fn time(time: Time) -> String {
    let seconds = time.sec.cast_signed();
    jiff::Timestamp::new(seconds, time.nsec as i32)
        .map_or(format!("@{seconds}"), |time| time.to_string())
}

impl Row {
    async fn of(node: &Node, name: &[u8]) -> Result<Self, granta_client::Error> {
        let attr @ Attr { qid, stat, .. } = node.attr().await?;
        let target =
            if attr.file_type() == FileType::Symlink { Some(node.readlink().await?) } else { None };
        let kind = KINDS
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

    fn long(&self) -> String {
        let letter = KINDS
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

pub async fn ls(root: &Node, printer: Printer, path: &StorePath, long: bool) -> anyhow::Result<()> {
    let found = match path.find(root, Follow::All).await {
        Ok(found) if found.attr.file_type() == FileType::Directory => found,
        _ => {
            // A symlink may dangle, but a stub that cannot be followed is an error.
            path.find(root, Follow::Stubs).await?;
            let row = Row::of(&path.find(root, Follow::Nothing).await?.node, path.name()).await?;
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
    if !long && !printer.json {
        return printer.show(&names, |names| names.iter().map(|name| escape(name)).collect());
    }
    let rows = stream::iter(&names).map(async |name| {
        match async { Row::of(&found.node.walk(name).await?, name).await }.await {
            Err(error) if error.errno() == Some(Errno::NOENT) => Ok(None),
            row => row.map(Some).with_context(|| path.join(name).to_string()),
        }
    });
    let rows: Vec<_> = rows.buffered(64).try_filter_map(async |row| Ok(row)).try_collect().await?;
    printer.show(&rows, |rows| rows.iter().map(Row::long).collect())
}

pub async fn stat(root: &Node, printer: Printer, path: &StorePath) -> anyhow::Result<()> {
    let row = Row::of(&path.find(root, Follow::Nothing).await?.node, path.name()).await?;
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

pub async fn cat(root: &Node, path: &StorePath) -> anyhow::Result<()> {
    let found = path.find(root, Follow::All).await?;
    ensure!(
        found.attr.file_type() != FileType::Directory,
        "{path}: Is a directory; try `granta ls`"
    );
    let file = found.node.open(open_flag::READ).await.with_context(|| path.to_string())?;
    let poured = copy::pour(&file, found.attr.stat.size, &mut std::io::stdout().lock()).await;
    poured.map(drop).with_context(|| path.to_string())
}

pub async fn why(root: &Node, printer: Printer, path: &StorePath) -> anyhow::Result<()> {
    let found = path.find(root, Follow::Stubs).await?;
    let (directory, name) = match found.attr.file_type() {
        FileType::Directory => (found, DIRECTORY),
        _ => path.find_parent(root).await?,
    };
    let text = directory
        .node
        .read_file([DIRECTORY, b"/why/", name].concat())
        .await
        .with_context(|| path.to_string())?;
    printer.show(&serde_json::from_slice::<Why>(&text)?, |why| {
        let root = if why.is_root { "is the root, and " } else { "" };
        let heading = format!("object {} {root}has {} edge(s)", why.object, why.edge_count);
        let edges = why
            .edges
            .iter()
            .map(|edge| format!("  {}{}", edge.path, if edge.home { " (home)" } else { "" }));
        [heading].into_iter().chain(edges).collect()
    })
}

pub async fn read_status(root: &Node) -> anyhow::Result<Status> {
    Ok(read_full_status(root).await?.status)
}

pub async fn read_full_status(root: &Node) -> anyhow::Result<FullStatus> {
    let text = root
        .read_file([DIRECTORY, b"/status"].concat())
        .await
        .context("cannot read the server's status")?;
    Ok(serde_json::from_slice(&text)?)
}

pub fn replica_lines(status: &Status) -> impl Iterator<Item = String> {
    status.replicas.iter().map(|replica| {
        let state = match replica.state {
            ReplicaState::Current => "current",
            ReplicaState::Syncing => "being brought up to date",
            ReplicaState::Failed => "FAILED or missing; `granta mirror sync` brings it back",
        };
        format!("{} ({state})", escape(replica.image.as_bytes()))
    })
}

pub async fn status(root: &Node, printer: Printer) -> anyhow::Result<()> {
    printer.show(&read_full_status(root).await?, |full| {
        let status = &full.status;
        let limit = match full.host_free_bytes.filter(|_| full.host_limited) {
            Some(free) => format!(
                ", limited by the host, which has {} free; the image may reach {}",
                size(free),
                size(status.size_bytes)
            ),
            None => String::new(),
        };
        let mut lines = vec![
            format!("objects: {}, of which {} are indices", status.objects, status.indices),
            format!(
                "space:   {} free of {}{limit}",
                size(status.free_bytes),
                size(status.capacity_bytes)
            ),
            format!(
                "history: {} that yields, {} pinned, {} instant(s) since {}",
                size(status.history_bytes),
                size(status.pinned_bytes),
                status.instants,
                status.oldest_instant.as_deref().unwrap_or("now")
            ),
            format!("ladder:  {}", status.ladder),
            format!("cache:   {} of {}", size(status.cache_bytes), size(status.cache_limit_bytes)),
            format!(
                "clients: {} connection(s), {} fid(s), {} transaction(s)",
                status.connections, status.fids, status.transactions
            ),
        ];
        lines.extend(replica_lines(status).map(|line| format!("image:   {line}")));
        lines.extend(trouble_lines(status));
        lines.extend(missing_line(full));
        lines
    })
}

pub fn missing_line(status: &FullStatus) -> Option<String> {
    let count = status.missing_replicas;
    (count > 0).then(|| {
        format!("DEGRADED: fsd was started without {count} mirror(s) that the image had; `granta mirror add` takes one back")
    })
}

pub fn is_deleted(status: &Status) -> bool {
    status.replicas.iter().all(|replica| replica.state != ReplicaState::Current)
}

pub fn trouble_lines(status: &Status) -> impl Iterator<Item = String> {
    let is_degraded = status.replicas.iter().any(|replica| replica.state != ReplicaState::Current);
    let troubles = [
        (
            is_deleted(status),
            "DELETED: the image's file has gone; run `granta mirror sync` before fsd stops".into(),
        ),
        (status.read_only, "READ-ONLY: a write to the image failed; see fsd's log".into()),
        (
            status.damaged_reads > 0,
            format!("DAMAGE: {} read(s) failed; run `granta scrub`", status.damaged_reads),
        ),
        (is_degraded, "DEGRADED: a replica is not current; see `granta mirror`".into()),
    ];
    troubles.into_iter().filter_map(|(holds, line)| holds.then_some(line))
}
