//! The handlers for SETATTR and READLINK, and for extended attributes.

use crate::{
    base::{caller::Caller, error::Result, ino::Ino},
    cache::{inode::Entry, kernel::Invalidation},
    data::write,
    fuse::{
        convert::{swap_uid, wire_time},
        description,
        dispatch::Reply,
        reply,
        services::Services,
    },
    namespace::{attributes, xattrs},
};
use fuser::{FileHandle, ReplyData, ReplyXattr, TimeOrNow};
use granta_wire::{Errno, SetAttr, SetAttrMask, control};

/// The arguments of a SETATTR. An attribute that is `None` stays as it is.
pub(super) struct SetattrArgs {
    pub(super) mode: Option<u32>,
    pub(super) uid: Option<u32>,
    pub(super) gid: Option<u32>,
    pub(super) size: Option<u64>,
    pub(super) atime: Option<TimeOrNow>,
    pub(super) mtime: Option<TimeOrNow>,
    /// The open file, if the call was one like `ftruncate`.
    pub(super) handle: Option<FileHandle>,
    /// Whether the caller lacks the privilege to keep the file's setuid and setgid bits.
    pub(super) clears_setid: bool,
}

impl SetattrArgs {
    fn to_wire(&self, fs: &Services) -> (SetAttrMask, SetAttr) {
        let is_specific = |time| matches!(time, Some(TimeOrNow::SpecificTime(_)));
        let bits = [
            (self.mode.is_some(), SetAttrMask::MODE),
            (self.uid.is_some(), SetAttrMask::UID),
            (self.gid.is_some(), SetAttrMask::GID),
            (self.size.is_some(), SetAttrMask::SIZE),
            (self.atime.is_some(), SetAttrMask::ATIME),
            (self.mtime.is_some(), SetAttrMask::MTIME),
            (is_specific(self.atime), SetAttrMask::ATIME_SET),
            (is_specific(self.mtime), SetAttrMask::MTIME_SET),
        ];
        let valid = bits.into_iter().filter(|(is_set, _)| *is_set).map(|(_, bit)| bit).collect();
        let attr = SetAttr {
            mode: self.mode.unwrap_or_default(),
            uid: self.uid.map(|uid| swap_uid(&fs.inodes, uid)).unwrap_or_default(),
            gid: self.gid.unwrap_or_default(),
            size: self.size.unwrap_or_default(),
            atime: wire_time(self.atime),
            mtime: wire_time(self.mtime),
        };
        (valid, attr)
    }
}

/// Sets attributes. A truncation goes through the open file that it belongs to, if there is one.
pub(super) fn setattr(
    fs: &Services,
    caller: Caller,
    ino: Ino,
    args: &SetattrArgs,
) -> Result<Entry> {
    fs.stale_names.check_change(ino, caller.thread)?;
    let (valid, attr) = args.to_wire(fs);
    let handle = match (args.size, args.handle) {
        (Some(_), Some(handle)) => Some(handle.0),
        // This may be the second half of an open with O_TRUNC.
        (Some(0), None) => fs.open_files.take_latest_writer(ino, caller.thread),
        _ => None,
    };
    let entry = match handle {
        Some(handle) => {
            let file = fs.open_files.get(handle)?;
            if args.clears_setid {
                write::clear_setid(&fs.writes, &file)?;
            }
            write::set_attributes(&fs.writes, &file, valid, attr)?;
            drop(file);
            fs.inodes.attributes(ino)?
        }
        None => attributes::set(&fs.writes, ino, caller.user, valid, attr)?,
    };
    // Once the file has been emptied, an earlier write's failure no longer matters.
    if args.size == Some(0) {
        fs.writes.errors().take(ino);
    }
    Ok(entry)
}

/// Answers READLINK. The kernel caches the target, which never changes, except that a stub's has
/// the stub's own name in it.
pub(super) fn readlink(fs: &Services, ino: Ino, reply: ReplyData) {
    reply::with(reply, attributes::read_link(&fs.inodes, ino), |reply, target| {
        reply.data(&target);
        if target.starts_with(control::DIRECTORY) {
            fs.inodes.kernel().invalidate_now(&Invalidation::Pages(ino));
        }
    })
}

/// Sets an extended attribute, or with no `value` removes it.
pub(super) fn setxattr(
    fs: &Services,
    caller: Caller,
    ino: Ino,
    name: &[u8],
    value: Option<&[u8]>,
    flags: u32,
) -> Result<()> {
    fs.stale_names.check_change(ino, caller.thread)?;
    xattrs::set(&fs.writes, ino, caller.user, name, value, flags)
}

/// Answers GETXATTR, or LISTXATTR if `name` is empty. A `capacity` of 0 asks only for the length.
pub(super) fn getxattr(
    fs: &Services,
    caller: Caller,
    ino: Ino,
    name: &[u8],
    capacity: u32,
    reply: ReplyXattr,
) {
    let value = if name == description::ATTRIBUTE {
        Ok(fs.common.description.encode(caller.user, caller.thread))
    } else {
        xattrs::get(&fs.inodes, ino, caller.user, name)
    };
    match value {
        Ok(value) if capacity == 0 => reply.size(value.len() as u32),
        Ok(value) if value.len() > capacity as usize => reply.fail(Errno::RANGE),
        Ok(value) => reply.data(&value),
        Err(error) => reply.fail(error),
    }
}
