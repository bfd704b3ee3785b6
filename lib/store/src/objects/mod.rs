//! TODO

pub(crate) mod account;
pub(crate) mod attr;
pub(crate) mod charges;
pub(crate) mod class;
pub(crate) mod conflicts;
pub(crate) mod contents;
pub(crate) mod edge;
pub(crate) mod file;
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
pub(crate) mod portal;
pub(crate) mod queue;
pub(crate) mod settings;
pub(crate) mod sink;
pub(crate) mod stamp;
pub(crate) mod versions;
pub(crate) mod xattr;
