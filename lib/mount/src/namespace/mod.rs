//! Operations that need no open file: on the names in a directory, and on an inode's attributes.

pub(crate) mod attributes;
pub(crate) mod changes;
pub(crate) mod listing;
pub(crate) mod xattrs;
