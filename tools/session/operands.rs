//! Decides what the paths on a command line mean.
//!
//! Outside a mount, a path starts at the store's root. Inside one it could also be a local path,
//! and how it starts decides:
//! - `./n` and `../n` are local: they start at the working directory.
//! - `/a/n` is that path in the store if it exists there. Otherwise, if it is a local path on a
//!   mount of our server, it means that place.
//! - `n` is local, unless the command would also succeed with `/n`. Then a person is asked to say
//!   which they mean, and a script gets `/n` and a warning.
//!
//! Invariants:
//! - An empty path is an error, and never means the root.

use super::{
    connection::Session,
    endpoint::{Endpoint, GlobalOptions, Workdir},
};
use crate::{
    base::{output::warn, terminal, text::escape},
    client::{
        ctl,
        path::{Follow, StorePath},
    },
};
use anyhow::{Context, bail, ensure};
use granta_client::Node;
use granta_wire::control::Command;
use rustix::fs::FileType;
use std::{ffi::OsStr, os::unix::ffi::OsStrExt, path::Path};

/// What a command needs to find at a path in order to succeed. It is used to choose between a
/// path's possible meanings.
#[derive(Clone, Copy)]
pub(crate) enum Need {
    /// Something of this kind exists there.
    Existing(Kind),
    /// Like `Existing`, but the command acts on the directory entry itself, as `delete` does, so a
    /// symlink must never be followed.
    Entry(Kind),
    /// Something exists there now, or did in the past.
    PastOrPresent,
    /// The parent directory exists and the name is unused. The command will create something of
    /// this kind.
    New(Kind),
    /// Like `New`, but something of this kind may exist already, to be replaced or added to.
    NewOrExisting(Kind),
    /// A directory or nothing. Missing parents will be created, as by `mkdir -p`.
    DirectoryOrMissing,
}

/// The kind of object at a path. `File` is anything other than a directory.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    Any,
    File,
    Directory,
    /// The same kind as the command's previous path. For example, a clone of a file is a file.
    SameAsPrevious,
}

/// A path on the command line, and what the command needs to find there.
pub(crate) type Operand<'a> = (&'a mut StorePath, Need);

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

/// The kind of object at `path`, or `None` if there is nothing. A link to a directory counts as a
/// directory, and a dangling symlink as a file.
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
            Need::Existing(wanted) | Need::Entry(wanted) | Need::NewOrExisting(wanted),
            Some(kind),
        ) => wanted == kind || wanted == Kind::Any,
        (Need::New(_), Some(_)) | (Need::Existing(_) | Need::Entry(_), None) => false,
        (Need::New(_) | Need::NewOrExisting(_), None) => has_parent().await,
        (Need::DirectoryOrMissing, kind) => kind != Some(Kind::File),
        (Need::PastOrPresent, Some(_)) => true,
        (Need::PastOrPresent, None) => {
            ctl::call(root, &Command::Log { path: path.to_bytes() }).await.is_ok()
        }
    }
}

/// Whether every path, taken from the store's root, has what the command needs.
async fn are_met(root: &Node, paths: &[(StorePath, Need)]) -> bool {
    for (path, need) in paths {
        if !is_met(root, path, *need).await {
            return false;
        }
    }
    true
}

/// Checks a path that was typed with a trailing slash. It must be a directory, or the command must
/// be about to create one there. `source` is the command's previous path.
async fn check_trailing_slash(
    root: &Node,
    path: &StorePath,
    need: Need,
    source: Option<&StorePath>,
) -> anyhow::Result<()> {
    let made = match (need, source) {
        (Need::New(Kind::SameAsPrevious), Some(source)) => kind_at(root, source).await,
        (Need::New(kind) | Need::NewOrExisting(kind), _) => Some(kind),
        _ => None,
    };
    match kind_at(root, path).await {
        Some(Kind::File) => bail!("{path}/: Not a directory"),
        None if made == Some(Kind::File) => {
            bail!("{path}/: No such directory; to create a file, leave out the trailing slash")
        }
        _ => Ok(()),
    }
}

