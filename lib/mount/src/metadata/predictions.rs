//! The changes that can be deferred, and what each does to the inode table.
//!
//! Each function returns `None`, having done nothing, unless it is sure of what the server will do.
//! Its caller then sends the change in the ordinary way. So an error never comes from here.
//!
//! Invariants: the attributes predicted here are those that the server will have.

use crate::{
    base::{caller::User, error::Result, ino::Ino},
    cache::{
        inode::{Entry, SETGID, SETID},
        written::Written,
    },
    handles::write_buffer::{PAGE_BYTES, WriteBuffer},
    metadata::{
        deferral::{Deferral, Needs, defer},
        inodes::Inodes,
    },
    session::{
        counters::{BatchSeq, Stamp},
        fid::FidSlot,
    },
};
use granta_wire::{
    Data, Lock, QId, QIdType, REMOVE_DIRECTORY, SetAttr, SetAttrMask, Stat, Time,
    delegation::Edit,
    extension::{Info, traits},
};
use rustix::fs::FileType;

/// The permission bits needed to change a directory's entries.
const WRITE_AND_SEARCH: u32 = 0o3;
/// The server keeps a file this small in its catalog, and counts its blocks differently.
const INLINE_BYTES_MAX: u64 = 1920;
const SYMLINK_BYTES_MAX: usize = 4095;

/// The blocks of 512 bytes that a file has, if it was written from start to end.
fn dense_blocks(size: u64) -> u64 {
    let unit = if size <= INLINE_BYTES_MAX { 512 } else { PAGE_BYTES };
    size.next_multiple_of(unit) / 512
}

/// Records a change of contents.
fn touch(info: &mut Info, now: Time) {
    (info.stat.mtime, info.stat.ctime) = (now, now);
    info.version = info.version.checked_add(1).unwrap_or(1);
}

/// Who is making a change, and whether it is worth asking for a delegation in order to defer it.
#[derive(Clone, Copy)]
pub(crate) struct Author {
    pub(crate) user: User,
    pub(crate) may_ask: bool,
}

impl Author {
    fn needs(self, objects: &[Ino], data_bytes: usize) -> Needs<'_> {
        let cost = Edit::Close {}.cost() + data_bytes as u64;
        Needs { objects, user: self.user, cost, may_ask: self.may_ask }
    }
}

impl Deferral<'_> {
    /// The attributes of a directory whose entries the user may change.
    fn directory(&mut self, ino: Ino) -> Option<Info> {
        self.info(ino).filter(|info| info.stat.nlink > 0 && self.may(info, WRITE_AND_SEARCH))
    }

    /// Whether two delegated inodes are in the same fork, or both in none.
    fn in_same_fork(&mut self, inos: [Ino; 2]) -> Option<()> {
        let [one, other] = inos.map(|ino| self.table.get(ino).ok().map(|inode| inode.fork));
        (one? == other?).then_some(())
    }

    /// The object that a name leads to, unless that is a stub or a special file.
    fn child(&mut self, parent: Ino, name: &[u8]) -> Option<(Ino, Info)> {
        let ino = self.table.current_child(parent, name)?;
        let info = self.info(ino)?;
        (info.qid.path < Ino::OBJECTS_END && !info.has(traits::ATOMIC)).then_some((ino, info))
    }

    /// Changes an inode's attributes if it is delegated, and otherwise marks them as out of date.
    fn update(&mut self, ino: Ino, seq: BatchSeq, change: impl FnOnce(&mut Info, Time)) {
        let (now, Ok(inode)) = (self.deferrer.now, self.table.get(ino)) else { return };
        if !inode.is_delegated(self.held.term) {
            return inode.expire_attributes(seq);
        }
        inode.predict(seq, |info| {
            change(info, now);
            true
        });
    }

    /// Records a change to a directory's entries, by which it has gained `homes` subdirectories.
    fn touch_directory(&mut self, ino: Ino, seq: BatchSeq, homes: i64) {
        self.deferrer.touch(ino, true);
        self.update(ino, seq, |info, now| {
            touch(info, now);
            info.stat.nlink = info.stat.nlink.saturating_add_signed(homes);
        });
    }

    fn add_links(&mut self, ino: Ino, seq: BatchSeq, gained: i64) {
        self.update(ino, seq, |Info { stat, .. }, now| {
            (stat.nlink, stat.ctime) = (stat.nlink.saturating_add_signed(gained), now);
        });
    }

    /// Takes a name out of the table, and remembers that it is free.
    fn vacate(&mut self, parent: Ino, name: &[u8]) {
        self.table.remove_name(parent, name);
        if !self.table.is_absent(parent, name) {
            self.table.set_absent(parent, name);
        }
    }
}

