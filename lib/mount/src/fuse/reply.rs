//! Sending an operation's result to the kernel, for the kinds of reply that several requests share.

use crate::{
    base::{error::Result, ino::Ino},
    cache::{inode::Entry, table::UNCACHED_INO_BASE},
    fuse::{convert::file_attr, dispatch::Reply},
    metadata::inodes::Inodes,
};
use fuser::*;
use std::sync::LazyLock;

macro_rules! replies {
    ($($reply:ty),*) => {$(
        impl Reply for $reply {
            fn fail(self, errno: granta_wire::Errno) {
                self.error(Errno::from_i32(errno.raw_os_error()))
            }
        }
    )*};
}
replies!(ReplyAttr, ReplyCreate, ReplyData, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLock);
replies!(ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr);

/// Tells apart the inodes that have had one number, for file handles. An object's number is never
/// reused, but a later mount gives the numbers of uncached inodes to others.
pub(super) fn generation(ino: Ino) -> Generation {
    static OF_MOUNT: LazyLock<u32> = LazyLock::new(|| getrandom::u32().unwrap_or(1));
    Generation(if ino.0 < UNCACHED_INO_BASE { 0 } else { (*OF_MOUNT).into() })
}

/// Answers with `answer` if `result` is a success.
pub(super) fn with<R: Reply, T>(reply: R, result: Result<T>, answer: impl FnOnce(R, T)) {
    match result {
        Ok(value) => answer(reply, value),
        Err(errno) => reply.fail(errno),
    }
}

pub(super) fn empty(reply: ReplyEmpty, result: Result<()>) {
    with(reply, result, |reply, ()| reply.ok())
}

pub(super) fn attr(reply: ReplyAttr, inodes: &Inodes, result: Result<Entry>) {
    with(reply, result, |reply, entry| reply.attr(&entry.attribute_ttl, &file_attr(inodes, &entry)))
}

pub(super) fn entry(reply: ReplyEntry, inodes: &Inodes, result: Result<Entry>) {
    with(reply, result, |reply, entry| {
        let attr = file_attr(inodes, &entry);
        reply.entry_with_ttls(&entry.attribute_ttl, &entry.name_ttl, &attr, generation(entry.ino))
    })
}
