//! The messages of 9P2000.L, translated onto the name space. They mirror Linux's system calls, and
//! are sent by `granta mount` and by v9fs, the 9P client in the Linux kernel.

use super::locks;
use crate::{
    base::{
        fault::{Result, require},
        output::Output,
    },
    namespace::{
        attributes::{self, Change, When},
        call::Call,
        context::Context,
        describe::Description,
        entries::{self, New},
        handle::{Handle, Mode},
        item::Item,
        listing, open,
        permission::Permission,
        place::Place,
        txn, writing,
        xattrs::Condition,
    },
    protocol::session::Session,
};
use granta_store::{
    BLOCK_BYTES, Gid, Slot, Timestamp, Uid,
    account::{self, Account},
    index::{NAME_BYTES_MAX, Removal},
    object::{Device, Flags, Kind},
};
use granta_wire::{
    DirEntry, Errno, GetAttrMask, NO_UID, QId, REMOVE_DIRECTORY, SetAttr, SetAttrMask, Stat,
    StatFs, Time, Wire,
    extension::rename_flag,
    message::{Reply, Request},
    open_flag, xattr_flag,
};
use rustix::fs::FileType;
use std::ops::ControlFlow;

/// The file system type that `statfs` reports for 9P.
const V9FS_MAGIC: u32 = 0x0102_1997;
/// How many offsets of a listing `.` and `..` take. An entry's offset is its slot plus this.
const DOTS: u64 = 2;
/// The `st_blksize` of every file. It is large because each read or write costs a round trip.
const PREFERRED_IO_BYTES: u64 = 128 << 10;

/// Each kind of object, and the Unix file type that it appears as.
const FILE_TYPES: [(Kind, FileType); 7] = [
    (Kind::File, FileType::RegularFile),
    (Kind::Index, FileType::Directory),
    (Kind::Symlink, FileType::Symlink),
    (Kind::Fifo, FileType::Fifo),
    (Kind::Socket, FileType::Socket),
    (Kind::CharDevice, FileType::CharacterDevice),
    (Kind::BlockDevice, FileType::BlockDevice),
];

