//! `fallocate`, `SEEK_HOLE` and `copy_file_range`.
//!
//! The server does a part of a range in each request, so that no request holds others up.
//!
//! Invariants: a file's buffered writes are sent before its range is changed or searched.

use crate::{
    base::{caller::User, error::Result, readers},
    data::{
        file_fid::open_fid,
        write::{NO_ATTRIBUTES, clear_setid, set_attributes},
        write_behind::WriteBehind,
    },
    handles::file::{OpenFile, OpenMode},
    metadata::{inodes::Inodes, user_fid::UserFid},
    session::{batch::Retry, counters::Epoch},
};
use granta_wire::{
    Errno, SetAttr, SetAttrMask, Stat,
    extension::allocation,
    message::{Reply, Request},
};
use rustix::fs::FallocateFlags;
use std::{
    ops::Range,
    time::{Duration, Instant},
};

/// A smaller range is copied sooner than it is shared.
const SHARED_BYTES_MIN: u64 = 64 << 10;
/// The most that one call copies. Its result must fit in 32 bits.
const SHARED_BYTES_MAX: u64 = 1 << 30;
/// If the free space has not grown for this long, the server has nothing more to free.
const FREEING_PAUSE_MAX: Duration = Duration::from_millis(250);

fn has_ranges(inodes: &Inodes, file: &OpenFile) -> bool {
    file.mode() != OpenMode::Control && inodes.is_extended(file.ino())
}

/// Sends a file's buffered writes. Fails with EOPNOTSUPP if its server has no ranges.
fn prepare(writes: &WriteBehind, file: &OpenFile) -> Result<()> {
    if !has_ranges(writes.inodes(), file) {
        return Err(Errno::OPNOTSUPP);
    }
    writes.flush(file.ino())
}

/// Repeats a request that changes the first part of `bytes`, until all of it is done. Also returns
/// how far that got if it fails.
fn change_all(
    inodes: &Inodes,
    file: &OpenFile,
    mut bytes: Range<u64>,
    request: impl Fn(Epoch, &Range<u64>) -> Result<Request<'static>>,
) -> (u64, Result<()>) {
    while !bytes.is_empty() {
        let changed =
            inodes.modify(file.ino(), |epoch, _| request(epoch, &bytes)).and_then(|replies| {
                file.record_change(inodes.session().status(), Ok(replies.stamp));
                match replies.main() {
                    Ok(Reply::Allocate { offset } | Reply::Share { offset })
                        if offset >= bytes.start =>
                    {
                        Ok(offset)
                    }
                    // The reply was lost with the connection. Doing that part again does no harm.
                    Err(Errno::IO) => Ok(bytes.start),
                    _ => Err(Errno::IO),
                }
            });
        match changed {
            Ok(offset) => bytes.start = offset,
            Err(errno) => return (bytes.start, Err(errno)),
        }
    }
    (bytes.end, Ok(()))
}

/// Handles `fallocate`.
///
/// The store has no blocks that are allocated but unwritten, so reserving writes zeros into holes.
/// Nor has it any past a file's end, so there `KEEP_SIZE` only checks that the space is free now.
pub(crate) fn allocate(
    writes: &WriteBehind,
    (file, user): (&OpenFile, User),
    bytes: Range<u64>,
    flags: FallocateFlags,
) -> Result<()> {
    let inodes = writes.inodes();
    prepare(writes, file)?;
    if user != User::ROOT {
        clear_setid(writes, file)?;
    }
    let run = |mode, bytes| {
        let request = |epoch, &Range { start: offset, end }: &_| {
            Ok(Request::Allocate { fid: open_fid(inodes, file, epoch)?, mode, offset, end })
        };
        change_all(inodes, file, bytes, request).1
    };
    let zeroes = match flags - FallocateFlags::KEEP_SIZE {
        FallocateFlags::PUNCH_HOLE => return run(allocation::PUNCH, bytes),
        FallocateFlags::ZERO_RANGE => true,
        mode if mode.is_empty() => false,
        _ => return Err(Errno::OPNOTSUPP),
    };
    let stat = inodes.attributes(file.ino())?.info.stat;
    // The range has at most as many blocks already as the whole file has.
    let had = (stat.blocks * 512).min(stat.size.min(bytes.end).saturating_sub(bytes.start));
    check_room(inodes, file, (bytes.end - bytes.start).saturating_sub(had))?;
    if zeroes {
        run(allocation::PUNCH, bytes.clone())?;
    }
    let end = if flags.contains(FallocateFlags::KEEP_SIZE) {
        stat.size.min(bytes.end)
    } else {
        bytes.end
    };
    run(allocation::FILL, bytes.start..end).inspect_err(|_| {
        // The kernel keeps the old size after a failure, so the server must too.
        if end > stat.size {
            let attr = SetAttr { size: stat.size, ..NO_ATTRIBUTES };
            let _ = set_attributes(writes, file, SetAttrMask::SIZE, attr);
        }
    })
}

