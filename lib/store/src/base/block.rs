//! Blocks in memory, and their checksums.
//!
//! Invariants: a [`Page`] always has exactly [`BLOCK_SIZE`] bytes, and is aligned to that.

use crate::base::frames::Frame;
use borsh::{BorshDeserialize, BorshSerialize};
use std::{ops::Deref, sync::Arc};
use twox_hash::XxHash3_64;

pub use crate::base::frames::BLOCK_SIZE;

/// [`BLOCK_SIZE`] as a `u64`, for arithmetic on offsets and sizes.
pub const BLOCK_BYTES: u64 = BLOCK_SIZE as u64;

/// A block of zeros, which is what a hole in a file reads as.
pub(crate) static ZEROS: [u8; BLOCK_SIZE] = [0; BLOCK_SIZE];

/// One block's bytes. Clones share them, so a reply can go to the socket without a copy.
#[derive(Clone)]
pub struct Page(Arc<Frame>);

impl Page {
    /// A new page of zeros.
    pub fn zeroed() -> Self {
        Self::holding(&[])
    }

    /// A page with any contents, even another file's. The caller must overwrite all of it.
    pub(crate) fn recycled() -> Self {
        Self(Arc::new(Frame::recycled()))
    }

    /// A page that starts with `bytes`, and is padded with zeros.
    ///
    /// # Panics
    ///
    /// If `bytes` is longer than a block.
    pub fn holding(bytes: &[u8]) -> Self {
        let mut frame = Frame::recycled();
        let (start, rest) = frame.split_at_mut(bytes.len());
        start.copy_from_slice(bytes);
        rest.fill(0);
        Self(Arc::new(frame))
    }

    /// The bytes, for changing. If a clone shares them they are copied first, so the clone does not
    /// see the change.
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        &mut Arc::make_mut(&mut self.0)[..]
    }
}

impl Deref for Page {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

/// A page, and its checksum.
#[derive(Clone)]
pub(crate) struct SummedPage {
    pub page: Page,
    pub sum: Checksum,
}

impl From<Page> for SummedPage {
    fn from(page: Page) -> Self {
        Self { sum: Checksum::of(&page), page }
    }
}

/// A block's checksum: the low 32 bits of its XXH3. It is stored with the pointer to the block.
///
/// It is not a CRC, because all blocks that end in their own CRC, as database pages often do, have
/// the same CRC. If a write of such a block were lost, the old contents would pass the check.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct Checksum(u32);

impl Checksum {
    /// The checksum that is stored as these bytes.
    pub(crate) fn from_bytes(bytes: [u8; 4]) -> Self {
        Self(u32::from_le_bytes(bytes))
    }

    pub(crate) fn of(bytes: &[u8]) -> Self {
        Self(digest(0, bytes) as u32)
    }
}

/// A 64-bit checksum. The superblock and the log store it in themselves, because nothing points to
/// them that could hold their checksum.
pub(crate) fn digest(seed: u64, bytes: &[u8]) -> u64 {
    // A fuzzer cannot forge checksums, and would never reach the code behind them.
    if cfg!(fuzzing) { 0 } else { XxHash3_64::oneshot_with_seed(seed, bytes) }
}