/// What is to be created. `mode` has the type of file, and only a symlink has a `target`.
#[derive(Clone, Copy)]
pub(crate) struct New<'a> {
    pub(crate) mode: u32,
    pub(crate) gid: u32,
    pub(crate) target: &'a [u8],
}

/// Creates a file, a directory or a symlink. The entry counts as one of the kernel's references.
pub(crate) fn create(
    inodes: &Inodes,
    (parent, name): (Ino, &[u8]),
    author: Author,
    New { mode, gid, target }: New<'_>,
) -> Result<Option<(Entry, Stamp)>> {
    let (typ, kind_traits) = match FileType::from_raw_mode(mode) {
        FileType::Directory => (QIdType::DIR, 0),
        FileType::Symlink if target.len() <= SYMLINK_BYTES_MAX => {
            (QIdType::SYMLINK, traits::APPENDS)
        }
        FileType::RegularFile if mode & SETID == 0 => (QIdType::FILE, traits::APPENDS),
        _ => return Ok(None),
    };
    if !inodes.table().is_absent(parent, name) {
        return Ok(None);
    }
    defer(inodes, author.needs(&[parent], 0), |it| {
        let above = it.directory(parent).filter(|_| it.table.is_absent(parent, name))?;
        let (is_directory, inherited) = (typ == QIdType::DIR, above.stat.mode & SETGID);
        let gid = match it.held.group {
            _ if inherited != 0 => above.stat.gid,
            _ if it.is_trusted() => gid,
            (asked, given) => (asked == gid).then_some(given)?,
        };
        let (path, slot, now) =
            (it.deferrer.take_number()?, inodes.session().new_fid(), it.deferrer.now);
        let (directory, newfid) = (above.qid.path, slot.fid());
        let (stamp, seq) =
            it.record(path, Edit::Create { directory, name, mode, gid, target, newfid });
        let size = target.len() as u64;
        let stat = Stat {
            mode: mode | if is_directory { inherited } else { 0 },
            uid: it.user.0,
            gid,
            nlink: 1 + u64::from(is_directory),
            size: if is_directory { PAGE_BYTES } else { size },
            blocks: dense_blocks(size),
            atime: now,
            mtime: now,
            ctime: now,
            ..above.stat
        };
        let (qid, version) = (QId { typ, version: 1, path }, 1 + u32::from(size > 0));
        let info = Info { qid, stat, version, traits: traits::EXTENDED | kind_traits };
        it.touch_directory(parent, seq, is_directory.into());
        let ino =
            it.table.insert(Some((parent, name)), slot, info, (it.deferrer.epoch(), seq)).ok()?;
        let fork = it.table.get(parent).ok()?.fork;
        let inode = it.table.get(ino).ok()?;
        inode.set_delegated(Some(it.held.term));
        inode.fork = fork;
        it.table.directory(ino).into_iter().for_each(|directory| directory.set_complete(true));
        Some((it.table.add_lookup(ino).ok()?, stamp))
    })
}

