//! Sending an operation's result to the kernel, for the kinds of reply that several requests share.

use crate::{
    base::error::Result,
    cache::inode::Entry,
    fuse::convert::{file_attr, ttl},
    metadata::inodes::Inodes,
};
use fuser::{Generation, ReplyAttr, ReplyData, ReplyEmpty, ReplyEntry};
use granta_wire::Errno;

/// FUSE's generation tells apart the inodes that have had one number. We always give the same.
pub(super) const GENERATION: Generation = Generation(0);

pub(super) fn errno(errno: Errno) -> fuser::Errno {
    fuser::Errno::from_i32(errno.raw_os_error())
}

pub(super) fn empty(reply: ReplyEmpty, result: Result<()>) {
    match result {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(error)),
    }
}

pub(super) fn data(reply: ReplyData, result: Result<Vec<u8>>) {
    match result {
        Ok(bytes) => reply.data(&bytes),
        Err(error) => reply.error(errno(error)),
    }
}

pub(super) fn attr(reply: ReplyAttr, inodes: &Inodes, result: Result<Entry>) {
    match result {
        Ok(entry) => reply.attr(ttl(&entry), &file_attr(inodes, &entry)),
        Err(error) => reply.error(errno(error)),
    }
}

pub(super) fn entry(reply: ReplyEntry, inodes: &Inodes, result: Result<Entry>) {
    match result {
        Ok(entry) => reply.entry(ttl(&entry), &file_attr(inodes, &entry), GENERATION),
        Err(error) => reply.error(errno(error)),
    }
}
