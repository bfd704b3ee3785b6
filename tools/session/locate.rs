//! Translates a local path on a mount to the path of the same place in the store.
//!
//! The mount table suggests an answer, but it may be wrong: the mount may use another server or
//! capability than this command, or its directory may have been renamed since it was mounted.
//!
//! Invariants:
//! - A path is accepted only if a directory on it has the same id through the mount as through our
//!   connection. If the server has no ids, the mount's server and capability must be ours.

use super::{connection::Session, directory_id};
use crate::{
    base::mount_table::{Credential, Origin},
    client::{ctl, path::StorePath},
};
use anyhow::bail;
use granta_client::Node;
use granta_wire::control::{Command, DIRECTORY};
use std::{
    ffi::{OsStr, OsString},
    os::unix::ffi::OsStrExt,
    path::{Component, Path, PathBuf},
};

/// Applies `..` to `path`. A directory that was entered through a stub (a second name for it) has a
/// path such as `a/.granta/via/NAME`, and its parent is `a`.
fn go_up(path: &mut PathBuf) {
    path.pop();
    if path.ends_with(Path::new(OsStr::from_bytes(DIRECTORY)).join("via")) {
        path.pop();
        path.pop();
    }
}

/// The paths to try for `path`: for `/a/b` they are `a/b`, `b` and the empty path. Our capability
/// may grant `/a`, say, and then the directory is just `b` to us.
///
/// A `.granta` component is never skipped. A directory has the same id in a snapshot or a
/// transaction as in the present, so skipping it could match the present by mistake.
fn suffixes(path: &Path) -> impl Iterator<Item = PathBuf> {
    let names = Vec::from_iter(path.iter().filter(|name| *name != "/").map(OsString::from));
    let most = names.iter().position(|name| name.as_bytes() == DIRECTORY).unwrap_or(names.len());
    (0..=most).map(move |skipped| names[skipped..].iter().collect())
}

/// The path of the directory that the mount's capability grants. Returns `None` if the mount has no
/// capability, or we are not allowed to list its grant.
async fn granted_path(root: &Node, origin: &Origin) -> Option<PathBuf> {
    let Credential::Capability(capability) = origin.credential else { return None };
    let grants = ctl::call(root, &Command::Grants { path: b"/".into() }).await.ok()?.grants?;
    grants
        .into_iter()
        .find(|grant| grant.id == capability.claim.grant)
        .map(|grant| grant.path.into())
}

/// Appends `path` to `base`, even if `path` is absolute.
fn append(base: &Path, path: &Path) -> PathBuf {
    base.components().chain(path.components().filter(|name| *name != Component::RootDir)).collect()
}

impl Session {
    /// Resolves the symlinks and `..` in an absolute path, as far as the path exists. If the last
    /// component is on a Granta mount it is left unresolved, because each command decides for
    /// itself whether to follow a link there.
    fn canonicalize(&self, local: &Path) -> PathBuf {
        let (mut path, mut components) = (PathBuf::new(), local.components().peekable());
        while let Some(component) = components.next() {
            if component == Component::ParentDir {
                go_up(&mut path);
                continue;
            }
            let is_last_on_mount =
                components.peek().is_none() && self.workdir.mounts().find(&path).is_some();
            path.push(component);
            if !is_last_on_mount && path.is_symlink() {
                path = path.canonicalize().unwrap_or(path);
            }
        }
        path
    }

    /// The path in the store for the absolute path `local`, which need not exist. Fails if `local`
    /// is not on a mount of our server, or lies outside what we can reach.
    pub(super) async fn locate(&self, local: &Path) -> anyhow::Result<StorePath> {
        let Self { root, endpoint, .. } = self;
        let local = self.canonicalize(local);
        let Some(mount) = self.workdir.mounts().find(&local) else {
            bail!("{} is not on a Granta mount", local.display())
        };
        let origin = mount.origin()?;
        let base =
            append(origin.as_ref().map_or(Path::new("/"), |origin| &origin.path), &mount.root);
        let suggested =
            |local: &Path| append(&base, local.strip_prefix(&mount.point).unwrap_or(local));
        let mut above = local.ancestors().take_while(|path| path.starts_with(&mount.point));
        match above.find_map(|directory| Some((directory, directory_id::on_mount(directory)?))) {
            Some((directory, id)) => {
                let rest = local.strip_prefix(directory)?;
                let found =
                    |path: &Path| StorePath::parse(append(path, rest).as_os_str().as_bytes());
                let has_same_id = async |path: &Path| {
                    directory_id::on_server(root, path).await.as_ref() == Some(&id)
                };
                // First suppose that our root is the mount's root, or lies below it.
                for path in suffixes(&suggested(directory)) {
                    if has_same_id(&path).await {
                        return Ok(found(&path));
                    }
                }
                // Then suppose that the mount has a capability for a directory below our root.
                if let Some(origin) = &origin
                    && let Some(top) = granted_path(root, origin).await
                    && let path = append(&top, &suggested(directory))
                    && has_same_id(&path).await
                {
                    return Ok(found(&path));
                }
            }
            // The server is too old to have ids, so the mount table is all that we have.
            None => {
                let credential =
                    endpoint.capability.map_or(Credential::None, Credential::Capability);
                let is_same = |origin: &Origin| {
                    origin.server == endpoint.server && origin.credential == credential
                };
                if origin.as_ref().is_some_and(is_same) && mount.point.is_dir() {
                    return Ok(StorePath::parse(suggested(&local).as_os_str().as_bytes()));
                }
            }
        }
        bail!(
            "{} is on the mount at {}, but was not found on {}; the mount may use another server \
             or capability, or its directory may have been moved",
            local.display(),
            mount.point.display(),
            endpoint.server
        )
    }
}
