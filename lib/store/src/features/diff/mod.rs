//! What has changed in a tree between two instants. The work is in proportion to the changes, and
//! to the sizes of the indices in which names have changed.
//!
//! "The tree" is what its top reaches through home edges. A tree that has no home, and that a stub
//! in it leads to, belongs to it too.
//!
//! - `state`: the tree at one instant, and the paths in it.
//! - `changed`: finding the objects and edges that changed, from the records of the past.
//! - `contents`: comparing two objects.
//! - `changes`: pairing what went with what came, into a list of changes.
//! - `text`: comparing and merging lines.
//! - `patch`: printing changes for `patch -p1`.

pub(crate) mod changed;
pub(crate) mod changes;
pub(crate) mod contents;
pub(crate) mod patch;
pub(crate) mod state;
pub(crate) mod text;
