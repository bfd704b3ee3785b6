//! The one name space that every dialect presents. Each rule about names, permissions and attributes
//! is written here, once.
//!
//! A fid stands for a [`handle::Handle`]: a [`place::Place`], such as a file or a control file, and
//! the [`attachment::Attachment`] that says who is there. A [`call::Call`] is one attempt at one
//! request. It runs atomic steps of the store, and gives each a [`context::Context`], which is what
//! the rules in [`entries`], [`attributes`], [`open`] and the other modules take.
//!
//! A step that would block fails instead, with no effect, and its request is run again later. So
//! nothing here waits for the disk unless its comment says that it blocks.

pub(crate) mod access;
pub(crate) mod acl;
pub(crate) mod attach;
pub(crate) mod attachment;
pub(crate) mod attributes;
pub(crate) mod call;
pub(crate) mod confinement;
pub(crate) mod context;
pub(crate) mod control_files;
pub(crate) mod ctl;
pub(crate) mod describe;
pub(crate) mod entries;
pub(crate) mod handle;
pub(crate) mod item;
pub(crate) mod listing;
pub(crate) mod open;
pub(crate) mod permission;
pub(crate) mod place;
pub(crate) mod portals;
pub(crate) mod remote;
pub(crate) mod rights;
pub(crate) mod time;
pub(crate) mod txn;
pub(crate) mod walk;
pub(crate) mod writing;
pub(crate) mod xattrs;
