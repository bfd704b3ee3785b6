//! Copies of the pages that programs have just written in parts.
//!
//! The kernel caches a written page only if one write has filled it. So it asks us for any other,
//! such as the last page of almost every file, when a program reads what it has just written. These
//! copies save that read its trip to the server. Each is dropped once the kernel has had it.
//!
//! Invariants:
//! - A copy is the start of its page, in the version of the file that is recorded with it.
//! - Only a deferred write adds one, since only then is it sure which version the write makes.

use crate::{base::ino::Ino, handles::write_buffer::PAGE_BYTES};
use foldhash::HashMap;
use std::{
    collections::VecDeque,
    sync::LazyLock,
    time::{Duration, Instant},
};

/// A file's copies are dropped this long after the first was made.
const AGE_MAX: Duration = Duration::from_secs(30);
/// What each file and each copy counts besides its bytes.
const OVERHEAD_BYTES: usize = 128;
/// The most memory that the copies take: a 64th of the machine's, up to 128 MiB.
static BYTES_MAX: LazyLock<usize> = LazyLock::new(|| {
    let system = rustix::system::sysinfo();
    (system.totalram as usize / 64).saturating_mul(system.mem_unit as usize).min(128 << 20)
});

/// A write that has been deferred.
pub(crate) struct Written<'a> {
    /// The file's version before it, or `None` if earlier copies may be out of date anyway.
    pub(crate) old_version: Option<u32>,
    pub(crate) new_version: u32,
    pub(crate) offset: u64,
    pub(crate) bytes: &'a [u8],
    /// The numbers of the pages that the kernel has been given in parts, in order.
    pub(crate) partial_pages: &'a [u64],
}

#[derive(Default)]
struct File {
    version: u32,
    /// By page number.
    copies: HashMap<u64, Vec<u8>>,
}

#[derive(Default)]
pub(crate) struct WrittenPages {
    files: HashMap<Ino, File>,
    /// Each of those files once, the oldest first.
    order: VecDeque<(Ino, Instant)>,
    bytes: usize,
}

fn weight(copy: &Vec<u8>) -> usize {
    copy.capacity() + OVERHEAD_BYTES
}

impl WrittenPages {
    pub(crate) fn record(&mut self, ino: Ino, write: Written<'_>) {
        let Written { old_version, new_version, offset, bytes, partial_pages } = write;
        if partial_pages.is_empty() && !self.files.contains_key(&ino) {
            return;
        }
        let file = self.files.entry(ino).or_insert_with(|| {
            self.order.push_back((ino, Instant::now()));
            self.bytes += OVERHEAD_BYTES;
            File::default()
        });
        if Some(std::mem::replace(&mut file.version, new_version)) != old_version {
            self.bytes -= file.copies.drain().map(|(_, copy)| weight(&copy)).sum::<usize>();
        }
        let end = offset + bytes.len() as u64;
        for page in offset / PAGE_BYTES..end.div_ceil(PAGE_BYTES) {
            let old = file.copies.remove(&page).inspect(|copy| self.bytes -= weight(copy));
            let (from, to) = (offset.max(page * PAGE_BYTES), end.min((page + 1) * PAGE_BYTES));
            let (within, part) = (
                (from % PAGE_BYTES) as usize,
                &bytes[(from - offset) as usize..(to - offset) as usize],
            );
            let wanted =
                old.or_else(|| partial_pages.binary_search(&page).ok().map(|_| Vec::new()));
            let Some(mut copy) = wanted.filter(|copy| within <= copy.len()) else { continue };
            copy.resize(copy.len().max(within + part.len()), 0);
            copy[within..][..part.len()].copy_from_slice(part);
            self.bytes += weight(&copy);
            file.copies.insert(page, copy);
        }
        self.trim();
    }

    /// Takes up to `len` bytes at `offset`, if there are copies of them all. The file must have
    /// this `version` and `size` now.
    pub(crate) fn take(
        &mut self,
        ino: Ino,
        (version, size): (u32, u64),
        offset: u64,
        len: usize,
    ) -> Option<Vec<u8>> {
        let file = self.files.get_mut(&ino).filter(|file| file.version == version)?;
        let end = size.min(offset.saturating_add(len as u64));
        let pages = offset / PAGE_BYTES..end.div_ceil(PAGE_BYTES);
        let is_whole = |page: u64| {
            let wanted = PAGE_BYTES.min(size - page * PAGE_BYTES);
            file.copies.get(&page).is_some_and(|copy| copy.len() as u64 == wanted)
        };
        if !offset.is_multiple_of(PAGE_BYTES) || offset >= end || !pages.clone().all(is_whole) {
            return None;
        }
        let copies = Vec::from_iter(pages.filter_map(|page| file.copies.remove(&page)));
        self.bytes -= copies.iter().map(weight).sum::<usize>();
        let mut bytes = copies.concat();
        bytes.truncate(len);
        Some(bytes)
    }

    /// Drops the copies that are too old or too many. Call it periodically.
    pub(crate) fn trim(&mut self) {
        while let Some(&(ino, since)) = self.order.front()
            && (self.bytes > *BYTES_MAX || since.elapsed() > AGE_MAX)
        {
            let file = self.files.remove(&ino).unwrap_or_default();
            self.bytes -= OVERHEAD_BYTES + file.copies.values().map(weight).sum::<usize>();
            self.order.pop_front();
        }
    }
}
