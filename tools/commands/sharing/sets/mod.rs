//! `granta publish` and `granta bringover`, which share a consistent set of files.
//!
//! `publish` stores each file of a directory as an immutable version, and writes a manifest that
//! lists those versions. `bringover` makes another directory match a manifest, much as a checkout
//! does in version control. Each command is one transaction, and copies no file data. The idea, and
//! the word "bringover", come from the DF files of Xerox's Cedar system.

pub(crate) mod bringover;
mod manifest;
pub(crate) mod publish;
mod working_copy;
