//! Watching a tree: the stream behind `.granta/watch` and the command `watch`.
//!
//! - [`cursor`]: a watcher's place in the order of changes, as text.
//! - [`lines`]: turns the store's events into the lines that one user may see.
//! - [`stream`]: the task that keeps those coming, and the reads that take them.

pub(crate) mod cursor;
pub(crate) mod lines;
pub(crate) mod stream;
