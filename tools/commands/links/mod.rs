//! Commands that work on names.
//!
//! In Granta a directory, like a file, can have several names, and lives as long as any of them can
//! be reached from the root. It appears as a directory under only one name, its home. Each other
//! name is a stub, which looks like a symlink.

pub(crate) mod edit;
pub(crate) mod why;