/// Carries out a request that only 9P2000.L has, and writes its reply.
pub(crate) fn handle(
    session: &mut Session,
    call: &mut Call<'_>,
    request: &Request<'_>,
) -> Result<()> {
    let fids = &mut session.fids;
    let reply = match *request {
        Request::Getattr { fid, mask } => {
            let handle = fids.get(fid)?;
            if mask == GetAttrMask::BASIC | GetAttrMask::GEN {
                handle.attachment.client.is_v9fs.store(true, std::sync::atomic::Ordering::Relaxed);
            }
            getattr(call, handle)?
        }
        Request::Setattr { fid, valid, attr } => {
            let (handle, change) = (fids.get(fid)?, change(valid, &attr)?);
            if change.size.is_some() {
                writing::prepare(call, handle)?;
            }
            call.step(handle, |cx| {
                attributes::set(cx, handle.place, handle.open.is_writer(), change)
            })?;
            Reply::Setattr {}
        }
        Request::Lopen { fid, flags } => {
            let handle = fids.get_mut(fid)?;
            require(
                flags & open_flag::DIRECTORY == 0 || handle.place.is_directory(),
                Errno::NOTDIR,
            )?;
            Reply::Lopen { qid: open::open(call, handle, open_mode(flags))?, iounit: 0 }
        }
        Request::Lcreate { fid, flags, mode, gid, .. } if flags & open_flag::TMPFILE != 0 => {
            let (handle, new) = (fids.get_mut(fid)?, new_object(Kind::File, mode, gid));
            Reply::Lcreate {
                qid: open::create_unnamed(call, handle, open_mode(flags), new)?,
                iounit: 0,
            }
        }
        Request::Lcreate { fid, name, flags, mode, gid } => {
            let (exclusive, new) =
                (flags & open_flag::EXCL != 0, new_object(Kind::File, mode, gid));
            Reply::Lcreate {
                qid: open::create(
                    call,
                    fids.get_mut(fid)?,
                    name,
                    exclusive,
                    open_mode(flags),
                    |_| Ok(new),
                )?,
                iounit: 0,
            }
        }
        Request::Mkdir { dfid, name, mode, gid } => Reply::Mkdir {
            qid: match txn::make(call, fids.get(dfid)?, name)? {
                Some((_, qid)) => qid,
                None => make(call, fids.get(dfid)?, |cx, directory| {
                    entries::create(cx, directory, name, new_object(Kind::Index, mode, gid))
                })?,
            },
        },
        Request::Mknod { dfid, name, mode, major, minor, gid } => {
            let new = new_node(mode, Device { major, minor }, gid)?;
            Reply::Mknod {
                qid: make(call, fids.get(dfid)?, |cx, directory| {
                    entries::create(cx, directory, name, new)
                })?,
            }
        }
        Request::Symlink { fid, name, target, gid } => Reply::Symlink {
            qid: make(call, fids.get(fid)?, |cx, directory| {
                entries::symlink(cx, directory, name, target, group(gid))
            })?,
        },
        Request::Readlink { fid } => {
            let handle = fids.get(fid)?;
            let target = call.step(handle, |cx| entries::read_link(cx, handle.place))?;
            return call.reply(&Reply::Readlink { target: &target });
        }
        Request::Link { dfid, fid, name } => {
            let (directory, target) = (fids.get(dfid)?, fids.get(fid)?);
            call.step(directory, |cx| entries::link(cx, directory.place, name, target.place))?;
            Reply::Link {}
        }
        Request::Unlinkat { dfid, name, .. } if txn::remove(call, fids.get(dfid)?, name)? => {
            Reply::Unlinkat {}
        }
        Request::Unlinkat { dfid, name, flags } => {
            let directory = fids.get(dfid)?;
            call.step(directory, |cx| {
                entries::remove_named(cx, directory.place, name, removal(flags))
            })?;
            Reply::Unlinkat {}
        }
        Request::Renameat { old_dfid, old_name, new_dfid, new_name } => {
            let (from, to) = (fids.get(old_dfid)?, fids.get(new_dfid)?);
            call.step(from, |cx| {
                entries::named(cx, from.place, old_name)
                    .and_then(|edge| entries::rename(cx, &edge, to.place, new_name))
            })?;
            Reply::Renameat {}
        }
        Request::Renameat2 { old_dfid, old_name, new_dfid, new_name, flags } => {
            let (from, to) = (fids.get(old_dfid)?, fids.get(new_dfid)?);
            call.step(from, |cx| {
                let edge = entries::named(cx, from.place, old_name)?;
                match flags {
                    rename_flag::NOREPLACE => entries::rename_new(cx, &edge, to.place, new_name),
                    rename_flag::EXCHANGE => entries::named(cx, to.place, new_name)
                        .and_then(|other| entries::exchange(cx, &edge, &other)),
                    _ => Err(Errno::INVAL.into()),
                }
            })?;
            Reply::Renameat2 {}
        }
        Request::Rename { fid, dfid, name } => {
            let (moved, to) = (fids.get(fid)?, fids.get(dfid)?);
            call.step(moved, |cx| {
                entries::own_edge(cx, moved.place)
                    .and_then(|edge| entries::rename(cx, &edge, to.place, name))
            })?;
            Reply::Rename {}
        }
        Request::Readdir { fid, offset, count } => {
            let (count, handle) = (session.room(count), session.fids.get(fid)?);
            return call
                .data_reply(request.kind(), |call, output| {
                    read_directory(call, handle, offset, count, output)
                })
                .map(drop);
        }
        Request::Fsync { fid, .. } => {
            writing::sync(call, fids.get(fid)?)?;
            Reply::Fsync {}
        }
        Request::Statfs { fid } => statfs(call, fids.get(fid)?)?,
        Request::Xattrwalk { fid, newfid, name } => {
            let permit = (newfid != fid).then(|| fids.reserve(newfid)).transpose()?;
            let (handle, size) = open::read_xattr(call, fids.get(fid)?, name)?;
            match permit {
                Some(permit) => fids.insert(newfid, handle, permit),
                None => fids.replace(fid, handle),
            }
            Reply::Xattrwalk { size }
        }
        Request::Xattrcreate { fid, name, size, flags } => {
            open::write_xattr(call, fids.get_mut(fid)?, name, size, condition(flags)?)?;
            Reply::Xattrcreate {}
        }
        Request::Lock { fid, kind, flags, lock } => {
            locks::set(session, call, fid, kind, flags, &lock)?
        }
        Request::Getlock { fid, kind, lock } => return locks::test(session, call, fid, kind, lock),
        _ => return Err(Errno::OPNOTSUPP.into()),
    };
    call.reply(&reply)
}

/// The file type bits (`S_IFMT`) of a mode.
fn type_bits(kind: Kind) -> u32 {
    FILE_TYPES
        .iter()
        .find(|(known, _)| *known == kind)
        .map_or(0, |(_, file_type)| file_type.as_raw_mode())
}

