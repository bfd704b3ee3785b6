//! Copies of small files that were fetched before a program asked for them.
//!
//! A program that reads one file of a listing, as `grep -r`, `tar` and `cp -r` do, is likely to read
//! those that follow. So they are fetched in the same round trip, and kept here until the kernel has
//! had them.
//!
//! Invariants:
//! - A copy is a whole file, and is used only while the inode's attributes are current and show the
//!   same contents.
//! - Each read earns an allowance, and each copy spends it. So little is fetched in vain.

use crate::{base::ino::Ino, cache::inode::Inode, handles::write_buffer::PAGE_BYTES};
use foldhash::HashMap;
use granta_wire::{Time, extension::Info};
use std::time::{Duration, Instant};

/// A larger file is not fetched ahead. One round trip is a small part of the time to read it.
const FILE_BYTES_MAX: u64 = 256 << 10;
/// How many bytes may be fetched ahead for each byte that a program has read.
const GROWTH: u64 = 2;
/// The most that one round trip fetches ahead.
const ALLOWANCE_MAX: u64 = 1 << 20;
/// The most entries of a listing that are considered for one round trip.
const LOOKAHEAD_MAX: usize = 256;
const BYTES_MAX: u64 = 32 << 20;
/// A copy that has not been read for this long is dropped.
const AGE_MAX: Duration = Duration::from_secs(5);

/// What a file of this size counts as. Even an empty one costs a request.
fn weight(size: u64) -> u64 {
    size.saturating_add(PAGE_BYTES)
}

/// The attributes of which one changes whenever a file's contents do.
fn contents(info: &Info) -> (u32, u64, Time, Time) {
    (info.version, info.stat.size, info.stat.mtime, info.stat.ctime)
}

struct Copy {
    info: Info,
    bytes: Vec<u8>,
    fetched_at: Instant,
}

#[derive(Default)]
pub(crate) struct ScannedFiles {
    copies: HashMap<Ino, Copy>,
    /// The sum of their weights.
    bytes: u64,
    allowance: u64,
}

impl ScannedFiles {
    fn remove(&mut self, ino: Ino) {
        self.bytes -= self.copies.remove(&ino).map_or(0, |copy| weight(copy.info.stat.size));
    }

    fn earn(&mut self, size: u64) {
        let earned = GROWTH * weight(size.min(FILE_BYTES_MAX));
        self.allowance = (self.allowance + earned).min(ALLOWANCE_MAX);
    }

    /// Keeps a copy of a file, which had the attributes `info` just before it was read.
    pub(crate) fn insert(&mut self, ino: Ino, info: Info, bytes: &[u8]) {
        self.remove(ino);
        if bytes.len() as u64 == info.stat.size {
            self.bytes += weight(info.stat.size);
            self.copies.insert(ino, Copy { info, bytes: bytes.into(), fetched_at: Instant::now() });
        }
    }

    /// Drops the copies that are too old. Call it periodically.
    pub(crate) fn trim(&mut self) {
        let old = self.copies.extract_if(|_, copy| copy.fetched_at.elapsed() > AGE_MAX);
        self.bytes -= old.map(|(_, copy)| weight(copy.info.stat.size)).sum::<u64>();
    }

    /// Reads from the copy of a file, if there is a current one. The read that reaches the end of
    /// the file drops the copy. Call it only while the lease holds.
    pub(super) fn read(
        &mut self,
        (ino, inode): (Ino, &Inode),
        offset: u64,
        len: usize,
    ) -> Option<Vec<u8>> {
        let copy = self.copies.get(&ino)?;
        if !inode.is_fresh() || !inode.is_plain() || contents(inode.info()) != contents(&copy.info)
        {
            self.remove(ino);
            return None;
        }
        let rest = copy.bytes.get(usize::try_from(offset).ok()?..)?;
        let (bytes, size) = (rest[..len.min(rest.len())].to_vec(), copy.info.stat.size);
        if len >= rest.len() {
            self.remove(ino);
            self.earn(size);
        }
        Some(bytes)
    }

    /// Chooses the files to fetch along with the start of `ino`. Each comes with its size.
    pub(super) fn plan(
        &mut self,
        inodes: &mut HashMap<Ino, Box<Inode>>,
        ino: Ino,
    ) -> Vec<(Ino, u32)> {
        let Some(first) = inodes.get_mut(&ino) else { return Vec::new() };
        // If the kernel has dropped a file that it had, it has probably dropped the next ones too.
        let is_repeat = first.mark_fetched();
        let (size, mut next) = (first.info().stat.size, first.next_listed());
        let (mut chosen, mut room) = (Vec::new(), BYTES_MAX.saturating_sub(self.bytes));
        for _ in 0..LOOKAHEAD_MAX {
            // Listings from different times can form a circle.
            let Some(other) = next.filter(|&other| other != ino) else { break };
            let Some(inode) = inodes.get_mut(&other) else { break };
            let size = inode.info().stat.size;
            next = inode.next_listed();
            let is_wanted = (1..=FILE_BYTES_MAX).contains(&size)
                && inode.is_plain()
                && inode.is_fresh()
                && (is_repeat || !inode.was_fetched())
                && !self.copies.contains_key(&other);
            if is_wanted && weight(size) <= self.allowance.min(room) {
                (self.allowance, room) = (self.allowance - weight(size), room - weight(size));
                inode.mark_fetched();
                chosen.push((other, size as u32));
            }
        }
        self.earn(size);
        chosen
    }
}
