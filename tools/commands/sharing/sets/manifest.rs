//! The manifest: a text file that names the exact version of each file in a published set.
//!
//! ```text
//! granta-set 1 ID
//! directory MODE PATH
//! file VERSION PATH
//! import ID PATH
//! ```
//!
//! An `import` line includes another set at PATH. Beside the manifest is its versions directory,
//! `MANIFEST.versions`, which holds:
//! - each version of each file, as `VERSION`;
//! - every manifest that was ever published there, as `ID.set`;
//! - for each import, a link named `ID` to that set's versions directory, which keeps it alive.
//!
//! Invariants:
//! - A parsed path has no empty, `.`, `..` or `.granta` component, and a parsed id or version has
//!   only letters, digits and dashes. So a manifest cannot name anything outside its set.

use crate::{
    base::text::escape,
    client::path::{Follow, StorePath},
};
use anyhow::{Context, bail, ensure};
use granta_client::Node;
use std::collections::BTreeMap;

const HEADER: &str = "granta-set 1 ";
const IMPORT_DEPTH_MAX: usize = 32;

/// A path within a set, spelt as in a manifest.
#[derive(
    Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
/// A path relative to the top directory of a set, as a manifest writes it: backslashes and
/// unprintable bytes are escaped as `\xNN`. The empty path is the top directory itself.
pub(crate) struct SetPath(String);

impl SetPath {
    pub(crate) fn parse(text: &str) -> anyhow::Result<Self> {
        let bytes = Self(text.into()).to_bytes();
        let names = bytes.split(|&byte| byte == b'/');
        ensure!(
            !names.clone().any(|name| matches!(name, b"" | b"." | b".." | b".granta")),
            "{text:?} is not a valid path in a set; it must be relative, and must not contain ., \
             .. or .granta"
        );
        Ok(names.fold(Self::default(), |path, name| path.join(name)))
    }

    /// Appends one component, given as raw bytes.
    #[must_use]
    pub(crate) fn join(&self, name: &[u8]) -> Self {
        let parts = name.split(|&byte| byte == b'\\').map(escape);
        self.join_path(&Self(Vec::from_iter(parts).join("\\x5c")))
    }

    /// Appends a path that is already escaped.
    fn join_path(&self, below: &Self) -> Self {
        Self(if self.0.is_empty() { below.0.clone() } else { format!("{self}/{below}") })
    }

    pub(crate) fn is_within(&self, top: &Self) -> bool {
        self.0.strip_prefix(&top.0).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }

    /// How many directories lie between the top and this path: 0 for `a`, and 1 for `a/b`.
    pub(crate) fn depth(&self) -> usize {
        self.0.matches('/').count()
    }

    /// The parent directory and the last component.
    pub(crate) fn split(&self) -> (Self, Self) {
        let (parent, name) = self.0.rsplit_once('/').unwrap_or(("", &self.0));
        (Self(parent.into()), Self(name.into()))
    }

    /// The path with its escapes decoded.
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let mut parts = self.0.split("\\x");
        let mut bytes = Vec::from(parts.next().unwrap_or_default());
        for part in parts {
            match part
                .split_at_checked(2)
                .and_then(|(digits, rest)| Some((u8::from_str_radix(digits, 16).ok()?, rest)))
            {
                Some((byte, rest)) => bytes.extend([&[byte], rest.as_bytes()].concat()),
                None => bytes.extend(format!("\\x{part}").bytes()),
            }
        }
        bytes
    }
}

