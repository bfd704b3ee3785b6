//! The kernel's side of the mount: FUSE requests in, and FUSE replies out.
//!
//! [`filesystem`] receives every request. One that takes more than a call and a reply has its
//! handler in [`attributes`], [`files`], [`directories`] or [`locks`].

mod attributes;
pub(crate) mod config;
mod convert;
pub(crate) mod description;
mod directories;
mod files;
pub(crate) mod filesystem;
mod locks;
mod reply;
pub(crate) mod services;
mod workers;
