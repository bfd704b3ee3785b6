//! Which place a typed path means.
//!
//! Every path has a reading from the store's root, which is the only one outside a mount and which
//! scripts rely on. Inside a mount it may have a second, as a local path.

use super::{Here, Target, terminal};
use crate::{
    control,
    path::{Follow, StorePath},
    print::{escape, warn},
};
use anyhow::{Context, bail, ensure};
use granta_client::Node;
use granta_wire::control::Command;
use rustix::fs::FileType;
use std::{ffi::OsStr, os::unix::ffi::OsStrExt, path::Path};

/// What a command needs to find at a path, if it is to succeed.
#[derive(Clone, Copy)]
pub enum Need {
    Existing(Kind),
    /// The same, where the command is about the name and not about what it leads to.
    Edge(Kind),
    /// Something that exists or has versions.
    Remembered,
    /// A free name in a directory, for a new thing of this kind.
    Free(Kind),
    /// The same, or a thing of this kind that is replaced or filled.
    FreeOrExisting(Kind),
    /// A directory that is made, with its parents, if it is missing.
    Directories,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Any,
    File,
    Directory,
    /// That of the path before this one.
    Source,
}

/// How a path starts.
#[derive(Clone, Copy, PartialEq)]
enum Start {
    Slash,
    /// With the name `.` or `..`.
    Dot,
    Name,
}

impl Start {
    fn of(text: &[u8]) -> Self {
        match text.split(|&byte| byte == b'/').next() {
            Some(b"") => Self::Slash,
            Some(b"." | b"..") => Self::Dot,
            _ => Self::Name,
        }
    }
}

/// What is at a path, if anything. A link to a directory counts as one.
async fn kind_at(root: &Node, path: &StorePath) -> Option<Kind> {
    match path.resolve(root, Follow::All).await {
        Ok(found) if found.attr.file_type() == FileType::Directory => Some(Kind::Directory),
        Ok(_) => Some(Kind::File),
        Err(_) => path.resolve(root, Follow::Nothing).await.ok().map(|_| Kind::File),
    }
}

async fn is_met(root: &Node, path: &StorePath, need: Need) -> bool {
    let has_parent = async || match path.split() {
        Some((parent, _)) => kind_at(root, &parent).await == Some(Kind::Directory),
        None => false,
    };
    match (need, kind_at(root, path).await) {
        (
            Need::Existing(wanted) | Need::Edge(wanted) | Need::FreeOrExisting(wanted),
            Some(kind),
        ) => wanted == kind || wanted == Kind::Any,
        (Need::Free(_), Some(_)) | (Need::Existing(_) | Need::Edge(_), None) => false,
        (Need::Free(_) | Need::FreeOrExisting(_), None) => has_parent().await,
        (Need::Directories, kind) => kind != Some(Kind::File),
        (Need::Remembered, Some(_)) => true,
        (Need::Remembered, None) => {
            control::ask(root, &Command::Log { path: path.to_bytes() }).await.is_ok()
        }
    }
}

/// Whether the command can succeed with every path read from the root.
async fn are_met(root: &Node, paths: &[(StorePath, Need)]) -> bool {
    for (path, need) in paths {
        if !is_met(root, path, *need).await {
            return false;
        }
    }
    true
}

/// A slash at the end says that the path is a directory.
async fn check_slash(
    root: &Node,
    path: &StorePath,
    need: Need,
    source: Option<&StorePath>,
) -> anyhow::Result<()> {
    let made = match (need, source) {
        (Need::Free(Kind::Source), Some(source)) => kind_at(root, source).await,
        (Need::Free(kind) | Need::FreeOrExisting(kind), _) => Some(kind),
        _ => None,
    };
    match kind_at(root, path).await {
        Some(Kind::File) => bail!("{path}/: Not a directory"),
        None if made == Some(Kind::File) => {
            bail!("{path}/: No such directory; a file is named without a slash at the end")
        }
        _ => Ok(()),
    }
}

