//! The one name space that every dialect of 9P presents. Each rule about names, permissions and
//! attributes is written here, once.
//!
//! A fid (a client's number for a file) stands for a [`handle::Handle`]. That holds a
//! [`place::Place`], such as a file or a control file, and an [`attachment::Attachment`], which
//! says who is asking. A [`call::Call`] is one attempt at one request. It runs steps (atomic
//! operations on the store), and gives each a [`context::Context`], which the rules take as `cx`.
//!
//! A step that would block fails instead, with no effect, and its request is run again later. So
//! nothing here waits for the disk unless its comment says that it blocks.
//!
//! As in the store, an *index* is a directory and an *edge* is a directory entry. An index appears
//! as a directory through only one edge, its *home*. Any other edge to it is a *stub*.
//!
//! The types:
//! - [`place`]: what a fid can point at, and its qid.
//! - [`attachment`]: the user, authority, root and view that a fid acts with.
//! - [`handle`]: a place, an attachment, and what is open.
//! - [`call`]: one attempt at a request, and its reply.
//! - [`context`]: one step, taken for one user.
//! - [`permission`]: the read, write and execute bits.
//! - [`item`]: one entry of a listing.
//! - [`ctl`]: the state of an open `ctl` file.
//!
//! Who may do what:
//! - [`rights`]: checks of a capability's rights, and of who is an administrator.
//! - [`access`]: Unix permission checks.
//! - [`acl`]: POSIX access control lists.
//! - [`confinement`]: keeps the holder of a capability inside what was granted.
//!
//! The operations:
//! - [`attach`]: makes a client's first handle.
//! - [`walk`]: looks up names and paths.
//! - [`by_number`]: finds an object by its number.
//! - [`listing`]: lists directories.
//! - [`describe`]: gives a place's name and attributes.
//! - [`attributes`]: changes mode, owner, size and times.
//! - [`xattrs`]: extended attributes.
//! - [`entries`]: creates, links, renames and removes.
//! - [`open`]: opens, reads and writes.
//! - [`ranges`]: holes, and blocks that files share.
//! - [`writing`]: fsync and close.
//! - [`edits`]: the changes that a mount makes under a delegation.
//!
//! The hidden `.granta` of each directory:
//! - [`control_files`]: lookups in it, and its files that are only read.
//! - [`time`]: `at/`, `snap/` and `versions/`, which show the past.
//! - [`txn`]: `txn/`, which holds transactions.
//! - [`watch`]: `watch`, which streams changes.
//!
//! For clusters:
//! - [`portals`]: recognizes places that stand for an object on another member.
//! - [`remote`]: the local half of walks and removals that cross to another member.

pub(crate) mod access;
pub(crate) mod acl;
pub(crate) mod attach;
pub(crate) mod attachment;
pub(crate) mod attributes;
pub(crate) mod by_number;
pub(crate) mod call;
pub(crate) mod confinement;
pub(crate) mod context;
pub(crate) mod control_files;
pub(crate) mod ctl;
pub(crate) mod describe;
pub(crate) mod edits;
pub(crate) mod entries;
pub(crate) mod handle;
pub(crate) mod item;
pub(crate) mod listing;
pub(crate) mod open;
pub(crate) mod permission;
pub(crate) mod place;
pub(crate) mod portals;
pub(crate) mod ranges;
pub(crate) mod remote;
pub(crate) mod rights;
pub(crate) mod time;
pub(crate) mod txn;
pub(crate) mod walk;
pub(crate) mod watch;
pub(crate) mod writing;
pub(crate) mod xattrs;
