//! Mistakes that come of one directory having both a local path and a path in the store.

use super::{Here, Target};
use crate::{
    path::{Follow, StorePath},
    print::warn,
};
use anyhow::ensure;
use granta_client::Node;
use granta_wire::control::DIRECTORY;
use std::path::{Path, PathBuf};

/// With its links followed, as far as it exists.
async fn resolved(root: &Node, path: &StorePath) -> StorePath {
    if let Ok(found) = path.resolve(root, Follow::Stubs).await {
        return found.path;
    }
    let Some((parent, name)) = path.split() else { return path.clone() };
    parent.resolve(root, Follow::All).await.map_or(path.clone(), |found| found.path.join(name))
}

/// Whether a walk of `top` comes to `path`. None enters a `.granta`.
fn is_walked(path: &StorePath, top: &StorePath) -> bool {
    path.below(top).is_some_and(|names| names.iter().all(|name| name != DIRECTORY))
}

impl Here {
    /// Refuses to copy a local tree to a place in the store that it includes, which would never end.
    pub async fn check_put(
        &self,
        root: &Node,
        target: &Target,
        local: &Path,
        path: &StorePath,
    ) -> anyhow::Result<()> {
        let Ok(top) = local.canonicalize() else { return Ok(()) };
        let mounts = self.table.points().filter(|point| point.starts_with(&top));
        for part in Vec::from_iter(mounts.map(PathBuf::from).chain([top.clone()])) {
            if let Ok(source) = self.locate(root, target, &part).await {
                let is_inside = is_walked(&resolved(root, path).await, &source);
                ensure!(!is_inside, "cannot copy {} into itself, as {path}", local.display());
            }
        }
        Ok(())
    }

    /// The same, for a copy out of the store.
    pub async fn check_get(
        &self,
        root: &Node,
        target: &Target,
        path: &StorePath,
        local: &Path,
    ) -> anyhow::Result<()> {
        let Ok(whole) = local.canonicalize().or_else(|_| std::path::absolute(local)) else {
            return Ok(());
        };
        if local != "-"
            && self.table.may_have_granta()
            && let Ok(destination) = self.locate(root, target, &whole).await
        {
            let is_inside = is_walked(&destination, &resolved(root, path).await);
            ensure!(!is_inside, "cannot copy {path} into itself, as {}", local.display());
        }
        Ok(())
    }

    /// Refuses a replica in the store that it is to hold, where the server would wait for itself.
    pub async fn check_replica(
        &self,
        root: &Node,
        target: &Target,
        image: &Path,
    ) -> anyhow::Result<()> {
        let is_inside =
            self.locate(root, target, &granta_store::mirror::canonical(image)).await.is_ok();
        ensure!(!is_inside, "{} lies on a mount of this very store", image.display());
        Ok(())
    }

    /// Warns of a path that leads past the transaction which `granta run` shows in its directory's place.
    pub async fn check_transaction(&self, root: &Node, target: &Target, path: &StorePath) {
        for point in self.table.transactions() {
            let Ok(view) = self.locate(root, target, point).await else { continue };
            let directory = (0..4).try_fold(view, |path, _| Some(path.split()?.0));
            if directory.is_some_and(|directory| is_walked(path, &directory)) {
                warn(format_args!(
                    "{path} is outside the transaction of `granta run`; a path that starts with ./ or {} is inside",
                    point.display()
                ));
            }
        }
    }
}