/// Gives a file another name. The entry counts as one of the kernel's references.
pub(crate) fn link(
    inodes: &Inodes,
    (parent, name): (Ino, &[u8]),
    author: Author,
    ino: Ino,
) -> Result<Option<Entry>> {
    defer(inodes, author.needs(&[parent, ino], 0), |it| {
        let directory = it.directory(parent).filter(|_| it.table.is_absent(parent, name))?.qid.path;
        let file = it.info(ino).filter(|info| (1..u32::MAX.into()).contains(&info.stat.nlink))?;
        it.in_same_fork([parent, ino])?;
        let (_, seq) = it.record(file.qid.path, Edit::Link { directory, name });
        it.touch_directory(parent, seq, 0);
        it.add_links(ino, seq, 1);
        it.table.add_name(parent, name, ino, true);
        it.table.add_lookup(ino).ok()
    })
}

/// Removes a name. `flags` are those of `unlinkat`.
pub(crate) fn remove(
    inodes: &Inodes,
    (parent, name): (Ino, &[u8]),
    author: Author,
    flags: u32,
) -> Result<Option<()>> {
    let Some(child) = inodes.table().current_child(parent, name) else { return Ok(None) };
    let is_directory = flags & REMOVE_DIRECTORY != 0;
    // Only a directory that is delegated is sure to be empty.
    let objects = [parent, child];
    defer(inodes, author.needs(&objects[..1 + usize::from(is_directory)], 0), |it| {
        let (above, (ino, info)) = (it.directory(parent)?, it.child(parent, name)?);
        let is_as_expected = ino == child && info.qid.typ.contains(QIdType::DIR) == is_directory;
        (is_as_expected && (!is_directory || it.table.is_empty(ino))).then_some(())?;
        let (_, seq) = it.record(above.qid.path, Edit::Remove { name, flags });
        it.vacate(parent, name);
        it.touch_directory(parent, seq, -i64::from(is_directory));
        if is_directory {
            // Stubs may still lead to it, so only the server can tell its count of links.
            it.table.get(ino).ok()?.expire_attributes(seq);
        } else {
            it.add_links(ino, seq, -1);
        }
        Some(())
    })
}

/// Moves an entry. A directory is moved only within its parent, and onto a free name.
pub(crate) fn rename(
    inodes: &Inodes,
    (from, name): (Ino, &[u8]),
    (to, new_name): (Ino, &[u8]),
    author: Author,
    may_replace: bool,
) -> Result<Option<()>> {
    defer(inodes, author.needs(&[from, to], 0), |it| {
        let (old, new, (moved, info)) =
            (it.directory(from)?, it.directory(to)?, it.child(from, name)?);
        it.in_same_fork([from, to])?;
        let is_directory = |info: Info| info.qid.typ.contains(QIdType::DIR);
        let replaced = if it.table.is_absent(to, new_name) {
            (from == to || !is_directory(info)).then_some(None)?
        } else {
            let (ino, other) = it.child(to, new_name).filter(|_| may_replace)?;
            (ino != moved && !is_directory(info) && !is_directory(other)).then_some(Some(ino))?
        };
        let (_, seq) =
            it.record(old.qid.path, Edit::Rename { name, directory: new.qid.path, new_name });
        it.vacate(from, name);
        it.table.add_name(to, new_name, moved, true);
        it.touch_directory(from, seq, 0);
        it.touch_directory(to, seq, 0);
        it.add_links(moved, seq, 0);
        if let Some(replaced) = replaced {
            it.touch_directory(to, seq, 0);
            it.add_links(replaced, seq, -1);
        }
        Some(())
    })
}

/// Makes the writes in a buffer.
pub(crate) fn write(
    inodes: &Inodes,
    author: Author,
    buffer: &WriteBuffer,
) -> Result<Option<Stamp>> {
    let (ino, bytes) = (buffer.file().ino(), buffer.bytes());
    defer(inodes, author.needs(&[ino], bytes.len()), |it| {
        let Info { qid, stat, .. } = it.info(ino).filter(|info| it.may(info, 0))?;
        let (offset, now) =
            (if buffer.is_append() { stat.size } else { buffer.offset() }, it.deferrer.now);
        let end =
            offset.checked_add(bytes.len() as u64).filter(|&end| i64::try_from(end).is_ok())?;
        let (stamp, seq) = it.record(qid.path, Edit::Write { offset, data: Data(bytes) });
        let inode = it.table.get(ino).ok()?;
        let old_version = inode.written_version();
        inode.predict(seq, |info| {
            touch(info, now);
            info.stat.size = stat.size.max(end);
            info.stat.blocks = dense_blocks(info.stat.size);
            offset <= stat.size && stat.blocks == dense_blocks(stat.size)
        });
        inode.set_as_written();
        let (new_version, partial_pages) = (inode.info().version, buffer.partial_pages());
        it.table
            .written
            .record(ino, Written { old_version, new_version, offset, bytes, partial_pages });
        Some(stamp)
    })
}

