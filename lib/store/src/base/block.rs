//! Blocks in memory, their checksums, and the encoding of what they hold.

use borsh::{BorshDeserialize, BorshSerialize};
use std::{ops::Deref, sync::Arc};
use twox_hash::XxHash3_64;

pub const BLOCK_SIZE: usize = 4096;
pub const BLOCK_BYTES: u64 = BLOCK_SIZE as u64;

pub(crate) static ZEROS: [u8; BLOCK_SIZE] = [0; BLOCK_SIZE];

/// One block's bytes. Clones share them, so a reply can go to the socket without a copy.
#[derive(Clone)]
pub struct Page(Arc<[u8]>);

impl Page {
    pub fn zeroed() -> Self {
        Self(Arc::from(&ZEROS[..]))
    }

    /// A page that starts with `bytes`, which must fit.
    pub fn holding(bytes: &[u8]) -> Self {
        if bytes.len() == BLOCK_SIZE {
            return Self(Arc::from(bytes));
        }
        let mut page = Self::zeroed();
        page.bytes_mut()[..bytes.len()].copy_from_slice(bytes);
        page
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        Arc::make_mut(&mut self.0)
    }
}

impl Deref for Page {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

/// The low 32 bits of XXH3. Not a CRC: all blocks that end in their own CRC, as many databases'
/// pages do, have one and the same CRC, which would hide a lost write.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct Checksum(u32);

impl Checksum {
    pub(crate) fn of(bytes: &[u8]) -> Self {
        Self(digest(0, bytes) as u32)
    }
}

/// A 64-bit checksum, for the structures that must vouch for themselves.
pub(crate) fn digest(seed: u64, bytes: &[u8]) -> u64 {
    // A fuzzer cannot forge checksums, and would never reach the code behind them.
    if cfg!(fuzzing) { 0 } else { XxHash3_64::oneshot_with_seed(seed, bytes) }
}
