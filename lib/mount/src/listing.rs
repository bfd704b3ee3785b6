//! Listing a directory, with the attributes of each entry.

use crate::{
    Mount, Result,
    callers::User,
    link::{Kind, Plan, describe},
    table::{Entry, Ino},
};
use foldhash::HashMap;
use granta_wire::{DirEntry, Errno, QId, Reply, Request, Wire, open_flag};
use parking_lot::Mutex;
use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

const FETCH_BYTES: u32 = 64 << 10;
/// What the kernel's record of an entry takes, besides its name.
const RECORD_BYTES: usize = 160;

pub struct Item {
    pub name: Vec<u8>,
    pub qid: QId,
    /// The file type bits of its mode.
    pub kind: u32,
    /// Where the listing goes on after it.
    pub offset: u64,
}

#[derive(Default)]
struct Listing {
    /// What follows `offset`.
    fetched: VecDeque<Item>,
    offset: u64,
    /// The directory's omissions when the listing began, if it has been read in order from the start.
    omissions: Option<u64>,
}

#[derive(Default)]
pub struct Listings {
    last: AtomicU64,
    open: Mutex<HashMap<u64, Arc<Mutex<Listing>>>>,
}

impl Listings {
    pub fn open(&self) -> u64 {
        self.last.fetch_add(1, Ordering::Relaxed)
    }

    pub fn close(&self, number: u64) {
        self.open.lock().remove(&number);
    }
}

impl Mount {
    fn fetch(&self, ino: Ino, user: User, offset: u64) -> Result<VecDeque<Item>> {
        let own = self.duplicate(ino, if self.is_cached(ino) { User::own() } else { user });
        let answer = self.link.exchange(Kind::Question, |generation| {
            let mut before = Vec::new();
            let fid = self.lend(&own, generation, &mut before)?;
            before.push(Request::Lopen { fid, flags: open_flag::DIRECTORY });
            Ok(Plan {
                before,
                main: Request::Readdir { fid, offset, count: FETCH_BYTES },
                after: Vec::new(),
            })
        })?;
        let Reply::Readdir { data } = answer.reply()? else { return Err(Errno::IO) };
        let (mut bytes, mut items) = (data.0, VecDeque::new());
        while !bytes.is_empty() {
            let DirEntry { qid, offset, kind, name } =
                DirEntry::take(&mut bytes).or(Err(Errno::IO))?;
            items.push_back(Item { name: name.into(), qid, kind: u32::from(kind) << 12, offset });
        }
        Ok(items)
    }

    /// The items after `offset` that fit in `room`. One has no entry if it is a dot, or cannot be looked up.
    pub fn list(
        &self,
        ino: Ino,
        number: u64,
        user: User,
        offset: u64,
        room: usize,
    ) -> Result<Vec<(Item, Option<Entry>)>> {
        let listing = self.listings.open.lock().entry(number).or_default().clone();
        let mut listing = listing.lock();
        if offset == 0 || offset != listing.offset {
            let omissions = self.table.lock().get(ino)?.omissions;
            *listing = Listing {
                offset,
                omissions: (offset == 0).then_some(omissions),
                ..Listing::default()
            };
        }
        loop {
            if listing.fetched.is_empty() {
                listing.fetched = self.fetch(ino, user, listing.offset)?;
            }
            let mut used = 0;
            let fits = |item: &&Item| {
                used += RECORD_BYTES + item.name.len();
                used <= room
            };
            let count = listing.fetched.iter().take_while(fits).count();
            let items = Vec::from_iter(listing.fetched.drain(..count));
            let Some(last) = items.last() else {
                let mut table = self.table.lock();
                let directory = table.get(ino)?;
                directory.is_complete |= directory.is_cached()
                    && listing.fetched.is_empty()
                    && listing.omissions == Some(directory.omissions);
                return Ok(Vec::new());
            };
            listing.offset = last.offset;
            // None at all would mean the end.
            match self.describe_all(ino, user, items) {
                Ok(found) if found.is_empty() => {}
                found => return found,
            }
        }
    }

    /// Leaves out those that have gone since they were fetched.
    fn describe_all(
        &self,
        parent: Ino,
        user: User,
        items: Vec<Item>,
    ) -> Result<Vec<(Item, Option<Entry>)>> {
        let (uid, mut table) = (self.seeker(parent, user), self.table.lock());
        let is_dot = |item: &Item| matches!(&item.name[..], b"." | b"..");
        let known =
            items.into_iter().map(|item| (self.known_child(&mut table, parent, &item.name), item));
        let items = Vec::from_iter(known.map(|(entry, item)| {
            ((entry.is_none() && !is_dot(&item)).then(|| self.link.slot()), item, entry)
        }));
        drop(table);
        let answer = items.iter().any(|(slot, ..)| slot.is_some()).then(|| {
            self.link.exchange(Kind::Question, |generation| {
                let fid = self.fid(parent, generation)?;
                let looks = items.iter().filter_map(|(slot, item, _)| {
                    Some(Request::Look { fid, newfid: slot.as_ref()?.fid, uid, name: &item.name })
                });
                Ok(Plan { before: Vec::new(), main: describe(fid), after: looks.collect() })
            })
        });
        let (mut table, mut places, mut found) = (self.table.lock(), 0.., Vec::new());
        let answer = answer.transpose().inspect_err(|_| {
            items.iter().flat_map(|(.., entry)| entry).for_each(|entry| table.forget(entry.ino, 1))
        })?;
        for (slot, item, mut entry) in items {
            if let (Some(slot), Some(answer)) = (slot, &answer) {
                match answer.later_info(places.next().unwrap_or_default()) {
                    Ok(info) => {
                        entry = Some(table.enter(
                            parent,
                            &item.name,
                            (slot, answer.generation),
                            info,
                            answer.round,
                        )?)
                    }
                    Err(Errno::NOENT) => continue,
                    Err(_) => table.get(parent)?.omit(),
                }
            }
            found.push((item, entry));
        }
        Ok(found)
    }
}
