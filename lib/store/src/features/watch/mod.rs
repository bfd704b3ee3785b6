//! Following the changes to a tree as they are made, in order.
//!
//! "The tree" is what its top reaches through home edges. A reader's place in the order is an
//! instant, so it keeps its meaning across a restart.
//!
//! - `feed`: one reader, which takes entries from the journal.
//! - `replay`: entries rebuilt from history, for a reader that the journal does not reach back to.
//! - `locator`: the path that an edge had at the time of an entry.
//! - `events`: what the entries of one instant come to, for a user.
//! - `order`: an order in which those could have been made one by one.

pub(crate) mod events;
pub(crate) mod feed;
pub(crate) mod locator;
pub(crate) mod order;
pub(crate) mod replay;
