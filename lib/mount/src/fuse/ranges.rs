//! The handlers for FALLOCATE, LSEEK and COPY_FILE_RANGE.

use crate::{
    base::{caller::Caller, error::Result, ino::Ino},
    fuse::services::Services,
};
use fuser::{FileHandle, ReplyLseek, ReplyWrite};
use granta_wire::Errno;

pub(super) fn allocate(
    _: &Services,
    _: Caller,
    _: (FileHandle, u64),
    _: u64,
    _: i32,
) -> Result<()> {
    Err(Errno::NOSYS)
}

pub(super) fn seek(_: &Services, _: FileHandle, _: i64, _: i32, reply: ReplyLseek) {
    reply.error(fuser::Errno::ENOSYS)
}

pub(super) fn copy(
    _: &Services,
    _: Caller,
    _: (Ino, FileHandle, u64),
    _: (FileHandle, u64),
    _: u64,
    reply: ReplyWrite,
) {
    reply.error(fuser::Errno::ENOSYS)
}
