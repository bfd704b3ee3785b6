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

pub mod access;
pub mod acl;
pub mod attach;
pub mod attachment;
pub mod attributes;
pub mod call;
pub mod confinement;
pub mod context;
pub mod control_files;
pub mod ctl;
pub mod describe;
pub mod entries;
pub mod handle;
pub mod item;
pub mod listing;
pub mod open;
pub mod permission;
pub mod place;
pub mod portals;
pub mod remote;
pub mod rights;
pub mod time;
pub mod txn;
pub mod walk;
pub mod writing;
pub mod xattrs;
