//! The memory that the cache lives in. A *frame* holds one block, and is aligned to one.
//!
//! Aligned memory can be written to the disk with O_DIRECT as it is. And frames are cut from large
//! regions that the host may back with huge pages, which saves most page faults and TLB misses.
//!
//! Regions are never unmapped, and a frame that is dropped waits to be used again. File data and
//! catalog nodes both live in frames, so memory that one gives up serves the other. All stores of a
//! process share them.

use parking_lot::Mutex;
use rustix::mm::{self, Advice};
use std::ops::{Deref, DerefMut};

/// The bytes in a block, which is the unit of allocation, caching and checksumming.
pub const BLOCK_SIZE: usize = 4096;
const HUGE_PAGE_BYTES: usize = 2 << 20;
/// A region takes no memory until its frames are used.
const REGION_BYTES: usize = 64 << 20;

type Memory = &'static mut [u8; BLOCK_SIZE];

/// The frames that are not in use.
struct Unused {
    /// Those that have been used. The last was used most recently.
    spare: Vec<Memory>,
    /// The rest of the newest region.
    fresh: &'static mut [[u8; BLOCK_SIZE]],
}

static UNUSED: Mutex<Unused> = Mutex::new(Unused { spare: Vec::new(), fresh: &mut [] });

/// One block of memory. It is `None` only while it is being dropped.
pub(super) struct Frame(Option<Memory>);

impl Frame {
    /// A frame that still holds whatever its last user left in it.
    pub(super) fn recycled() -> Self {
        let unused = &mut *UNUSED.lock();
        let used = unused.spare.pop();
        if used.is_none() && unused.fresh.is_empty() {
            let region = vec![0; REGION_BYTES + HUGE_PAGE_BYTES].leak();
            let start = region.as_ptr().addr().wrapping_neg() % HUGE_PAGE_BYTES;
            let region = &mut region[start..][..REGION_BYTES];
            let address = region.as_mut_ptr().cast();
            // SAFETY: this advice changes neither what any memory holds, nor whether it may be used.
            #[expect(unsafe_code)]
            let _ = unsafe { mm::madvise(address, REGION_BYTES, Advice::LinuxHugepage) };
            unused.fresh = region.as_chunks_mut().0;
        }
        Self(used.or_else(|| unused.fresh.split_off_first_mut()))
    }
}

impl Drop for Frame {
    fn drop(&mut self) {
        UNUSED.lock().spare.extend(self.0.take());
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
