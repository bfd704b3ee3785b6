//! From a local path on a mount to the same place in the store.
//!
//! The mount table suggests a path, which may be wrong: the mount can have another server or
//! capability than the command, or its directory can have been renamed. So a directory's
//! `.granta/id` is read both through the mount and through the command's connection, and a path
//! counts only if the two agree.

use super::{
    Here, Target,
    table::{Credential, Origin},
};
use crate::{control, path::StorePath};
use anyhow::bail;
use granta_client::Node;
use granta_wire::control::{Command, DIRECTORY};
use serde_json::Value;
use std::{
    ffi::{OsStr, OsString},
    os::unix::ffi::OsStrExt,
    path::{Component, Path, PathBuf},
};

fn id_file() -> PathBuf {
    Path::new(OsStr::from_bytes(DIRECTORY)).join("id")
}

fn local_id(directory: &Path) -> Option<Value> {
    directory.symlink_metadata().ok().filter(|metadata| metadata.is_dir())?;
    serde_json::from_slice(&std::fs::read(directory.join(id_file())).ok()?).ok()
}

async fn stored_id(root: &Node, directory: &Path) -> Option<Value> {
    let text = root.read_file(directory.join(id_file()).as_os_str().as_bytes()).await;
    serde_json::from_slice(&text.ok()?).ok()
}

/// Whether a mount is known to have another server than `root`.
pub async fn is_other_server(point: &Path, root: &Node) -> bool {
    let ids = local_id(point).zip(stored_id(root, Path::new("")).await);
    ids.is_some_and(|(mounted, own)| mounted["server"] != own["server"])
}

/// A path to a stub's directory ends in `.granta/via/NAME`, which `..` leaves in one step.
fn go_up(path: &mut PathBuf) {
    path.pop();
    if path.ends_with(Path::new(OsStr::from_bytes(DIRECTORY)).join("via")) {
        path.pop();
        path.pop();
    }
}

/// `path` and its suffixes, for a capability whose root lies on it. None starts beyond a `.granta`,
/// since the directory that a transaction or an instant shows has the same id in the present.
fn suffixes(path: &Path) -> impl Iterator<Item = PathBuf> {
    let names = Vec::from_iter(path.iter().filter(|name| *name != "/").map(OsString::from));
    let most = names.iter().position(|name| name.as_bytes() == DIRECTORY).unwrap_or(names.len());
    (0..=most).map(move |skipped| names[skipped..].iter().collect())
}

/// Where the root of a mount's capability is, if this connection may list that grant.
async fn granted_path(root: &Node, origin: &Origin) -> Option<PathBuf> {
    let Credential::Capability(capability) = origin.credential else { return None };
    let grants = control::ask(root, &Command::Grants { path: b"/".into() }).await.ok()?.grants?;
    grants
        .into_iter()
        .find(|grant| grant.id == capability.claim.grant)
        .map(|grant| grant.path.into())
}

fn below(base: &Path, path: &Path) -> PathBuf {
    base.components().chain(path.components().filter(|name| *name != Component::RootDir)).collect()
}

impl Here {
    /// Takes the symlinks and `..` out of an absolute path, as far as it exists. A last name on a
    /// mount stays, since whether to follow it is the command's business.
    fn physical(&self, local: &Path) -> PathBuf {
        let (mut path, mut components) = (PathBuf::new(), local.components().peekable());
        while let Some(component) = components.next() {
            if component == Component::ParentDir {
                go_up(&mut path);
                continue;
            }
            let stays = components.peek().is_none() && self.table.find(&path).is_some();
            path.push(component);
            if !stays && path.is_symlink() {
                path = path.canonicalize().unwrap_or(path);
            }
        }
        path
    }

    /// The path in the store for an absolute local one, which need not exist. An error says why there is none.
    pub(super) async fn locate(
        &self,
        root: &Node,
        target: &Target,
        local: &Path,
    ) -> anyhow::Result<StorePath> {
        let local = self.physical(local);
        let Some(mount) = self.table.find(&local) else {
            bail!("{} is not on a Granta mount", local.display())
        };
        let origin = mount.origin()?;
        let base =
            below(origin.as_ref().map_or(Path::new("/"), |origin| &origin.path), &mount.root);
        let suggested =
            |local: &Path| below(&base, local.strip_prefix(&mount.point).unwrap_or(local));
        let mut above = local.ancestors().take_while(|path| path.starts_with(&mount.point));
        match above.find_map(|directory| Some((directory, local_id(directory)?))) {
            Some((directory, id)) => {
                let rest = local.strip_prefix(directory)?;
                let found = |path: &Path| StorePath::of(below(path, rest).as_os_str().as_bytes());
                let is_it = async |path: &Path| stored_id(root, path).await.as_ref() == Some(&id);
                for path in suffixes(&suggested(directory)) {
                    if is_it(&path).await {
                        return Ok(found(&path));
                    }
                }
                if let Some(origin) = &origin
                    && let Some(top) = granted_path(root, origin).await
                    && let path = below(&top, &suggested(directory))
                    && is_it(&path).await
                {
                    return Ok(found(&path));
                }
            }
            // An older fsd has no ids.
            None => {
                let credential = target.capability.map_or(Credential::None, Credential::Capability);
                let is_same = |origin: &Origin| {
                    origin.server == target.server && origin.credential == credential
                };
                if origin.as_ref().is_some_and(is_same) && mount.point.is_dir() {
                    return Ok(StorePath::of(suggested(&local).as_os_str().as_bytes()));
                }
            }
        }
        bail!(
            "{} is on the mount at {}, and was not found on {} from the root that this command has",
            local.display(),
            mount.point.display(),
            target.server
        )
    }
}
