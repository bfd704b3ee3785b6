//! The memory that pages live in. A *frame* holds one block, and is aligned to one.
//!
//! Aligned memory can be written to the disk with O_DIRECT as it is. And frames are cut from large
//! regions that the host may back with huge pages, which saves most page faults and TLB misses.
//!
//! Regions are never unmapped. A frame that is dropped waits to be used again, and [`trim`] gives
//! the memory of such frames back to the host. All stores of a process share them.

use parking_lot::Mutex;
use rustix::mm::{self, Advice};
use std::ops::{Deref, DerefMut, Range};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The bytes in a block, which is the unit of allocation, caching and checksumming.
pub const BLOCK_SIZE: usize = 4096;
const HUGE_PAGE_BYTES: usize = 2 << 20;
/// A region takes no memory until its frames are used.
const REGION_BYTES: usize = 64 << 20;

type Memory = &'static mut [u8; BLOCK_SIZE];

/// The frames that are not in use.
struct Unused {
    /// Those that still take memory. The last was used most recently.
    spare: Vec<Memory>,
    /// Those whose memory has been given back.
    trimmed: Vec<Memory>,
    /// The rest of the newest region.
    fresh: &'static mut [[u8; BLOCK_SIZE]],
    /// The addresses of the regions that may have huge pages.
    huge_regions: Vec<Range<usize>>,
}

static UNUSED: Mutex<Unused> = Mutex::new(Unused {
    spare: Vec::new(),
    trimmed: Vec::new(),
    fresh: &mut [],
    huge_regions: Vec::new(),
});
/// The length of [`Unused::spare`], which can be read without the lock.
static SPARE: AtomicUsize = AtomicUsize::new(0);

/// One block of memory. It is `None` only while it is being dropped.
pub(super) struct Frame(Option<Memory>);

impl Frame {
    /// A frame that still holds whatever its last user left in it.
    pub(super) fn recycled() -> Self {
        let unused = &mut *UNUSED.lock();
        let used = unused.spare.pop().or_else(|| unused.trimmed.pop());
        SPARE.store(unused.spare.len(), Relaxed);
        if used.is_none() && unused.fresh.is_empty() {
            let region = vec![0; REGION_BYTES + HUGE_PAGE_BYTES].leak();
            let start = region.as_ptr().addr().wrapping_neg() % HUGE_PAGE_BYTES;
            let region = &mut region[start..][..REGION_BYTES];
            let addresses = region.as_ptr().addr()..region.as_ptr().addr() + REGION_BYTES;
            allow_huge_pages(&addresses, true);
            unused.huge_regions.push(addresses);
            unused.fresh = region.as_chunks_mut().0;
        }
        Self(used.or_else(|| unused.fresh.split_off_first_mut()))
    }
}

impl Drop for Frame {
    fn drop(&mut self) {
        let mut unused = UNUSED.lock();
        unused.spare.extend(self.0.take());
        SPARE.store(unused.spare.len(), Relaxed);
    }
}

impl Clone for Frame {
    fn clone(&self) -> Self {
        let mut copy = Self::recycled();
        copy.copy_from_slice(self);
        copy
    }
}

impl Deref for Frame {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.0.as_deref().map_or(&[], |memory| memory)
    }
}

impl DerefMut for Frame {
    fn deref_mut(&mut self) -> &mut [u8] {
        self.0.as_deref_mut().map_or(&mut [], |memory| memory)
    }
}

/// How many frames take memory although they are not in use.
pub(crate) fn spare() -> usize {
    SPARE.load(Relaxed)
}

/// Gives the memory of all but `keep` spare frames back to the host. This may take milliseconds.
pub(crate) fn trim(keep: usize) {
    let mut unused = UNUSED.lock();
    let surplus = unused.spare.len().saturating_sub(keep);
    if surplus == 0 {
        return;
    }
    let mut frames: Vec<_> = unused.spare.drain(..surplus).collect();
    SPARE.store(unused.spare.len(), Relaxed);
    let regions = std::mem::take(&mut unused.huge_regions);
    drop(unused);
    // Otherwise the host would fill the holes again, to make huge pages of them.
    regions.iter().for_each(|region| allow_huge_pages(region, false));
    frames.sort_unstable_by_key(|frame| frame.as_ptr().addr());
    for run in frames.chunk_by_mut(|a, b| a.as_ptr_range().end == b.as_ptr()) {
        // The host takes back only whole pages of its own, which may be larger than a frame.
        let per_page = (rustix::param::page_size() / BLOCK_SIZE).max(1);
        let skipped = (run[0].as_ptr().addr() / BLOCK_SIZE).wrapping_neg() % per_page;
        let len = run.len().saturating_sub(skipped) / per_page * per_page * BLOCK_SIZE;
        let Some(start) = run.get_mut(skipped).map(|frame| frame.as_mut_ptr().cast()) else {
            continue;
        };
        // SAFETY: these frames are adjacent, and nothing else refers to them. They are private
        // memory with no file behind it, so this is like writing zeros to them.
        #[expect(unsafe_code)]
        let _ = unsafe { mm::madvise(start, len, Advice::LinuxDontNeed) };
    }
    UNUSED.lock().trimmed.append(&mut frames);
}

fn allow_huge_pages(region: &Range<usize>, is_allowed: bool) {
    let advice = if is_allowed { Advice::LinuxHugepage } else { Advice::LinuxNoHugepage };
    let start = std::ptr::without_provenance_mut(region.start);
    // SAFETY: neither advice changes what any memory holds, or whether it may be used.
    #[expect(unsafe_code)]
    let _ = unsafe { mm::madvise(start, region.len(), advice) };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn trimming_spares_the_frames_in_use() {
        let filled = |number: usize| {
            let mut frame = Frame::recycled();
            frame.fill(number as u8 | 1);
            (number, frame)
        };
        let mut frames = Vec::from_iter((0..3000).map(filled));
        frames.retain(|(number, _)| number % 7 < 3);
        trim(0);
        frames.extend((0..3000).map(filled));
        for (number, frame) in frames {
            assert_eq!(frame.as_ptr().addr() % BLOCK_SIZE, 0);
            assert!(*frame == [number as u8 | 1; BLOCK_SIZE]);
        }
    }
}
