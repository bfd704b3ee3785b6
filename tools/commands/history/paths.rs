//! Tells the user when a history command has acted on a symlink, and not on its target.

use crate::{base::text::escape, client::path::StorePath};
use granta_client::Node;

/// A note for the user if `path` is a symlink, since history commands act on the link and not on
/// its target.
pub(super) async fn symlink_note(root: &Node, path: &StorePath) -> Option<String> {
    let target = escape(&path.symlink_target(root).await?);
    Some(format!(
        "{path} is a symlink, so this applied only to the link; {target}, which it leads to, was \
         left alone"
    ))
}
