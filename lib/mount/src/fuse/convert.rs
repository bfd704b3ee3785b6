//! Converting attributes, times and user ids between 9P's form and FUSE's.

use crate::{
    base::caller::User,
    cache::inode::{Entry, is_control},
    metadata::inodes::Inodes,
};
use fuser::{FileAttr, FileType, TimeOrNow};
use granta_wire::Time;
use rustix::fs::FileType as ModeType;
use std::time::{Duration, SystemTime};

/// The size of every control file on a mount that hears of no opens. The kernel would not read one
/// whose size is 0, and it stops at the first short read.
const UNOPENED_CONTROL_BYTES: u64 = 1 << 20;

pub(super) fn file_attr(inodes: &Inodes, &Entry { ino, info, .. }: &Entry) -> FileAttr {
    let stat = info.stat;
    let is_unopened_control = !inodes.policy().hears_opens
        && is_control(&info)
        && file_type(stat.mode) == FileType::RegularFile;
    FileAttr {
        ino: inodes.kernel().tag().join(ino),
        size: if is_unopened_control { UNOPENED_CONTROL_BYTES } else { stat.size },
        blocks: stat.blocks,
        atime: system_time(stat.atime),
        mtime: system_time(stat.mtime),
        ctime: system_time(stat.ctime),
        crtime: SystemTime::UNIX_EPOCH,
        kind: file_type(stat.mode),
        perm: (stat.mode & 0o7777) as u16,
        nlink: stat.nlink.try_into().unwrap_or(u32::MAX),
        uid: swap_uid(inodes, stat.uid),
        gid: stat.gid,
        rdev: stat.rdev as u32,
        blksize: stat.blksize as u32,
        flags: 0,
    }
}

/// Maps a user id from the server to this machine, or back: the mapping is its own inverse.
///
/// Suppose that local user 1000 mounts with a grant that makes it user 2000 on the server. Then the
/// files of 2000 are shown as 1000's, so that the kernel lets it use them, and those of 1000 are
/// shown as 2000's. Root's mounts map nothing.
pub(super) fn swap_uid(inodes: &Inodes, uid: u32) -> u32 {
    if User::mount_owner() == User::ROOT {
        return uid;
    }
    match (User::mount_owner().0, inodes.session().status().identity().uid) {
        (local, on_server) if uid == on_server => local,
        (local, on_server) if uid == local => on_server,
        _ => uid,
    }
}

/// 9P's seconds are signed, though their type is not. A time out of range becomes 1970.
fn system_time(time: Time) -> SystemTime {
    let (seconds, epoch) = (time.sec.cast_signed(), SystemTime::UNIX_EPOCH);
    let whole = Duration::from_secs(seconds.unsigned_abs());
    let whole = if seconds < 0 { epoch.checked_sub(whole) } else { epoch.checked_add(whole) };
    whole.and_then(|whole| whole.checked_add(Duration::from_nanos(time.nsec))).unwrap_or(epoch)
}

/// A time for Tsetattr. It is zero for "now" and for no time, which the request's mask tells apart.
pub(super) fn wire_time(time: Option<TimeOrNow>) -> Time {
    let Some(TimeOrNow::SpecificTime(time)) = time else { return Time { sec: 0, nsec: 0 } };
    let nanos = time.duration_since(SystemTime::UNIX_EPOCH).map_or_else(
        |before| -before.duration().as_nanos().cast_signed(),
        |after| after.as_nanos().cast_signed(),
    );
    Time {
        sec: nanos.div_euclid(1_000_000_000) as u64,
        nsec: nanos.rem_euclid(1_000_000_000) as u64,
    }
}

fn file_type(mode: u32) -> FileType {
    match ModeType::from_raw_mode(mode) {
        ModeType::Directory => FileType::Directory,
        ModeType::Symlink => FileType::Symlink,
        ModeType::Fifo => FileType::NamedPipe,
        ModeType::Socket => FileType::Socket,
        ModeType::CharacterDevice => FileType::CharDevice,
        ModeType::BlockDevice => FileType::BlockDevice,
        _ => FileType::RegularFile,
    }
}