/// With a slash at the end, a symlink stands for its directory. A deletion must not go there unasked.
async fn follow_symlink(root: &Node, path: &mut StorePath, need: Need) -> anyhow::Result<()> {
    if path.symlink_target(root).await.is_some() {
        ensure!(
            !matches!(need, Need::Edge(_)),
            "{path}/ is a symlink; leave out the slash to mean the link, or name its directory"
        );
        *path = path.find(root, Follow::All).await?.path;
    }
    Ok(())
}

impl Here {
    /// Reads a directory's path for a command that makes its own connection. Ours would spend a
    /// ticket, so it is made only for a path that cannot mean the root.
    pub async fn read_lazily(&self, target: &Target, path: &mut StorePath) -> anyhow::Result<()> {
        if self.inside.is_none() || Start::of(path.typed()) != Start::Dot {
            return Ok(());
        }
        self.read(
            &self.attach(target).await?,
            target,
            vec![(path, Need::Existing(Kind::Directory))],
        )
        .await
    }

    /// Replaces each of a command's paths by the path from the root that it means.
    pub async fn read(
        &self,
        root: &Node,
        target: &Target,
        paths: Vec<(&mut StorePath, Need)>,
    ) -> anyhow::Result<()> {
        let from_root = Vec::from_iter(paths.iter().map(|(path, need)| ((*path).clone(), *need)));
        let mut source = None;
        for (path, need) in paths {
            let typed = path.typed().to_vec();
            // An unset variable in a script must not come to mean the whole store.
            ensure!(!typed.is_empty(), "a path is empty; the root is /");
            if let Some(local) = self.local_reading(root, target, path, need, &from_root).await? {
                *path = local;
            }
            if (typed.ends_with(b"/") || typed.ends_with(b"/.")) && path.split().is_some() {
                check_slash(root, path, need, source.as_ref()).await?;
                follow_symlink(root, path, need).await?;
            }
            source = Some(path.clone());
        }
        Ok(())
    }

    /// `None` if `path` is to be read from the root. `from_root` has all the command's paths, read so.
    async fn local_reading(
        &self,
        root: &Node,
        target: &Target,
        path: &StorePath,
        need: Need,
        from_root: &[(StorePath, Need)],
    ) -> anyhow::Result<Option<StorePath>> {
        let (text, shown) = (Path::new(OsStr::from_bytes(path.typed())), escape(path.typed()));
        match (Start::of(path.typed()), &self.inside) {
            (Start::Dot, Some((directory, _))) => {
                let located = self.locate(root, target, &directory.join(text)).await;
                located.map(Some).with_context(|| {
                    format!("cannot tell where {shown} is; give its path from the store's root")
                })
            }
            (Start::Slash, inside) if self.table.may_have_granta() && path.split().is_some() => {
                // Inside a mount the store must have that very path. Outside, it is enough that it would do.
                let need = match need {
                    Need::Remembered => need,
                    _ if inside.is_none() && is_met(root, path, need).await => return Ok(None),
                    _ => Need::Existing(Kind::Any),
                };
                if is_met(root, path, need).await {
                    return Ok(None);
                }
                Ok(self.locate(root, target, text).await.ok())
            }
            (Start::Name, Some((directory, _))) => {
                let Ok(local) = self.locate(root, target, &directory.join(text)).await else {
                    return Ok(None);
                };
                if local.to_bytes() == path.to_bytes() || !are_met(root, from_root).await {
                    return Ok(Some(local));
                }
                let spellings = format!(
                    "write ./{shown} for the one in this directory, or /{shown} for the one at the store's root"
                );
                if terminal::is_typed() {
                    bail!("{shown} could mean two places; {spellings}");
                }
                warn(format_args!("{shown} is read from the store's root; {spellings}"));
                Ok(None)
            }
            _ => Ok(None),
        }
    }
}