impl std::fmt::Display for SetPath {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

/// One line of a manifest, without its path.
#[derive(Clone, PartialEq, Eq)]
pub(crate) enum SetEntry {
    Directory { mode: u32 },
    File { version: String },
    Import { id: String },
}

#[derive(Default)]
pub(crate) struct Manifest {
    pub id: String,
    pub entries: BTreeMap<SetPath, SetEntry>,
}

/// The directory that holds the versions of the set whose manifest is at `manifest`.
pub(crate) fn versions_dir_of(manifest: &StorePath) -> anyhow::Result<StorePath> {
    let (parent, name) =
        manifest.split().context("/ cannot be a manifest; give the path of a file")?;
    Ok(parent.join(&[name, b".versions"].concat()))
}

/// Checks an id or a version, which is used as a file name in the versions directory.
fn parse_id(text: &str) -> anyhow::Result<String> {
    ensure!(
        !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-'),
        "{text:?} is not a valid id or version; only letters, digits and dashes are allowed"
    );
    Ok(text.into())
}

fn parse_line(line: &str) -> anyhow::Result<(SetPath, SetEntry)> {
    let [keyword, value, path] = Vec::from_iter(line.splitn(3, ' '))[..] else {
        bail!("expected three fields, as in `file VERSION PATH`")
    };
    let entry = match keyword {
        "directory" => SetEntry::Directory {
            mode: u32::from_str_radix(value, 8).context("the mode is not octal")?,
        },
        "file" => SetEntry::File { version: parse_id(value)? },
        "import" => SetEntry::Import { id: parse_id(value)? },
        _ => bail!("{keyword:?} is not directory, file or import"),
    };
    Ok((SetPath::parse(path)?, entry))
}

impl Manifest {
    fn parse(text: &str) -> anyhow::Result<Self> {
        let mut lines = (1..)
            .zip(text.trim_start_matches('\u{feff}').lines())
            .filter(|(_, line)| !line.is_empty());
        let id = lines
            .next()
            .and_then(|(_, line)| line.strip_prefix(HEADER))
            .context("it is not a manifest, or was written by a newer version of Granta")?;
        let mut entries = BTreeMap::new();
        for (number, line) in lines {
            let (path, entry) = parse_line(line).with_context(|| format!("line {number}"))?;
            ensure!(!entries.contains_key(&path), "line {number}: {path} is named twice");
            entries.insert(path, entry);
        }
        Ok(Self { id: parse_id(id)?, entries })
    }

    pub(crate) async fn read(root: &Node, path: &StorePath) -> anyhow::Result<Self> {
        let text = path
            .find(root, Follow::All)
            .await?
            .node
            .read_file("")
            .await
            .with_context(|| path.to_string())?;
        Self::parse(&String::from_utf8_lossy(&text)).with_context(|| path.to_string())
    }

    pub(crate) fn to_text(&self) -> String {
        let lines = self.entries.iter().map(|(path, entry)| match entry {
            SetEntry::Directory { mode } => format!("directory {mode:o} {path}\n"),
            SetEntry::File { version } => format!("file {version} {path}\n"),
            SetEntry::Import { id } => format!("import {id} {path}\n"),
        });
        format!("{HEADER}{}\n{}", self.id, String::from_iter(lines))
    }

    /// All the entries of the set, with imports expanded. Each comes with the versions directory of
    /// the set that lists it.
    pub(crate) async fn flatten(
        &self,
        root: &Node,
        versions_dir: &StorePath,
    ) -> anyhow::Result<BTreeMap<SetPath, (SetEntry, StorePath)>> {
        let mut all = BTreeMap::new();
        let mut pending = vec![(SetPath::default(), self.entries.clone(), versions_dir.clone(), 0)];
        while let Some((top, entries, versions_dir, depth)) = pending.pop() {
            ensure!(
                depth <= IMPORT_DEPTH_MAX,
                "imports are nested more than {IMPORT_DEPTH_MAX} deep"
            );
            for (path, mut entry) in entries {
                let path = top.join_path(&path);
                if let SetEntry::Import { id } = entry {
                    let own = versions_dir.join(id.as_bytes());
                    let imported =
                        Self::read(root, &own.join(format!("{id}.set").as_bytes())).await?;
                    pending.push((path.clone(), imported.entries, own, depth + 1));
                    entry = SetEntry::Directory { mode: 0o755 };
                }
                all.insert(path, (entry, versions_dir.clone()));
            }
        }
        Ok(all)
    }
}

/// Lists paths for an error message: the first ten, and then a count of the rest.
pub(crate) fn list_paths(paths: &[&SetPath]) -> String {
    const NAMED_MAX: usize = 10;
    let named = Vec::from_iter(paths.iter().take(NAMED_MAX).map(ToString::to_string)).join(", ");
    if paths.len() > NAMED_MAX {
        format!("{named} and {} more", paths.len() - NAMED_MAX)
    } else {
        named
    }
}
