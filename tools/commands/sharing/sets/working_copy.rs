//! The directory that is published or brought over to, as seen inside one transaction.
//!
//! A file in that directory, `.granta-set`, records what the last `publish` or `bringover` left
//! there. Comparing it with the directory shows which files the user has changed since.
//!
//! Invariants:
//! - `.granta-set` is written in the same transaction as the files that it describes, so they
//!   cannot disagree after a crash.
//! - The fields of [`SetState`] are that file's JSON format, and must keep their names.

use super::manifest::SetPath;
use crate::client::{
    ctl,
    files::make_directories,
    path::{Follow, StorePath},
};
use anyhow::{Context, anyhow, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use granta_client::{Attr, Node};
use granta_wire::{
    Errno,
    control::{COMMAND_BYTES_MAX, Command, DIRECTORY},
    open_flag,
    report::{Signature, Transaction},
};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

const STATE_FILE: &[u8] = b".granta-set";
/// How many requests are sent without waiting for a reply.
pub(crate) const IN_FLIGHT: usize = 64;
/// An impossible file mode. Put in a recorded signature, it makes that signature match no file.
const REPLACED: u16 = u16::MAX;

/// Each file's creation time, in seconds and nanoseconds. That of the top directory is under the
/// empty path.
type BirthTimes = BTreeMap<SetPath, (u64, u64)>;

/// The contents of `.granta-set`.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct SetState {
    /// The id of the manifest that the directory was last published as, or brought over from.
    pub manifest: String,
    /// For each imported set: its manifest's id, and the path of its versions directory.
    pub imports: BTreeMap<SetPath, (String, Vec<u8>)>,
    pub directories: BTreeSet<SetPath>,
    /// For each file: its version in the set, and the signature (change counter, mode, size and
    /// modification time) that it had then. If the signature differs now, the user has changed it.
    pub files: BTreeMap<SetPath, (String, Signature)>,
    /// The mode that the manifest gave each directory.
    #[serde(default)]
    pub modes: BTreeMap<SetPath, u32>,
    #[serde(default)]
    pub births: BirthTimes,
}

impl SetState {
    /// Marks as changed each file that has been replaced by a different file. The new one can have
    /// the same signature by chance, but has a different creation time.
    ///
    /// If the top directory's own creation time differs, the whole tree is a copy and every file is
    /// new. Then only the signatures are compared.
    fn mark_replaced_files(&mut self, now: &BirthTimes) {
        let top = SetPath::default();
        if self.births.get(&top) == now.get(&top) {
            for (path, (_, signature)) in &mut self.files {
                if self.births.get(path).is_some_and(|birth| now.get(path) != Some(birth)) {
                    signature.mode = REPLACED;
                }
            }
        }
    }
}

/// What is at one path in the directory now.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum LocalEntry {
    Directory { mode: u32 },
    File(Signature),
}

/// The directory, inside an open transaction. Dropping this without a commit aborts the
/// transaction.
pub(crate) struct WorkingCopy {
    /// The transaction's open control file.
    transaction: Node,
    /// The store's root, as the transaction sees it.
    pub root: Node,
    /// The directory, as the transaction sees it.
    pub top: Node,
    /// What `.granta-set` held when the transaction began.
    pub state: SetState,
    /// What the directory held when the transaction began.
    pub found: BTreeMap<SetPath, LocalEntry>,
    births: BirthTimes,
}

fn local_entry(attr: Attr) -> LocalEntry {
    let (Attr { stat, version, .. }, mode) = (attr, attr.stat.mode & 0o7777);
    if attr.file_type().is_dir() {
        return LocalEntry::Directory { mode };
    }
    LocalEntry::File(Signature {
        version: version as u32,
        mode: mode as u16,
        size: stat.size,
        mtime: (stat.mtime.sec.cast_signed(), stat.mtime.nsec as u32),
    })
}

/// What is at `path`, and its creation time.
async fn describe(directory: &Node, path: &[u8]) -> anyhow::Result<(LocalEntry, (u64, u64))> {
    let (attr, birth) = directory.walk(path).await?.attr_and_birth().await?;
    Ok((local_entry(attr), (birth.sec, birth.nsec)))
}

/// Lists everything below `top`, except files named `.granta-set`.
async fn scan(top: &Node) -> anyhow::Result<(BTreeMap<SetPath, LocalEntry>, BirthTimes)> {
    let mut births = BirthTimes::from([(SetPath::default(), describe(top, b"").await?.1)]);
    let (mut found, mut pending) = (BTreeMap::new(), vec![SetPath::default()]);
    while let Some(path) = pending.pop() {
        let directory = top.walk(path.to_bytes()).await.with_context(|| path.to_string())?;
        let entries = directory
            .list()
            .await
            .with_context(|| path.to_string())?
            .into_iter()
            .filter(|entry| entry.name != STATE_FILE);
        let describe = async |entry: granta_client::Entry| {
            anyhow::Ok((path.join(&entry.name), describe(&directory, &entry.name).await?))
        };
        let all: Vec<_> =
            stream::iter(entries).map(describe).buffer_unordered(IN_FLIGHT).try_collect().await?;
        for (path, (local, birth)) in all {
            pending.extend(matches!(local, LocalEntry::Directory { .. }).then(|| path.clone()));
            births.insert(path.clone(), birth);
            found.insert(path, local);
        }
    }
    Ok((found, births))
}