/// Sets the attributes that `valid` selects.
pub(crate) fn set_attributes(
    inodes: &Inodes,
    ino: Ino,
    author: Author,
    (valid, attr): (SetAttrMask, SetAttr),
) -> Result<Option<Stamp>> {
    defer(inodes, author.needs(&[ino], 0), |it| {
        let (old, now) = (it.info(ino).filter(|info| it.may(info, 0))?, it.deferrer.now);
        let pick = |bit, new, old| if valid.contains(bit) { new } else { old };
        let mut new = old;
        new.stat.mode =
            pick(SetAttrMask::MODE, old.stat.mode & !0o7777 | attr.mode & 0o7777, old.stat.mode);
        new.stat.uid = pick(SetAttrMask::UID, attr.uid, old.stat.uid);
        new.stat.gid = pick(SetAttrMask::GID, attr.gid, old.stat.gid);
        let keeps_owner = (new.stat.uid, new.stat.gid) == (old.stat.uid, old.stat.gid);
        let may_set_id = it.is_trusted() && old.qid.typ.contains(QIdType::DIR);
        let sets_id = valid.contains(SetAttrMask::MODE) && attr.mode & SETID != 0;
        ((keeps_owner || it.is_trusted()) && (may_set_id || !sets_id)).then_some(())?;
        if valid.contains(SetAttrMask::SIZE) {
            touch(&mut new, now);
            (new.stat.size, new.stat.blocks) = (attr.size, dense_blocks(attr.size));
        }
        let time = |asked, given, time, old| match valid.contains(asked) {
            true if valid.contains(given) => time,
            true => now,
            false => old,
        };
        new.stat.atime =
            time(SetAttrMask::ATIME, SetAttrMask::ATIME_SET, attr.atime, new.stat.atime);
        new.stat.mtime =
            time(SetAttrMask::MTIME, SetAttrMask::MTIME_SET, attr.mtime, new.stat.mtime);
        new.stat.ctime = now;
        let (stamp, seq) = it.record(old.qid.path, Edit::Setattr { valid, attr });
        it.table.get(ino).ok()?.predict(seq, |info| {
            *info = new;
            !valid.contains(SetAttrMask::SIZE) || attr.size == 0
        });
        Some(stamp)
    })
}

/// Whether the user's writes to a file could be deferred now.
pub(crate) fn may_write(inodes: &Inodes, ino: Ino, author: Author) -> Result<bool> {
    let owned =
        defer(inodes, author.needs(&[ino], 0), |it| it.info(ino).filter(|info| it.may(info, 0)));
    owned.map(|info| info.is_some())
}

/// Takes or releases a lock through `slot`, if `is_free` says that no lock on this mount conflicts.
/// Returns the delegation's term.
pub(crate) fn lock(
    inodes: &Inodes,
    (ino, slot): (Ino, &FidSlot),
    author: Author,
    (kind, lock): (u8, Lock<'_>),
    is_free: impl FnOnce() -> bool,
) -> Result<Option<u64>> {
    defer(inodes, author.needs(&[ino], 0), |it| {
        let file = it.info(ino).filter(|_| slot.is_bound(it.deferrer.epoch()) && is_free())?;
        it.record(file.qid.path, Edit::Lock { fid: slot.fid(), kind, lock });
        Some(it.held.term)
    })
}
