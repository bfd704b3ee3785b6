//! Paths in the store, and how to look them up.
//!
//! A 9P server never follows symlinks, so the client does it here. That includes stubs. A directory
//! can have several names, but appears as a directory under only one of them. Each of the others is
//! a stub: a symlink from `NAME` to `.granta/via/NAME`, where the server shows the directory.

use super::time;
use crate::base::text::escape;
use anyhow::{Context, bail};
use granta_client::{Attr, Error, Node};
use granta_wire::{Errno, control::DIRECTORY};
use rustix::fs::FileType;
use std::{collections::VecDeque, ffi::OsString, fmt, os::unix::ffi::OsStrExt};

/// One lookup fails with ELOOP after following this many symlinks, as on Linux.
const SYMLINKS_MAX: usize = 40;

/// A path in the store, as opposed to one on this machine. It displays with unprintable bytes
/// escaped.
#[derive(Clone, Debug, Default)]
pub(crate) struct StorePath {
    /// The components, starting at the root.
    names: Vec<Vec<u8>>,
    /// The text that the user typed, in which a leading `./` or a trailing `/` matters. It is empty
    /// for a path that the program built.
    typed: Vec<u8>,
}

/// Which links a lookup follows when they are the last component of the path. Links in earlier
/// components are always followed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Follow {
    Nothing,
    Stubs,
    All,
}

/// The result of a lookup.
pub(crate) struct Found {
    pub node: Node,
    pub attr: Attr,
    /// The path that was walked, with each link that was followed replaced by its target.
    pub path: StorePath,
}

fn names(path: &[u8]) -> impl DoubleEndedIterator<Item = Vec<u8>> {
    path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b".")).map(<[u8]>::to_vec)
}

/// Whether the symlink called `name`, which points to `target`, is a stub.
pub(crate) fn is_stub(name: &[u8], target: &[u8]) -> bool {
    target == [DIRECTORY, b"/via/", name].concat()
}

impl From<OsString> for StorePath {
    fn from(text: OsString) -> Self {
        Self { typed: text.as_bytes().into(), ..Self::parse(text.as_bytes()) }
    }
}

impl fmt::Display for StorePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&escape(&self.to_bytes()))
    }
}

impl FromIterator<Vec<u8>> for StorePath {
    fn from_iter<T: IntoIterator<Item = Vec<u8>>>(names: T) -> Self {
        Self { names: Vec::from_iter(names), typed: Vec::new() }
    }
}

impl StorePath {
    /// Splits `text` at slashes, as a path from the root.
    pub(crate) fn parse(text: &[u8]) -> Self {
        names(text).collect()
    }

    pub(crate) fn typed(&self) -> &[u8] {
        &self.typed
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        [&b"/"[..], &self.names.join(&b'/')].concat()
    }

    #[must_use]
    pub(crate) fn join(&self, name: &[u8]) -> Self {
        self.names.iter().cloned().chain([name.to_vec()]).collect()
    }

    #[must_use]
    pub(crate) fn join_path(&self, below: &Self) -> Self {
        self.names.iter().chain(&below.names).cloned().collect()
    }

    pub(crate) fn is_within(&self, top: &Self) -> bool {
        self.below(top).is_some()
    }

    /// The components after `top`, or `None` if this path does not start with `top`.
    pub(crate) fn below(&self, top: &Self) -> Option<&[Vec<u8>]> {
        self.names.strip_prefix(&top.names[..])
    }

    /// The symlink's target, if this path names a symlink other than a stub.
    pub(crate) async fn symlink_target(&self, root: &Node) -> Option<Vec<u8>> {
        let found = self.resolve(root, Follow::Stubs).await.ok()?;
        let is_symlink = found.attr.file_type() == FileType::Symlink;
        if is_symlink { found.node.readlink().await.ok() } else { None }
    }

    /// The parent directory and the last component, or `None` for the root.
    pub(crate) fn split(&self) -> Option<(Self, &[u8])> {
        self.names.split_last().map(|(name, parent)| (Self::from_iter(parent.to_vec()), &name[..]))
    }

    /// The last component, or `/` for the root.
    pub(crate) fn name(&self) -> &[u8] {
        self.names.last().map_or(b"/", |name| name)
    }

    /// Looks up a path that came from the user. An error names the path.
    ///
    /// If the path goes into the past through `.granta/at/WHEN`, WHEN is read in the user's time
    /// zone, and the user is told which instant it selects.
    pub(crate) async fn find(&self, root: &Node, follow: Follow) -> anyhow::Result<Found> {
        let mut exact = self.clone();
        if let Some(position) =
            self.names.windows(3).position(|names| names[0] == DIRECTORY && names[1] == b"at")
        {
            let above =
                Self::from_iter(self.names[..position].to_vec()).resolve(root, Follow::All).await;
            let instant = time::exact_time(
                &above.with_context(|| self.to_string())?.node,
                &self.names[position + 2],
            )
            .await;
            exact.names[position + 2] = instant.with_context(|| self.to_string())?;
        }
        exact.resolve(root, follow).await.with_context(|| self.to_string())
    }

    /// Looks up the parent directory, and returns it with the last component, which need not exist.
    pub(crate) async fn find_parent(&self, root: &Node) -> anyhow::Result<(Found, &[u8])> {
        let Some((parent, name)) = self.split() else {
            bail!("/ is the root, which is not an entry in any directory; give a path below it")
        };
        Ok((parent.find(root, Follow::All).await?, name))
    }

    /// Like [`Self::find`], but prints nothing, passes any time in the path to the server
    /// unchanged, and returns the server's bare error.
    pub(crate) async fn resolve(&self, root: &Node, follow: Follow) -> Result<Found, Error> {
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

/// Follows the links in as many of `path`'s directories as still exist, and leaves the rest as it
/// is. For example, if `/a` is a link to `/b` and `/b/gone` was deleted, `/a/gone/f` gives
/// `/b/gone/f`. The last component is never followed.
pub(crate) async fn resolve_existing_part(
    root: &Node,
    path: &StorePath,
) -> anyhow::Result<Vec<u8>> {
    let (mut existing, mut missing) = (path.clone(), StorePath::default());
    while let Some((parent, name)) = existing.split() {
        missing = StorePath::default().join(name).join_path(&missing);
        match parent.find(root, Follow::All).await {
            Ok(found) => return Ok(found.path.join_path(&missing).to_bytes()),
            Err(error) => {
                let errno = error.downcast_ref().and_then(granta_client::Error::errno);
                if !matches!(errno, Some(Errno::NOENT | Errno::NOTDIR)) {
                    return Err(error.context(format!("cannot reach {path}")));
                }
            }
        }
        existing = parent;
    }
    Ok(path.to_bytes())
}

/// Like [`resolve_existing_part`], but if the last component leads to a directory, that is followed
/// too.
pub(crate) async fn resolve_directory(root: &Node, path: &StorePath) -> anyhow::Result<Vec<u8>> {
    match path.resolve(root, Follow::All).await {
        Ok(found) if found.attr.file_type() == FileType::Directory => Ok(found.path.to_bytes()),
        _ => resolve_existing_part(root, path).await,
    }
}
