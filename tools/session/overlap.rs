//! Catches mistakes that are possible because a mounted directory has two paths: a local one, and
//! one in the store. For example, `granta put ~/mnt/a /a/b` would copy a tree into itself.

use super::connection::Session;
use crate::{
    base::output::warn,
    client::path::{Follow, StorePath},
};
use anyhow::ensure;
use granta_client::Node;
use granta_wire::control::DIRECTORY;
use std::path::{Path, PathBuf};

/// `path` with the links in its directories followed. Its last component need not exist.
async fn resolved(root: &Node, path: &StorePath) -> StorePath {
    if let Ok(found) = path.resolve(root, Follow::Stubs).await {
        return found.path;
    }
    let Some((parent, name)) = path.split() else { return path.clone() };
    parent.resolve(root, Follow::All).await.map_or(path.clone(), |found| found.path.join(name))
}

/// Whether a recursive copy of `top` would visit `path`. It never enters a `.granta`, since
/// listings do not show that name.
fn is_in_tree(path: &StorePath, top: &StorePath) -> bool {
    path.below(top).is_some_and(|names| names.iter().all(|name| name != DIRECTORY))
}

impl Session {
    /// Fails if the local tree `local` contains, through a mount, the destination `path`. Such a
    /// copy would never end.
    pub(crate) async fn check_put(&self, local: &Path, path: &StorePath) -> anyhow::Result<()> {
        let Ok(top) = local.canonicalize() else { return Ok(()) };
        let mounts = self.workdir.mounts().points().filter(|point| point.starts_with(&top));
        for part in Vec::from_iter(mounts.map(PathBuf::from).chain([top.clone()])) {
            if let Ok(source) = self.locate(&part).await {
                let is_inside = is_in_tree(&resolved(&self.root, path).await, &source);
                ensure!(!is_inside, "cannot copy {} into itself, as {path}", local.display());
            }
        }
        Ok(())
    }

    /// Fails if the destination `local` lies, through a mount, inside the tree `path`.
    pub(crate) async fn check_get(&self, path: &StorePath, local: &Path) -> anyhow::Result<()> {
        let Ok(absolute) = local.canonicalize().or_else(|_| std::path::absolute(local)) else {
            return Ok(());
        };
        if local != "-"
            && self.workdir.mounts().may_have_granta()
            && let Ok(destination) = self.locate(&absolute).await
        {
            let is_inside = is_in_tree(&destination, &resolved(&self.root, path).await);
            ensure!(!is_inside, "cannot copy {path} into itself, as {}", local.display());
        }
        Ok(())
    }

    /// Fails if a new mirror's file would be on a mount of the store that it mirrors. The server
    /// would deadlock, waiting for itself to serve its own writes.
    pub(crate) async fn check_replica(&self, image: &Path) -> anyhow::Result<()> {
        let is_inside = self.locate(&granta_store::mirror::canonical(image)).await.is_ok();
        ensure!(
            !is_inside,
            "{} is on a mount of the store that it would mirror; put the mirror on another file \
             system",
            image.display()
        );
        Ok(())
    }

    /// Warns if we are running under `granta run DIR`, and `path` is below DIR but bypasses the
    /// transaction. Only local paths go through the transaction's bind mount; a path from the
    /// store's root changes the real files at once.
    pub(crate) async fn warn_if_outside_transaction(&self, path: &StorePath) {
        for point in self.workdir.mounts().transaction_points() {
            let Ok(view) = self.locate(point).await else { continue };
            // The transaction's root is `DIR/.granta/txn/NAME/root`, four components below DIR.
            let directory = (0..4).try_fold(view, |path, _| Some(path.split()?.0));
            if directory.is_some_and(|directory| is_in_tree(path, &directory)) {
                warn(format_args!(
                    "{path} is outside the transaction of `granta run`; to work inside it, use a \
                     path that starts with ./ or {}",
                    point.display()
                ));
            }
        }
    }
}