pub(crate) async fn write_file(
    directory: &Node,
    name: &[u8],
    bytes: &[u8],
) -> granta_client::Result<()> {
    let file = directory.create(name, open_flag::WRITE | open_flag::TRUNC, 0o644).await?;
    file.write(0, bytes).await?;
    file.close().await
}

/// Fails if `path` is inside a transaction. These commands begin their own, and transactions do not
/// nest.
pub(crate) fn check_outside_transaction(path: &StorePath) -> anyhow::Result<()> {
    let names = path.below(&StorePath::default()).unwrap_or_default();
    let is_inside = names.windows(2).any(|pair| pair[0] == DIRECTORY && pair[1] == b"txn");
    ensure!(!is_inside, "this command works only outside a transaction, because it begins its own");
    Ok(())
}

impl WorkingCopy {
    /// Begins a transaction and scans `dir`. With `create`, a missing `dir` is created first.
    pub(crate) async fn begin(root: &Node, dir: &StorePath, create: bool) -> anyhow::Result<Self> {
        check_outside_transaction(dir)?;
        let transaction = root.walk(".granta/txn/new").await?.open(open_flag::READ_WRITE).await?;
        let root = root
            .walk([b".granta/txn/", transaction.read(0, 64).await?.trim_ascii(), b"/root"].concat())
            .await?;
        if create {
            make_directories(&root, std::slice::from_ref(dir), true).await?;
        }
        let top = dir.find(&root, Follow::All).await?.node;
        let mut state = match top.read_file(STATE_FILE).await {
            Err(error) if error.errno() == Some(Errno::NOENT) => SetState::default(),
            text => serde_json::from_slice(&text?).with_context(|| {
                format!("{} is damaged; delete it and try again", dir.join(STATE_FILE))
            })?,
        };
        let (found, births) = scan(&top).await?;
        state.mark_replaced_files(&births);
        Ok(Self { transaction, root, top, state, found, births })
    }

    /// For each pair `[from, to]`, makes `to` a copy of the file `from` that shares its data.
    /// Returns the copies' signatures. A path is relative to the directory, unless it starts with
    /// `/`.
    pub(crate) async fn clone_files(
        &self,
        pairs: Vec<[Vec<u8>; 2]>,
    ) -> anyhow::Result<Vec<Signature>> {
        let (ctl, mut pairs, mut signatures) =
            (ctl::open(&self.top).await?, pairs.into_iter().peekable(), Vec::new());
        while let Some(first) = pairs.next() {
            // Send as many pairs in each command as are sure to fit. Quoting can double a path's
            // length, and adds two quotes and a space.
            let cost = |pair: &[Vec<u8>; 2]| 2 * (pair[0].len() + pair[1].len()) + 6;
            let (mut bytes, mut batch) = (cost(&first), vec![first]);
            while let Some(pair) = pairs.next_if(|pair| bytes + cost(pair) + 8 < COMMAND_BYTES_MAX)
            {
                bytes += cost(&pair);
                batch.push(pair);
            }
            signatures.extend(
                ctl::call_on(&ctl, &Command::Attach { pairs: batch })
                    .await?
                    .attached
                    .context("the server's reply does not list the copied files")?,
            );
        }
        Ok(signatures)
    }

    /// Saves `state` as `.granta-set`, and commits. `made` lists the files that the transaction has
    /// created in the directory, whose creation times must be recorded.
    pub(crate) async fn commit(
        mut self,
        mut state: SetState,
        made: Vec<SetPath>,
    ) -> anyhow::Result<()> {
        let birth = async |path: SetPath| {
            describe(&self.top, &path.to_bytes()).await.map(|(_, birth)| (path, birth))
        };
        let new: BirthTimes =
            stream::iter(made).map(birth).buffer_unordered(IN_FLIGHT).try_collect().await?;
        self.births.extend(new);
        self.births.retain(|path, _| state.files.contains_key(path) || *path == SetPath::default());
        state.births = self.births;
        // Remove the old file instead of overwriting it. It inherits the directory's class, and so
        // may be immutable.
        let _ = self.top.unlink(STATE_FILE, 0).await;
        let saved = write_file(&self.top, STATE_FILE, &serde_json::to_vec(&state)?).await;
        saved.with_context(|| {
            format!("cannot write {} in the directory", STATE_FILE.escape_ascii())
        })?;
        let Err(error) = self.transaction.write(0, b"commit").await else { return Ok(()) };
        let report = serde_json::from_slice::<Transaction>(
            &self.transaction.read_fully(0, usize::MAX).await?,
        );
        Err(report
            .ok()
            .and_then(|report| report.error)
            .map_or(error.into(), |cause| anyhow!("{cause}; nothing was changed")))
    }
}
