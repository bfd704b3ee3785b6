//! Listing a directory, with the attributes of each entry (FUSE's READDIRPLUS).
//!
//! Names are fetched from the server in large chunks, and handed to the kernel a bufferful at a
//! time. The entries of each bufferful that the table lacks are looked up together, in one round
//! trip.
//!
//! Invariants:
//! - An empty result means the end of the directory, and nothing else.
//! - A directory is marked complete only after it was read in order from start to end, and nothing
//!   marked it incomplete meanwhile.

use crate::{
    base::{
        caller::{Caller, User},
        error::Result,
        ino::Ino,
    },
    cache::{
        inode::{Entry, is_file},
        kernel::Invalidation,
    },
    metadata::{
        inodes::Inodes,
        lookup::{cached_child, lookup_uid},
        user_fid::UserFid,
    },
    session::batch::{Batch, Retry, getattr},
};
use foldhash::HashMap;
use granta_wire::{
    DirEntry, Errno, QId, Wire,
    message::{Reply, Request},
    open_flag,
};
use parking_lot::Mutex;
use std::{collections::VecDeque, sync::Arc, time::Instant};

/// How many listings are remembered. One that is forgotten just fetches its entries again.
const CURSORS_MAX: usize = 256;
const FETCH_BYTES: u32 = 64 << 10;
/// The most that one entry takes in the kernel's buffer, besides its name.
const ENTRY_OVERHEAD_BYTES: usize = 160;

/// A directory entry, as the server lists it.
pub(crate) struct Dirent {
    pub(crate) name: Vec<u8>,
    pub(crate) qid: QId,
    /// The file type, as the `S_IFMT` bits of a mode.
    pub(crate) file_type: u32,
    /// The offset at which the listing continues after this entry.
    pub(crate) next_offset: u64,
}

/// How far one listing has got.
struct Cursor {
    /// The entries that come next, which have been fetched and not yet returned.
    fetched: VecDeque<Dirent>,
    /// The directory's `incomplete_count` when the listing began, or `None` after a seek.
    incomplete_count: Option<u64>,
    /// The last regular file that has been returned.
    last_file: Option<Ino>,
    used_at: Instant,
}

/// The listings that are in progress.
pub(crate) struct Listings {
    inodes: Arc<Inodes>,
    /// By the directory, the thread that reads it, and the offset that it will ask for next. The
    /// kernel does not tell us when a directory is opened or closed.
    cursors: Mutex<HashMap<(Ino, u32, u64), Cursor>>,
}

impl Listings {
    pub(crate) fn new(inodes: Arc<Inodes>) -> Self {
        Self { inodes, cursors: Mutex::default() }
    }

    /// Returns as many entries from `offset` on as fit in `capacity` bytes of the kernel's buffer.
    ///
    /// Each comes with its attributes, which count as one of the kernel's references. Those are
    /// `None` for `.` and `..`, and for a name whose lookup failed.
    pub(crate) fn read(
        &self,
        ino: Ino,
        caller: Caller,
        mut offset: u64,
        capacity: usize,
    ) -> Result<Vec<(Dirent, Option<Entry>)>> {
        let count = self.inodes.table().directory(ino)?.incomplete_count();
        let mut cursor =
            self.cursors.lock().remove(&(ino, caller.thread, offset)).unwrap_or(Cursor {
                fetched: VecDeque::new(),
                incomplete_count: (offset == 0).then_some(count),
                last_file: None,
                used_at: Instant::now(),
            });
        loop {
            if cursor.fetched.is_empty() {
                cursor.fetched = self.fetch(ino, caller.user, offset)?;
            }
            let mut used = 0;
            let fits = |dirent: &&Dirent| {
                used += ENTRY_OVERHEAD_BYTES + dirent.name.len();
                used <= capacity
            };
            let count = cursor.fetched.iter().take_while(fits).count();
            let dirents = Vec::from_iter(cursor.fetched.drain(..count));
            let Some(last) = dirents.last() else {
                return self.finish(ino, &cursor).map(|()| Vec::new());
            };
            offset = last.next_offset;
            let found = self.look_up_all(ino, caller.user, dirents)?;
            // If they have all been removed, go on. Returning nothing would end the listing.
            if let Some((last, _)) = found.last() {
                self.link_files(&mut cursor, &found);
                self.keep((ino, caller.thread, last.next_offset), cursor);
                return Ok(found);
            }
        }
    }

    /// Records the order of the regular files, which is the order in which a scan would read them.
    fn link_files(&self, cursor: &mut Cursor, found: &[(Dirent, Option<Entry>)]) {
        let mut table = self.inodes.table();
        for entry in found.iter().flat_map(|(_, entry)| entry).filter(|it| is_file(&it.info)) {
            if let Some(Ok(previous)) = cursor.last_file.replace(entry.ino).map(|it| table.get(it))
            {
                previous.set_next_listed(entry.ino);
            }
        }
    }

