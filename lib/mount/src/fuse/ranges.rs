//! The handlers for FALLOCATE, LSEEK and COPY_FILE_RANGE.
//!
//! None of them answers ENOSYS for one file, since the kernel would then stop asking about any.

use crate::{base::error::Result, data::ranges, fuse::dispatch::Call};
use fuser::{FileHandle, INodeNo};
use granta_wire::Errno;
use rustix::fs::FallocateFlags;

/// `lseek`'s `whence` for finding data. The kernel sends only that and SEEK_HOLE.
const SEEK_DATA: i32 = 3;

pub(super) fn allocate(
    call: &Call<'_>,
    handle: FileHandle,
    (offset, len): (u64, u64),
    mode: i32,
) -> Result<()> {
    let (file, end) =
        (call.fs.open_files.get(handle.0)?, offset.checked_add(len).ok_or(Errno::FBIG)?);
    let flags = FallocateFlags::from_bits_retain(mode.cast_unsigned());
    ranges::allocate(&call.fs.writes, (&file, call.caller.user), offset..end, flags)
}

pub(super) fn seek(call: &Call<'_>, handle: FileHandle, offset: i64, whence: i32) -> Result<i64> {
    if !call.fs.inodes.policy().hears_opens {
        // The kernel then treats every file as having no holes.
        return Err(Errno::NOSYS);
    }
    let (file, offset) =
        (call.fs.open_files.get(handle.0)?, u64::try_from(offset).or(Err(Errno::NXIO))?);
    ranges::seek(&call.fs.writes, &file, offset, whence == SEEK_DATA).map(u64::cast_signed)
}

/// `source` is an inode, its handle and the offset in it.
pub(super) fn copy(
    call: &Call<'_>,
    (source_ino, source, source_offset): (INodeNo, FileHandle, u64),
    (handle, offset): (FileHandle, u64),
    len: u64,
) -> Result<u32> {
    call.other(source_ino)?;
    // The store shares a block only between the same pages of two files.
    if source_offset != offset {
        return Err(Errno::OPNOTSUPP);
    }
    let (file, source) = (call.fs.open_files.get(handle.0)?, call.fs.open_files.get(source.0)?);
    let shared = ranges::share(&call.fs.writes, (&file, call.caller.user), &source, offset, len)?;
    Ok(shared as u32)
}