/// Decodes a gid, for which `NO_UID` means that none is given.
fn group(gid: u32) -> Option<Gid> {
    (gid != NO_UID).then_some(Gid(gid))
}

/// Decodes the mode and the gid of a request that creates an object.
pub(super) fn new_object(kind: Kind, mode: u32, gid: u32) -> New {
    New { kind, mode: mode as u16 & 0o7777, flags: Flags::default(), gid: group(gid), device: None }
}

/// Decodes a Tmknod. As in `mknod(2)`, a mode with no file type means a regular file.
fn new_node(mode: u32, device: Device, gid: u32) -> Result<New> {
    let file_type =
        if mode >> 12 == 0 { FileType::RegularFile } else { FileType::from_raw_mode(mode) };
    match FILE_TYPES.iter().find(|(_, known)| *known == file_type) {
        Some(&(kind @ (Kind::CharDevice | Kind::BlockDevice), _)) => {
            Ok(New { device: Some(device), ..new_object(kind, mode, gid) })
        }
        Some(&(kind @ (Kind::File | Kind::Fifo | Kind::Socket), _)) => {
            Ok(new_object(kind, mode, gid))
        }
        _ => Err(Errno::INVAL.into()),
    }
}

/// Runs `create` on a directory in one step, and returns the qid of what it has created.
fn make(
    call: &mut Call<'_>,
    directory: &Handle,
    create: impl Fn(&mut Context<'_, '_>, Place) -> Result<Place>,
) -> Result<QId> {
    call.step(directory, |cx| create(cx, directory.place)?.qid(cx))
}

/// Decodes the flags of a Tlopen or a Tlcreate.
fn open_mode(flags: u32) -> Mode {
    let permission = match flags & open_flag::ACCESS_MASK {
        open_flag::READ => Permission::READ,
        open_flag::WRITE => Permission::WRITE,
        _ => Permission::READ | Permission::WRITE,
    };
    let sync = flags & (open_flag::SYNC | open_flag::DSYNC) != 0;
    Mode { permission, truncate: flags & open_flag::TRUNC != 0, sync, remove_on_close: false }
}

/// Decodes the flags of a Tunlinkat.
pub(super) fn removal(flags: u32) -> Removal {
    if flags & REMOVE_DIRECTORY == 0 { Removal::NonDirectory } else { Removal::Directory }
}

/// Decodes the flags of a Txattrcreate.
fn condition(flags: u32) -> Result<Condition> {
    match flags {
        0 => Ok(Condition::Any),
        xattr_flag::CREATE => Ok(Condition::Absent),
        xattr_flag::REPLACE => Ok(Condition::Present),
        _ => Err(Errno::INVAL.into()),
    }
}

pub(super) fn time(time: Timestamp) -> Time {
    Time { sec: time.seconds.cast_unsigned(), nsec: time.nanos.into() }
}

