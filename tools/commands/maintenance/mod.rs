//! Commands that protect and maintain the image, the file or block device that holds the store.

pub(crate) mod backup;
pub(crate) mod compress;
pub(crate) mod du;
pub(crate) mod keys;
pub(crate) mod mirror;
pub(crate) mod offline;
pub(crate) mod paranoia;
mod replicas;
pub(crate) mod scrub;
pub(crate) mod space;
