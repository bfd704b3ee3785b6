//! Paths in the store, and following the symlinks and stubs in them.

use anyhow::{Context, bail};
use granta_client::{Attr, Error, Node};
use granta_wire::{Errno, control::DIRECTORY};
use rustix::fs::FileType;
use std::{collections::VecDeque, ffi::OsString, fmt, os::unix::ffi::OsStrExt};

const SYMLINKS_MAX: usize = 40;

#[derive(Clone, Debug, Default)]
pub struct StorePath {
    /// From the root.
    names: Vec<Vec<u8>>,
    /// As it was given. Empty for a path that was worked out.
    typed: Vec<u8>,
}

/// Which kinds of link to follow at the end of a path. On the way there, all are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Follow {
    Nothing,
    Stubs,
    All,
}

pub struct Found {
    pub node: Node,
    pub attr: Attr,
    /// A path to it with no links in it.
    pub path: StorePath,
}

fn names(path: &[u8]) -> impl DoubleEndedIterator<Item = Vec<u8>> {
    path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b".")).map(<[u8]>::to_vec)
}

pub fn is_stub(name: &[u8], target: &[u8]) -> bool {
    target == [DIRECTORY, b"/via/", name].concat()
}

impl From<OsString> for StorePath {
    fn from(text: OsString) -> Self {
        Self { typed: text.as_bytes().into(), ..Self::of(text.as_bytes()) }
    }
}

impl fmt::Display for StorePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&crate::print::escape(&self.to_bytes()))
    }
}

impl FromIterator<Vec<u8>> for StorePath {
    fn from_iter<T: IntoIterator<Item = Vec<u8>>>(names: T) -> Self {
        Self { names: Vec::from_iter(names), typed: Vec::new() }
    }
}

impl StorePath {
    pub fn of(text: &[u8]) -> Self {
        names(text).collect()
    }

    pub fn typed(&self) -> &[u8] {
        &self.typed
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        [&b"/"[..], &self.names.join(&b'/')].concat()
    }

    #[must_use]
    pub fn join(&self, name: &[u8]) -> Self {
        self.names.iter().cloned().chain([name.to_vec()]).collect()
    }

    #[must_use]
    pub fn join_path(&self, below: &Self) -> Self {
        self.names.iter().chain(&below.names).cloned().collect()
    }

    pub fn is_within(&self, top: &Self) -> bool {
        self.below(top).is_some()
    }

    /// The names that lead from `top` to here, if this is within it.
    pub fn below(&self, top: &Self) -> Option<&[Vec<u8>]> {
        self.names.strip_prefix(&top.names[..])
    }

    /// The target, if this is a symlink and not a stub.
    pub async fn symlink_target(&self, root: &Node) -> Option<Vec<u8>> {
        let found = self.resolve(root, Follow::Stubs).await.ok()?;
        let is_symlink = found.attr.file_type() == FileType::Symlink;
        if is_symlink { found.node.readlink().await.ok() } else { None }
    }

    /// The directory and the last name, unless this is the root.
    pub fn split(&self) -> Option<(Self, &[u8])> {
        self.names.split_last().map(|(name, parent)| (Self::from_iter(parent.to_vec()), &name[..]))
    }

    pub fn name(&self) -> &[u8] {
        self.names.last().map_or(b"/", |name| name)
    }

    pub async fn find(&self, root: &Node, follow: Follow) -> anyhow::Result<Found> {
        let mut exact = self.clone();
        if let Some(place) =
            self.names.windows(3).position(|names| names[0] == DIRECTORY && names[1] == b"at")
        {
            let above =
                Self::from_iter(self.names[..place].to_vec()).resolve(root, Follow::All).await;
            let instant = crate::history::instant(
                &above.with_context(|| self.to_string())?.node,
                &self.names[place + 2],
            )
            .await;
            exact.names[place + 2] = instant.with_context(|| self.to_string())?;
        }
        exact.resolve(root, follow).await.with_context(|| self.to_string())
    }

    /// The directory that the last name is in, and that name.
    pub async fn find_parent(&self, root: &Node) -> anyhow::Result<(Found, &[u8])> {
        let Some((parent, name)) = self.split() else { bail!("/ is the root, which has no edge") };
        Ok((parent.find(root, Follow::All).await?, name))
    }

    /// Like [`Self::find`], but it prints nothing, and leaves the reading of times to the server.
    pub async fn resolve(&self, root: &Node, follow: Follow) -> Result<Found, Error> {
        let (mut node, mut path) = (root.walk("").await?, Self::default());
        let (mut pending, mut followed) = (VecDeque::from(self.names.clone()), 0);
        while let Some(name) = pending.pop_front() {
            let next = node.walk(&name).await?;
            if next.attr().await?.file_type() == FileType::Symlink {
                let target = next.readlink().await?;
                if !pending.is_empty()
                    || follow == Follow::All
                    || (follow == Follow::Stubs && is_stub(&name, &target))
                {
                    followed += usize::from(!is_stub(&name, &target));
                    if followed > SYMLINKS_MAX {
                        return Err(Error::Refused(Errno::LOOP));
                    } else if target.starts_with(b"/") {
                        (node, path) = (root.walk("").await?, Self::default());
                    }
                    names(&target).rev().for_each(|name| pending.push_front(name));
                    continue;
                }
            }
            node = next;
            path.names.push(name);
        }
        Ok(Found { attr: node.attr().await?, node, path })
    }
}