/// Carries out Tgetattr. It returns every attribute, whichever were asked for.
fn getattr(call: &mut Call<'_>, handle: &Handle) -> Result<Reply<'static>> {
    let description = call.step(handle, |cx| handle.place.describe(cx))?;
    let (Description { qid, attr }, stat) = (&description, stat(&description, handle.place));
    let (btime, data_version) = (time(attr.created), attr.version.into());
    Ok(Reply::Getattr {
        valid: GetAttrMask::ALL,
        qid: *qid,
        stat,
        btime,
        generation: 0,
        data_version,
    })
}

/// Converts a description to the fields of Linux's `struct stat`.
pub(crate) fn stat(description: &Description, place: Place) -> Stat {
    let attr = &description.attr;
    let (size, blocks) = match (attr.is_index(), attr.inline) {
        (true, _) => (BLOCK_BYTES, 0),
        // A small file is stored in the catalog and has no blocks. But if it reported none, tar
        // would take it for a sparse file with no data.
        (_, true) => (attr.size, attr.size.min(granta_store::file::INLINE_BYTES_MAX).div_ceil(512)),
        _ => (attr.size, attr.pages.saturating_mul(BLOCK_BYTES / 512)),
    };
    Stat {
        mode: type_bits(attr.kind) | u32::from(attr.meta.mode),
        uid: attr.meta.uid.0,
        gid: attr.meta.gid.0,
        nlink: description.link_count(place),
        rdev: attr.device.map_or(0, |device| rustix::fs::makedev(device.major, device.minor)),
        size,
        blksize: PREFERRED_IO_BYTES,
        blocks,
        atime: time(attr.meta.atime),
        mtime: time(attr.meta.mtime),
        ctime: time(attr.ctime),
    }
}

/// Decodes a Tsetattr. `valid` says which fields of `attr` are to be set.
pub(super) fn change(valid: SetAttrMask, attr: &SetAttr) -> Result<Change> {
    let when = |asked, given, time: Time| match u32::try_from(time.nsec) {
        _ if !valid.contains(asked) => Ok(None),
        _ if !valid.contains(given) => Ok(Some(When::Now)),
        Ok(nanos @ ..1_000_000_000) => {
            Ok(Some(When::At(Timestamp { seconds: time.sec.cast_signed(), nanos })))
        }
        _ => Err(Errno::INVAL),
    };
    Ok(Change {
        mode: valid.contains(SetAttrMask::MODE).then_some(attr.mode as u16 & 0o7777),
        flags: None,
        uid: (valid.contains(SetAttrMask::UID) && attr.uid != NO_UID).then_some(Uid(attr.uid)),
        gid: group(attr.gid).filter(|_| valid.contains(SetAttrMask::GID)),
        size: valid.contains(SetAttrMask::SIZE).then_some(attr.size),
        atime: when(SetAttrMask::ATIME, SetAttrMask::ATIME_SET, attr.atime)?,
        mtime: when(SetAttrMask::MTIME, SetAttrMask::MTIME_SET, attr.mtime)?,
    })
}

/// Carries out Tstatfs. Under a quota, it reports the quota's size and what is left of that.
fn statfs(call: &mut Call<'_>, handle: &Handle) -> Result<Reply<'static>> {
    /// About what an empty file takes in the catalog.
    const OBJECT_BYTES: u64 = 1024;
    let stats = call.server.store().stats();
    let object = handle.place.anchor().ok_or(Errno::PERM)?;
    let Account { quota, usage } =
        call.step(handle, |cx| Ok(account::of(cx.step, object)?))?.unwrap_or_default();
    let left = |limit: Option<u64>, used, in_store: u64| {
        limit.map_or(in_store, |limit| in_store.min(limit.saturating_sub(used)))
    };
    let free = left(quota.bytes, usage.bytes, stats.free_bytes) / BLOCK_BYTES;
    let ffree = left(quota.objects, usage.objects, stats.free_bytes / OBJECT_BYTES);
    let statfs = StatFs {
        typ: V9FS_MAGIC,
        bsize: BLOCK_BYTES as u32,
        blocks: quota.bytes.unwrap_or(stats.capacity_bytes) / BLOCK_BYTES,
        bfree: free,
        bavail: free,
        files: quota.objects.unwrap_or(stats.objects.saturating_add(ffree)),
        ffree,
        fsid: 0,
        namelen: NAME_BYTES_MAX as u32,
    };
    Ok(Reply::Statfs { statfs })
}

/// Carries out Treaddir: appends the entries after `offset` that fit in `count` bytes.
fn read_directory(
    call: &mut Call<'_>,
    handle: &Handle,
    mut offset: u64,
    count: usize,
    output: &mut Output,
) -> Result<()> {
    require(
        handle.open.is_directory(),
        if handle.place.is_directory() { Errno::BADF } else { Errno::NOTDIR },
    )?;
    let (start, bytes) = (output.bytes.len(), &mut output.bytes);
    let mut full = false;
    // If the step is run again, the entries that it has written stay, and it resumes after them.
    let listed = call.step(handle, |cx| {
        let above = if offset < DOTS { listing::parent(cx, handle.place)? } else { handle.place };
        let from = offset;
        let mut put = |next: u64, name: &[u8], place: Place, view| {
            let before = bytes.len();
            DirEntry {
                qid: place.bare_qid(&handle.attachment, view),
                offset: next,
                kind: (type_bits(place.kind()) >> 12) as u8,
                name,
            }
            .put(bytes);
            full |= bytes.len() - start > count;
            if full {
                bytes.truncate(before);
                return ControlFlow::Break(());
            }
            offset = next;
            ControlFlow::Continue(())
        };
        for (next, name, place) in [(1, &b"."[..], handle.place), (2, b"..", above)] {
            let _ = (from < next).then(|| put(next, name, place, handle.attachment.view));
        }
        listing::list(
            cx,
            handle.place,
            Slot(from.saturating_sub(DOTS)),
            |Item { slot, name, place, view }| put(slot.0.saturating_add(DOTS), name, place, view),
        )
    });
    // Clients take an empty reply as the end of the directory. So if not even one entry fits, fail
    // with EINVAL.
    if bytes.len() > start { Ok(()) } else { listed.and(require(!full, Errno::INVAL)) }
}