/// If a path that was typed with a trailing slash is a symlink, replaces it with the directory that
/// it points to. For a command such as `delete` it fails instead, since guessing wrongly would
/// remove a whole tree.
async fn follow_symlink(root: &Node, path: &mut StorePath, need: Need) -> anyhow::Result<()> {
    if path.symlink_target(root).await.is_some() {
        ensure!(
            !matches!(need, Need::Entry(_)),
            "{path}/ is a symlink; leave out the slash to mean the link itself, or give the path \
             of the directory that it points to"
        );
        *path = path.find(root, Follow::All).await?.path;
    }
    Ok(())
}

/// Prepares for a command that opens its own connections, as `mount` does: chooses its server, and
/// resolves its one path, which must be a directory.
///
/// This connects only if the path starts with `.` or `..` inside a mount. Connecting every time
/// would use up a one-use capability (a ticket) before the command could present it.
pub(crate) async fn endpoint_for_directory(
    options: &GlobalOptions,
    path: &mut StorePath,
) -> anyhow::Result<Endpoint> {
    let workdir = Workdir::current();
    let endpoint = workdir.endpoint(options)?;
    if workdir.path_on_mount().is_none() || Start::of(path.typed()) != Start::Dot {
        return Ok(endpoint);
    }
    let session = Session::connect(workdir, endpoint).await?;
    session.resolve_operands(vec![(path, Need::Existing(Kind::Directory))]).await?;
    Ok(session.endpoint)
}

impl Session {
    /// Replaces each of a command's paths with the path from the store's root that it means.
    pub(super) async fn resolve_operands(&self, paths: Vec<Operand<'_>>) -> anyhow::Result<()> {
        let root = &self.root;
        let from_root = Vec::from_iter(paths.iter().map(|(path, need)| ((*path).clone(), *need)));
        let mut source = None;
        for (path, need) in paths {
            let typed = path.typed().to_vec();
            // An unset variable in a script must not come to mean the whole store.
            ensure!(
                !typed.is_empty(),
                "a path is empty; if you mean the root of the store, write /"
            );
            if let Some(local) = self.as_local_path(path, need, &from_root).await? {
                *path = local;
            }
            if (typed.ends_with(b"/") || typed.ends_with(b"/.")) && path.split().is_some() {
                check_trailing_slash(root, path, need, source.as_ref()).await?;
                follow_symlink(root, path, need).await?;
            }
            source = Some(path.clone());
        }
        Ok(())
    }

    /// If `path` is meant as a local path, returns the same place as a path in the store. Returns
    /// `None` if it is meant from the store's root. `from_root` holds all the command's paths,
    /// taken from the root.
    async fn as_local_path(
        &self,
        path: &StorePath,
        need: Need,
        from_root: &[(StorePath, Need)],
    ) -> anyhow::Result<Option<StorePath>> {
        let root = &self.root;
        let (text, shown) = (Path::new(OsStr::from_bytes(path.typed())), escape(path.typed()));
        match (Start::of(path.typed()), self.workdir.path_on_mount()) {
            (Start::Dot, Some(directory)) => {
                let located = self.locate(&directory.join(text)).await;
                located.map(Some).with_context(|| {
                    format!("cannot tell where {shown} is; give its path from the store's root")
                })
            }
            (Start::Slash, inside)
                if self.workdir.mounts().may_have_granta() && path.split().is_some() =>
            {
                // Outside a mount, the path is in the store if the command could succeed with it,
                // even by creating it. Inside a mount the user is likelier to mean a local path, so
                // it is in the store only if it exists there, or has history that the command can
                // use.
                let need = match need {
                    Need::PastOrPresent => need,
                    _ if inside.is_none() && is_met(root, path, need).await => return Ok(None),
                    _ => Need::Existing(Kind::Any),
                };
                if is_met(root, path, need).await {
                    return Ok(None);
                }
                Ok(self.locate(text).await.ok())
            }
            (Start::Name, Some(directory)) => {
                let Ok(local) = self.locate(&directory.join(text)).await else {
                    return Ok(None);
                };
                if local.to_bytes() == path.to_bytes() || !are_met(root, from_root).await {
                    return Ok(Some(local));
                }
                let advice = format!(
                    "write ./{shown} for the one in this directory, or /{shown} for the one at \
                     the store's root"
                );
                if terminal::is_interactive() {
                    bail!("{shown} could mean two places; {advice}");
                }
                warn(format_args!("{shown} is taken to start at the store's root; {advice}"));
                Ok(None)
            }
            _ => Ok(None),
        }
    }
}
