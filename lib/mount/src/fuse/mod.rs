//! The kernel's side of the mount: FUSE requests in, and FUSE replies out.
//!
//! [`filesystem`] receives every request. One that takes more than a call and a reply has its
//! handler in [`attributes`], [`files`], [`directories`] or [`locks`].

mod attributes;
pub(crate) mod config;
mod convert;
pub(crate) mod description;
mod directories;
pub(crate) mod dispatch;
mod features;
mod files;
mod filesystem;
mod locks;
mod ranges;
mod reply;
pub(crate) mod services;
mod workers;
