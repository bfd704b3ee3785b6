//! What one step can do to files, indices (directories), edges (directory entries), quotas and
//! grants.
//!
//! The functions here take a step, and those on objects work in whatever view it has. They enforce
//! the store's own rules. Permissions are the server's business, and work that takes many steps is
//! in `features`.
//!
//! Objects:
//!
//! - `object`: reading and saving attributes, and holding an object.
//! - `class`: file classes, unpublished files, and what closing a file does.
//! - `xattr`: extended attributes.
//!
//! The data of files:
//!
//! - `file`: read, write and truncate.
//! - `payload`: the data of a write, prepared before its step.
//! - `sink`: the trait that receives what is read.
//! - `contents`: a file's data in any view.
//! - `pages`: changing a file's pages in the present.
//! - `overlay`: the pages that a draft has written.
//! - `rewriting`: storing the same pages in other blocks.
//!
//! Names:
//!
//! - `index`: looking up, creating, removing and renaming entries.
//! - `edge`: reading and writing the records of an edge.
//! - `linking`: keeping the counts of both ends right when an edge comes or goes.
//! - `paths`: finding a path to an object.
//! - `fork`: the border around a fork, which names do not cross.
//! - `portal`: edges between the members of a cluster.
//! - `versions`: the contents that a name has had.
//!
//! Settings of an index:
//!
//! - `account`: quota accounts.
//! - `charges`: what an object costs its account.
//! - `keep`: retaining the last few versions of a name.
//! - `paranoia`: how many replicas must have a file before its close returns.
//! - `compression`: how the files below an index are compressed.
//! - `settings`: all of those as one list, for copying them.
//!
//! Others:
//!
//! - `queue`: the queue of objects for the reclaimer to free.
//! - `freeing`: whether deleting something would give blocks back.
//! - `conflicts`: whether a change must wait for a pending commit or a frozen tree.
//! - `grant`: the records that capabilities depend on.
//! - `stamp`: which of a client's changes have survived a crash.

pub(crate) mod account;

pub(crate) mod charges;
pub(crate) mod class;
pub(crate) mod compression;
pub(crate) mod conflicts;
pub(crate) mod contents;
pub(crate) mod edge;
pub(crate) mod file;
pub(crate) mod fork;
pub(crate) mod freeing;
pub(crate) mod grant;
pub(crate) mod index;
pub(crate) mod keep;
pub(crate) mod linking;
pub(crate) mod object;
pub(crate) mod overlay;
pub(crate) mod pages;
pub(crate) mod paranoia;
pub(crate) mod paths;
pub(crate) mod payload;
pub(crate) mod portal;
pub(crate) mod queue;
pub(crate) mod ranges;
pub(crate) mod rewriting;
pub(crate) mod settings;
pub(crate) mod sink;
pub(crate) mod stamp;
pub(crate) mod versions;
pub(crate) mod xattr;