/// Fails with ENOSPC if the store or the file's quota has less than `bytes` free. The server frees
/// deleted files in the background, so this waits for as long as the free space is growing.
fn check_room(inodes: &Inodes, file: &OpenFile, bytes: u64) -> Result<()> {
    let fid = UserFid::shared(inodes, file.ino(), User::mount_owner());
    let (mut most, mut grew_at) = (0, Instant::now());
    loop {
        let replies = fid.call(|fid| Request::Statfs { fid })?;
        let Reply::Statfs { statfs } = replies.main()? else { return Err(Errno::IO) };
        match statfs.bavail.saturating_mul(statfs.bsize.into()) {
            free if free >= bytes => return Ok(()),
            free if free > most => (most, grew_at) = (free, Instant::now()),
            _ if grew_at.elapsed() > FREEING_PAUSE_MAX => return Err(Errno::NOSPC),
            _ => {}
        }
        readers::sleep(FREEING_PAUSE_MAX / 25);
    }
}

/// The first offset from `offset` on at which a file has data, or else a hole. As in `lseek`, the
/// end of the file counts as a hole, and it fails with ENXIO if there is none.
pub(crate) fn seek(
    writes: &WriteBehind,
    file: &OpenFile,
    start: u64,
    wants_data: bool,
) -> Result<u64> {
    let (inodes, mut offset) = (writes.inodes(), start);
    writes.flush(file.ino())?;
    let Stat { size, blocks, .. } = inodes.attributes(file.ino())?.info.stat;
    // Most files have as many blocks as their size needs, and `grep` asks about each large one.
    if blocks.saturating_mul(512) >= size || !has_ranges(inodes, file) {
        return (start < size).then_some(if wants_data { start } else { size }).ok_or(Errno::NXIO);
    }
    loop {
        let replies = inodes.session().exchange(Retry::Idempotent, |epoch| {
            Ok(Request::Seek { fid: open_fid(inodes, file, epoch)?, offset }.into())
        });
        match replies.as_ref().map_err(|&errno| errno).and_then(|replies| replies.main()) {
            Ok(Reply::Seek { is_data, .. }) if (is_data != 0) == wants_data => return Ok(offset),
            Ok(Reply::Seek { end, .. }) if end > offset => offset = end,
            Err(Errno::NXIO) if offset > start && !wants_data => return Ok(offset),
            other => return other.and(Err(Errno::IO)),
        }
    }
}

/// Makes `file` share up to `len` bytes with `source` from `offset` on, and returns how many.
/// Fails with EOPNOTSUPP if they must be copied instead, which the kernel then does.
pub(crate) fn share(
    writes: &WriteBehind,
    (file, user): (&OpenFile, User),
    source: &OpenFile,
    offset: u64,
    len: u64,
) -> Result<u64> {
    let inodes = writes.inodes();
    prepare(writes, source)?;
    let end = inodes
        .attributes(source.ino())?
        .info
        .stat
        .size
        .min(offset.saturating_add(len.min(SHARED_BYTES_MAX)));
    if end <= offset {
        return Ok(0);
    } else if end - offset < SHARED_BYTES_MIN {
        return Err(Errno::OPNOTSUPP);
    }
    prepare(writes, file)?;
    if user != User::ROOT {
        clear_setid(writes, file)?;
    }
    let (reached, shared) = change_all(inodes, file, offset..end, |epoch, bytes| {
        let (fid, source_fid) = (open_fid(inodes, file, epoch)?, open_fid(inodes, source, epoch)?);
        Ok(Request::Share { fid, source_fid, offset: bytes.start, end: bytes.end })
    });
    if reached > offset { Ok(reached - offset) } else { shared.map(|()| 0) }
}
