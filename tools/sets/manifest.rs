//! A manifest: text that names the exact version of each file of a set.
//!
//! ```text
//! granta-set 1 ID
//! directory MODE PATH
//! file VERSION PATH
//! import ID PATH
//! ```
//!
//! Versions lie in the folder `MANIFEST.versions`. So does each manifest, as `ID.set`, and a stub to the
//! folder of each import, as `ID`.

use crate::{
    path::{Follow, StorePath},
    print::escape,
};
use anyhow::{Context, bail, ensure};
use granta_client::Node;
use std::collections::BTreeMap;

const HEADING: &str = "granta-set 1 ";
const IMPORT_DEPTH_MAX: usize = 32;

/// A path within a set, spelt as in a manifest.
#[derive(
    Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
pub struct SetPath(String);

impl SetPath {
    pub fn parse(text: &str) -> anyhow::Result<Self> {
        let bytes = Self(text.into()).to_bytes();
        let names = bytes.split(|&byte| byte == b'/');
        ensure!(
            !names.clone().any(|name| matches!(name, b"" | b"." | b".." | b".granta")),
            "{text:?} is not a path below the set's top"
        );
        Ok(names.fold(Self::default(), |path, name| path.join(name)))
    }

    #[must_use]
    pub fn join(&self, name: &[u8]) -> Self {
        let parts = name.split(|&byte| byte == b'\\').map(escape);
        self.above(&Self(Vec::from_iter(parts).join("\\x5c")))
    }

    fn above(&self, below: &Self) -> Self {
        Self(if self.0.is_empty() { below.0.clone() } else { format!("{self}/{below}") })
    }

    pub fn is_within(&self, top: &Self) -> bool {
        self.0.strip_prefix(&top.0).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }

    pub fn depth(&self) -> usize {
        self.0.matches('/').count()
    }

    pub fn split(&self) -> (Self, Self) {
        let (parent, name) = self.0.rsplit_once('/').unwrap_or(("", &self.0));
        (Self(parent.into()), Self(name.into()))
    }

    pub fn to_bytes(&self) -> Vec<u8> {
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

#[derive(Clone, PartialEq, Eq)]
pub enum Member {
    Directory { mode: u32 },
    File { version: String },
    Import { id: String },
}

#[derive(Default)]
pub struct Manifest {
    pub id: String,
    pub members: BTreeMap<SetPath, Member>,
}

/// The folder of a manifest's versions.
pub fn folder(manifest: &StorePath) -> anyhow::Result<StorePath> {
    let (parent, name) = manifest.split().context("/ cannot be a manifest")?;
    Ok(parent.join(&[name, b".versions"].concat()))
}

fn word(text: &str) -> anyhow::Result<String> {
    ensure!(
        !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-'),
        "{text:?} is not the name of a version"
    );
    Ok(text.into())
}

fn member(line: &str) -> anyhow::Result<(SetPath, Member)> {
    let [verb, value, path] = Vec::from_iter(line.splitn(3, ' '))[..] else {
        bail!("it needs three fields")
    };
    let member = match verb {
        "directory" => Member::Directory {
            mode: u32::from_str_radix(value, 8).context("the mode is not octal")?,
        },
        "file" => Member::File { version: word(value)? },
        "import" => Member::Import { id: word(value)? },
        _ => bail!("{verb:?} is not directory, file or import"),
    };
    Ok((SetPath::parse(path)?, member))
}

impl Manifest {
    fn parse(text: &str) -> anyhow::Result<Self> {
        let mut lines = (1..)
            .zip(text.trim_start_matches('\u{feff}').lines())
            .filter(|(_, line)| !line.is_empty());
        let id = lines
            .next()
            .and_then(|(_, line)| line.strip_prefix(HEADING))
            .context("it is not a manifest, or is of a later Granta")?;
        let mut members = BTreeMap::new();
        for (number, line) in lines {
            let (path, member) = member(line).with_context(|| format!("line {number}"))?;
            ensure!(!members.contains_key(&path), "line {number}: {path} is named twice");
            members.insert(path, member);
        }
        Ok(Self { id: word(id)?, members })
    }

    pub async fn read(root: &Node, path: &StorePath) -> anyhow::Result<Self> {
        let text = path
            .find(root, Follow::All)
            .await?
            .node
            .read_file("")
            .await
            .with_context(|| path.to_string())?;
        Self::parse(&String::from_utf8_lossy(&text)).with_context(|| path.to_string())
    }

    pub fn to_text(&self) -> String {
        let lines = self.members.iter().map(|(path, member)| match member {
            Member::Directory { mode } => format!("directory {mode:o} {path}\n"),
            Member::File { version } => format!("file {version} {path}\n"),
            Member::Import { id } => format!("import {id} {path}\n"),
        });
        format!("{HEADING}{}\n{}", self.id, String::from_iter(lines))
    }

    /// Every member, those of imports too, each with the folder that has its version.
    pub async fn flatten(
        &self,
        root: &Node,
        folder: &StorePath,
    ) -> anyhow::Result<BTreeMap<SetPath, (Member, StorePath)>> {
        let mut all = BTreeMap::new();
        let mut pending = vec![(SetPath::default(), self.members.clone(), folder.clone(), 0)];
        while let Some((top, members, folder, depth)) = pending.pop() {
            ensure!(depth <= IMPORT_DEPTH_MAX, "imports are more than {IMPORT_DEPTH_MAX} deep");
            for (path, mut member) in members {
                let path = top.above(&path);
                if let Member::Import { id } = member {
                    let own = folder.join(id.as_bytes());
                    let imported =
                        Self::read(root, &own.join(format!("{id}.set").as_bytes())).await?;
                    pending.push((path.clone(), imported.members, own, depth + 1));
                    member = Member::Directory { mode: 0o755 };
                }
                all.insert(path, (member, folder.clone()));
            }
        }
        Ok(all)
    }
}
