//! The image format: how each structure lies on the disk. `docs/design.md` leads to the full
//! description.
//!
//! Anything read from the disk may be damaged, so decoders check what they read and never panic.
//! The order of fields and variants in a type that derives Borsh is part of the format.
//!
//! - `geometry`: where the superblocks, the log, the maps and the data are.
//! - `superblock`: the record of the last checkpoint.
//! - `label`: the frame around a superblock or a header, which has the format's version.
//! - `key_header`: the header of an encrypted disk.
//! - `totals`: the store-wide counters, which the superblock and each commit record.
//! - `log`: the changes since the last checkpoint.
//! - `cylinder_map`: the allocation maps, and the intentions that change them.
//! - `node`: one node of the catalog (the B+tree).
//! - `key`: the catalog's keys, with a table of every kind of record.
//! - `record`: the birth time that starts every record's value.
//! - `attr`: an object's attributes.
//! - `edge`: a directory entry, and its three records.
//! - `fork`: the record of a fork, and how its objects are numbered.
//! - `extent`: the record that maps a file's pages to blocks.
//! - `past`: a record that has been replaced or deleted, and is kept as history.
//! - `name`: what a valid name is.

pub(crate) mod attr;
pub(crate) mod cylinder_map;
pub(crate) mod edge;
pub(crate) mod extent;
pub(crate) mod fork;
pub(crate) mod geometry;
pub(crate) mod key;
pub(crate) mod key_header;
pub(crate) mod label;
pub(crate) mod log;
pub(crate) mod name;
pub(crate) mod node;
pub(crate) mod past;
pub(crate) mod record;
pub(crate) mod superblock;
pub(crate) mod totals;
