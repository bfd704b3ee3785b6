//! Hashes block numbers so that neighbouring blocks fall in neighbouring buckets. Going through an
//! extent's blocks then misses the processor's cache once for each few blocks, and not for each.

use foldhash::fast::RandomState;
use std::hash::{BuildHasher, Hasher};

/// How many consecutive blocks stay together.
const NEIGHBOURS: u64 = 8;
/// The standard hash table tells the entries of nearby buckets apart by the hash's bits from here up.
const TAG_SHIFT: u32 = 57;

#[derive(Clone, Default)]
pub(super) struct BlockHash {
    seed: RandomState,
    block: u64,
}

impl BuildHasher for BlockHash {
    type Hasher = Self;

    fn build_hasher(&self) -> Self {
        self.clone()
    }
}

impl Hasher for BlockHash {
    fn write(&mut self, bytes: &[u8]) {
        self.block = bytes.iter().fold(self.block, |all, &byte| all << 8 | u64::from(byte));
    }

    fn write_u64(&mut self, block: u64) {
        self.block = block;
    }

    fn finish(&self) -> u64 {
        let place = self.block % NEIGHBOURS;
        self.seed.hash_one(self.block / NEIGHBOURS) ^ place ^ place << TAG_SHIFT
    }
}
