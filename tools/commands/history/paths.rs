//! Handles the paths that history commands take, which may name things that no longer exist.

use crate::{
    base::text::escape,
    client::path::{Follow, StorePath},
};
use granta_client::Node;
use granta_wire::Errno;

/// Follows the links in as many of `path`'s directories as still exist, and leaves the rest as it
/// is. For example, if `/a` is a link to `/b` and `/b/gone` was deleted, `/a/gone/f` gives
/// `/b/gone/f`. The last component is never followed.
pub(super) async fn resolve_existing_part(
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

/// A note for the user if `path` is a symlink, since history commands act on the link and not on
/// its target.
pub(super) async fn symlink_note(root: &Node, path: &StorePath) -> Option<String> {
    let target = escape(&path.symlink_target(root).await?);
    Some(format!(
        "{path} is a symlink, so this applied only to the link; {target}, which it leads to, was \
         left alone"
    ))
}