    fn keep(&self, key: (Ino, u32, u64), cursor: Cursor) {
        let mut cursors = self.cursors.lock();
        if cursors.len() >= CURSORS_MAX {
            let oldest = cursors.iter().min_by_key(|(_, cursor)| cursor.used_at);
            oldest.map(|(&key, _)| key).map(|key| cursors.remove(&key));
        }
        cursors.insert(key, Cursor { used_at: Instant::now(), ..cursor });
    }

    /// Handles the end of a listing, after which the kernel would answer the next from its cache.
    fn finish(&self, ino: Ino, cursor: &Cursor) -> Result<()> {
        let mut table = self.inodes.table();
        let (is_cached, directory) = (table.get(ino)?.is_cached(), table.directory(ino)?);
        if is_cached
            && cursor.fetched.is_empty()
            && cursor.incomplete_count == Some(directory.incomplete_count())
        {
            directory.set_complete(true);
        } else {
            drop(table);
            self.inodes.kernel().invalidate_now(&Invalidation::Pages(ino));
        }
        Ok(())
    }

    /// Fetches one chunk of entries from the server.
    fn fetch(&self, ino: Ino, user: User, offset: u64) -> Result<VecDeque<Dirent>> {
        // For a cached directory, the kernel has checked the user's permission already.
        let user = if self.inodes.is_cached(ino) { User::mount_owner() } else { user };
        let temporary = UserFid::private(&self.inodes, ino, user);
        let replies = self.inodes.session().exchange(Retry::Idempotent, |epoch| {
            let mut before = Vec::new();
            let fid = temporary.prepare(epoch, &mut before)?;
            before.push(Request::Lopen { fid, flags: open_flag::DIRECTORY });
            let main = Request::Readdir { fid, offset, count: FETCH_BYTES };
            Ok(Batch { before, main, after: Vec::new() })
        })?;
        let Reply::Readdir { data } = replies.main()? else { return Err(Errno::IO) };
        let (mut bytes, mut dirents) = (data.0, VecDeque::new());
        while !bytes.is_empty() {
            let DirEntry { qid, offset, kind, name } =
                DirEntry::take(&mut bytes).or(Err(Errno::IO))?;
            // `kind` is a `d_type`, which is the top four bits of a mode.
            let file_type = u32::from(kind) << 12;
            dirents.push_back(Dirent { name: name.into(), qid, file_type, next_offset: offset });
        }
        Ok(dirents)
    }

    /// Pairs each entry with its attributes, and leaves out those removed since they were fetched.
    fn look_up_all(
        &self,
        parent: Ino,
        user: User,
        dirents: Vec<Dirent>,
    ) -> Result<Vec<(Dirent, Option<Entry>)>> {
        let (inodes, session) = (&self.inodes, self.inodes.session());
        let (uid, mut table) = (lookup_uid(inodes, parent, user), inodes.table());
        // Each entry that the table cannot answer for gets a fid, with which to ask the server.
        let pending = Vec::from_iter(dirents.into_iter().map(|dirent| {
            let entry = cached_child(inodes, &mut table, parent, &dirent.name);
            let needs_lookup = entry.is_none() && !matches!(&dirent.name[..], b"." | b"..");
            (needs_lookup.then(|| session.new_fid()), dirent, entry)
        }));
        drop(table);
        let replies = pending.iter().any(|(slot, ..)| slot.is_some()).then(|| {
            session.exchange(Retry::Idempotent, |epoch| {
                let fid = inodes.fid(parent, epoch)?;
                // The lookups are `after` requests, so that each can fail by itself.
                let lookups = pending.iter().filter_map(|(slot, Dirent { name, .. }, _)| {
                    Some(Request::Look { fid, newfid: slot.as_ref()?.fid(), uid, name })
                });
                Ok(Batch { before: Vec::new(), main: getattr(fid), after: lookups.collect() })
            })
        });
        let (mut table, mut positions, mut found) = (inodes.table(), 0.., Vec::new());
        let replies = replies.transpose().inspect_err(|_| {
            // The kernel will not get the cached entries after all, so take back their references.
            let cached = pending.iter().flat_map(|(.., entry)| entry);
            cached.for_each(|entry| _ = table.forget(entry.ino, 1))
        })?;
        for (slot, dirent, mut entry) in pending {
            if let (Some(slot), Some(replies)) = (slot, &replies) {
                match replies.after_info(positions.next().unwrap_or_default()) {
                    Ok(info) => {
                        entry =
                            Some(table.insert_named((parent, &dirent.name), slot, info, replies)?)
                    }
                    Err(Errno::NOENT) => continue,
                    Err(_) => table.directory(parent)?.mark_incomplete(),
                }
            }
            found.push((dirent, entry));
        }
        Ok(found)
    }
}
