//! A working directory, seen in one transaction.

use super::manifest::SetPath;
use crate::{control, path::StorePath};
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

const STATE: &[u8] = b".granta-set";
pub const IN_FLIGHT: usize = 64;
/// No file has this mode, so a signature with it stands for a file that has been replaced.
const REPLACED: u16 = u16::MAX;

/// When each file was made, in seconds and nanoseconds. The directory's own is under the empty path.
type Births = BTreeMap<SetPath, (u64, u64)>;

/// What the directory was last made to be. A file whose signature differs has been changed since.
#[derive(Default, Serialize, Deserialize)]
pub struct State {
    pub manifest: String,
    /// The id of each import, and the folder of its versions.
    pub imports: BTreeMap<SetPath, (String, Vec<u8>)>,
    pub directories: BTreeSet<SetPath>,
    pub files: BTreeMap<SetPath, (String, Signature)>,
    /// Each directory's mode in the set.
    #[serde(default)]
    pub modes: BTreeMap<SetPath, u32>,
    #[serde(default)]
    pub births: Births,
}

impl State {
    /// Notes the files whose place another has taken, which can have the very same signature. In a
    /// copy of the whole directory every file is another, and signatures are all there is to go by.
    fn note_replacements(&mut self, now: &Births) {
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

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Local {
    Directory { mode: u32 },
    File(Signature),
}

pub struct Work {
    /// It aborts the transaction if it is dropped.
    transaction: Node,
    /// The whole store, and the directory, as the transaction sees them.
    pub root: Node,
    pub top: Node,
    pub state: State,
    pub found: BTreeMap<SetPath, Local>,
    births: Births,
}

fn local(attr: Attr) -> Local {
    let (Attr { stat, version, .. }, mode) = (attr, attr.stat.mode & 0o7777);
    if attr.file_type().is_dir() {
        return Local::Directory { mode };
    }
    Local::File(Signature {
        version: version as u32,
        mode: mode as u16,
        size: stat.size,
        mtime: (stat.mtime.sec.cast_signed(), stat.mtime.nsec as u32),
    })
}

async fn describe(directory: &Node, path: &[u8]) -> anyhow::Result<(Local, (u64, u64))> {
    let (attr, birth) = directory.walk(path).await?.attr_and_birth().await?;
    Ok((local(attr), (birth.sec, birth.nsec)))
}

async fn scan(top: &Node) -> anyhow::Result<(BTreeMap<SetPath, Local>, Births)> {
    let mut births = Births::from([(SetPath::default(), describe(top, b"").await?.1)]);
    let (mut found, mut pending) = (BTreeMap::new(), vec![SetPath::default()]);
    while let Some(path) = pending.pop() {
        let directory = top.walk(path.to_bytes()).await.with_context(|| path.to_string())?;
        let entries = directory
            .list()
            .await
            .with_context(|| path.to_string())?
            .into_iter()
            .filter(|entry| entry.name != STATE);
        let describe = async |entry: granta_client::Entry| {
            anyhow::Ok((path.join(&entry.name), describe(&directory, &entry.name).await?))
        };
        let all: Vec<_> =
            stream::iter(entries).map(describe).buffer_unordered(IN_FLIGHT).try_collect().await?;
        for (path, (local, birth)) in all {
            pending.extend(matches!(local, Local::Directory { .. }).then(|| path.clone()));
            births.insert(path.clone(), birth);
            found.insert(path, local);
        }
    }
    Ok((found, births))
}

pub async fn save(directory: &Node, name: &[u8], bytes: &[u8]) -> granta_client::Result<()> {
    let file = directory.create(name, open_flag::WRITE | open_flag::TRUNC, 0o644).await?;
    file.write(0, bytes).await?;
    file.close().await
}

pub fn check_present(path: &StorePath) -> anyhow::Result<()> {
    let names = path.below(&StorePath::default()).unwrap_or_default();
    let is_inside = names.windows(2).any(|pair| pair[0] == DIRECTORY && pair[1] == b"txn");
    ensure!(!is_inside, "that works only outside a transaction");
    Ok(())
}

impl Work {
    pub async fn begin(root: &Node, dir: &StorePath, makes: bool) -> anyhow::Result<Self> {
        check_present(dir)?;
        let transaction = root.walk(".granta/txn/new").await?.open(open_flag::READ_WRITE).await?;
        let root = root
            .walk([b".granta/txn/", transaction.read(0, 64).await?.trim_ascii(), b"/root"].concat())
            .await?;
        if makes {
            control::mkdir(&root, std::slice::from_ref(dir), true).await?;
        }
        let top = dir.find(&root, crate::path::Follow::All).await?.node;
        let mut state = match top.read_file(STATE).await {
            Err(error) if error.errno() == Some(Errno::NOENT) => State::default(),
            text => serde_json::from_slice(&text?)
                .with_context(|| format!("{} is damaged; remove it", dir.join(STATE)))?,
        };
        let (found, births) = scan(&top).await?;
        state.note_replacements(&births);
        Ok(Self { transaction, root, top, state, found, births })
    }

    /// Gives each second path the contents of the first. Paths start from the directory, or with `/` from the root.
    pub async fn attach(&self, pairs: Vec<[Vec<u8>; 2]>) -> anyhow::Result<Vec<Signature>> {
        let (ctl, mut pairs, mut signatures) =
            (control::open(&self.top).await?, pairs.into_iter().peekable(), Vec::new());
        while let Some(first) = pairs.next() {
            // At worst every byte is a quote.
            let cost = |pair: &[Vec<u8>; 2]| 2 * (pair[0].len() + pair[1].len()) + 6;
            let (mut bytes, mut batch) = (cost(&first), vec![first]);
            while let Some(pair) = pairs.next_if(|pair| bytes + cost(pair) + 8 < COMMAND_BYTES_MAX)
            {
                bytes += cost(&pair);
                batch.push(pair);
            }
            signatures.extend(
                control::ask_on(&ctl, &Command::Attach { pairs: batch })
                    .await?
                    .attached
                    .context("the server attached nothing")?,
            );
        }
        Ok(signatures)
    }

    /// `made` are the files that the transaction has put in the directory.
    pub async fn commit(mut self, mut state: State, made: Vec<SetPath>) -> anyhow::Result<()> {
        let birth = async |path: SetPath| {
            describe(&self.top, &path.to_bytes()).await.map(|(_, birth)| (path, birth))
        };
        let new: Births =
            stream::iter(made).map(birth).buffer_unordered(IN_FLIGHT).try_collect().await?;
        self.births.extend(new);
        self.births.retain(|path, _| state.files.contains_key(path) || *path == SetPath::default());
        state.births = self.births;
        // A new file takes the directory's class, whatever that is.
        let _ = self.top.unlink(STATE, 0).await;
        let saved = save(&self.top, STATE, &serde_json::to_vec(&state)?).await;
        saved.with_context(|| format!("cannot write {} in it", STATE.escape_ascii()))?;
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
