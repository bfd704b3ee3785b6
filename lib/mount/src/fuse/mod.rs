//! The kernel's side of the mount: FUSE requests in, and FUSE replies out.
//!
//! [`filesystem`] receives every request. One that takes more than a call and a reply has its
//! handler in [`attributes`], [`files`], [`directories`], [`ranges`] or [`locks`]. [`dispatch`] finds
//! the request's [`tree`] in the mount's [`forest`]. [`echoes`] answers the calls that raise inotify events.

mod attributes;
pub(crate) mod config;
mod convert;
pub(crate) mod description;
mod directories;
pub(crate) mod dispatch;
mod echoes;
mod features;
mod files;
mod filesystem;
pub(crate) mod forest;
mod locks;
mod ranges;
mod reply;
pub(crate) mod services;
pub(crate) mod tree;
mod workers;
