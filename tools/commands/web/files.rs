//! Lists directories. A listing has only names, and the page asks for the attributes of the rows
//! that are on the screen, so a large directory costs little more than reading it.

use super::{
    exchange::{Answer, Root},
    key::Key,
    place::Place,
};
use crate::client::path::is_stub;
use anyhow::{Context, anyhow};
use axum::{Json, extract::Query};
use futures_util::future::join_all;
use granta_client::{Attr, Node};
use rustix::fs::FileType;
use serde::{Deserialize, Serialize};

/// A browser cannot scroll through many more rows than this.
const ENTRIES_MAX: usize = 500_000;
const ATTRIBUTES_MAX: usize = 500;

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Kind {
    Directory,
    File,
    Symlink,
    /// A directory's extra name. A listing cannot tell it from a symlink.
    Stub,
    /// A device, a FIFO or a socket.
    Other,
}

impl From<FileType> for Kind {
    fn from(file_type: FileType) -> Self {
        match file_type {
            FileType::Directory => Self::Directory,
            FileType::RegularFile => Self::File,
            FileType::Symlink => Self::Symlink,
            _ => Self::Other,
        }
    }
}

#[derive(Serialize)]
pub(super) struct Attributes {
    pub kind: Kind,
    size: u64,
    /// In seconds since 1970.
    modified: i64,
    mode: u32,
    uid: u32,
    /// Differs whenever the contents do.
    stamp: String,
    /// Where a symlink points.
    target: Option<Key>,
}

fn stamp(attr: &Attr) -> String {
    let Attr { qid, stat, version } = attr;
    format!("{}-{version}-{}.{}", qid.path, stat.ctime.sec, stat.ctime.nsec)
}

impl Attributes {
    pub(super) async fn of(node: &Node, name: &[u8]) -> granta_client::Result<Self> {
        let attr = node.attr().await?;
        let (mut kind, mut target) = (attr.file_type().into(), None);
        if kind == Kind::Symlink {
            match node.readlink().await? {
                bytes if is_stub(name, &bytes) => kind = Kind::Stub,
                bytes => target = Some(Key(bytes)),
            }
        }
        let stat = attr.stat;
        let (modified, mode) = (stat.mtime.sec.cast_signed(), stat.mode & 0o7777);
        Ok(Self {
            kind,
            size: stat.size,
            modified,
            mode,
            uid: stat.uid,
            stamp: stamp(&attr),
            target,
        })
    }
}

#[derive(Serialize)]
pub(super) struct Listing {
    stamp: String,
    entries: Vec<(Key, Kind)>,
    omitted: usize,
}

pub(super) async fn list(Root(root): Root, Query(place): Query<Place>) -> Answer<Listing> {
    let found = place.find(&root).await?;
    let entries = found.node.list().await.with_context(|| place.path.to_path().to_string())?;
    let omitted = entries.len().saturating_sub(ENTRIES_MAX);
    let entries = entries.into_iter().take(ENTRIES_MAX);
    let entries = entries.map(|entry| (Key(entry.name), entry.file_type.into())).collect();
    Ok(Json(Listing { stamp: stamp(&found.attr), entries, omitted }))
}

#[derive(Deserialize)]
pub(super) struct Names {
    #[serde(flatten)]
    directory: Place,
    names: Vec<Key>,
}

#[derive(Serialize)]
pub(super) struct Rows {
    /// The directory's, by which the page knows when to list it again.
    stamp: String,
    /// `None` for a name that has gone, or that the user may not look up.
    attributes: Vec<Option<Attributes>>,
}

pub(super) async fn attributes(Root(root): Root, Json(asked): Json<Names>) -> Answer<Rows> {
    if asked.names.len() > ATTRIBUTES_MAX {
        return Err(anyhow!("ask for at most {ATTRIBUTES_MAX} names at a time").into());
    }
    let directory = asked.directory.find(&root).await?;
    let rows = asked.names.iter().map(|name| async {
        Attributes::of(&directory.node.walk(&name.0).await.ok()?, &name.0).await.ok()
    });
    Ok(Json(Rows { stamp: stamp(&directory.attr), attributes: join_all(rows).await }))
}
