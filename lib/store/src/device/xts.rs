//! XTS-AES-256 (IEEE 1619), with a block of the image as the data unit and its number as the tweak.
//!
//! The cipher is the `aes` crate's. The mode is here because the `xts-mode` crate gives that cipher
//! 16 bytes at a time, which is several times slower. A test checks that the two agree.

use crate::base::block::BLOCK_SIZE;
use aes::Aes256;
use aes::cipher::{
    Array, Block, BlockCipherDecBackend, BlockCipherDecClosure, BlockCipherDecrypt,
    BlockCipherEncBackend, BlockCipherEncClosure, BlockCipherEncrypt, BlockSizeUser, KeyInit,
    ParBlocks, consts::U16,
};
use smallvec::SmallVec;

/// Two AES-256 keys.
pub(crate) const KEY_BYTES: usize = 64;
/// How many 16-byte pieces a block has. Each has a mask: the one before, times x in GF(2^128).
const PIECES: usize = BLOCK_SIZE / 16;

/// How much the cipher is given at once, which is the most that it works on side by side.
const PART_BYTES: usize = 1024;

type Bytes = [u8; BLOCK_SIZE];

pub(crate) struct Xts {
    data: Aes256,
    tweak: Aes256,
}

impl Xts {
    pub(crate) fn new(key: &[u8; KEY_BYTES]) -> Self {
        let [data, tweak] = [0, 1].map(|half| Aes256::new((&key.as_chunks().0[half]).into()));
        Self { data, tweak }
    }

    /// Encrypts consecutive blocks, of which the first has the number `first`, into `out`.
    pub(crate) fn encrypt(&self, first: u64, blocks: &[&Bytes], out: &mut [Bytes]) {
        debug_assert_eq!(blocks.len(), out.len());
        self.data.encrypt_with_backend(self.pass(first, blocks, out));
    }

    /// Decrypts consecutive blocks in place.
    pub(crate) fn decrypt(&self, first: u64, blocks: &mut [Bytes]) {
        self.data.decrypt_with_backend(self.pass(first, &[], blocks));
    }

    fn pass<'a>(&self, first: u64, sources: &'a [&'a Bytes], blocks: &'a mut [Bytes]) -> Pass<'a> {
        let numbers = (u128::from(first)..).take(blocks.len());
        let mut tweaks = SmallVec::from_iter(numbers.map(|number| number.to_le_bytes().into()));
        self.tweak.encrypt_blocks(&mut tweaks);
        Pass { tweaks, sources, blocks }
    }
}

/// The work on some blocks. The cipher calls it from a function that is compiled for the processor's
/// widest vectors, so it is all inlined there to get them too.
struct Pass<'a> {
    /// The first mask of each block.
    tweaks: SmallVec<[Array<u8, U16>; 16]>,
    /// The input, unless that is in `blocks`.
    sources: &'a [&'a Bytes],
    blocks: &'a mut [Bytes],
}

/// The low and the high halves of a block's masks. They are kept apart so that they can be worked
/// out with vector instructions.
struct Masks {
    low: [u64; PIECES],
    high: [u64; PIECES],
}

/// The carry-less product of `bits` and 0x87, as far as it fits. That reduces what a multiplication
/// has shifted out of a mask.
#[inline(always)]
fn reduced(bits: u64) -> u64 {
    bits ^ (bits << 1) ^ (bits << 2) ^ (bits << 7)
}

impl Masks {
    #[inline(always)]
    fn start_with(&mut self, first: u128) {
        const LANES: usize = 32;
        let (low, high) = (first as u64, (first >> 64) as u64);
        for at in 0..LANES {
            self.low[at] = (low << at) ^ reduced(high >> 1 >> (63 - at));
            self.high[at] = (high << at) ^ (low >> 1 >> (63 - at));
        }
        for at in LANES..PIECES {
            let (low, high) = (self.low[at - LANES], self.high[at - LANES]);
            self.low[at] = (low << LANES) ^ reduced(high >> (64 - LANES));
            self.high[at] = (high << LANES) ^ (low >> (64 - LANES));
        }
    }

    /// One piece of a block, masked.
    #[inline(always)]
    fn on(&self, at: usize, [low, high]: [[u8; 8]; 2]) -> [[u8; 8]; 2] {
        let (low, high) = (u64::from_le_bytes(low), u64::from_le_bytes(high));
        [(low ^ self.low[at]).to_le_bytes(), (high ^ self.high[at]).to_le_bytes()]
    }

    /// Masks `source`, or else `out` itself, into `out`.
    #[inline(always)]
    fn apply(&self, source: Option<&Bytes>, out: &mut Bytes) {
        let pieces = out.as_chunks_mut().0.as_chunks_mut().0.iter_mut().enumerate();
        if let Some(source) = source {
            for ((at, piece), from) in pieces.zip(source.as_chunks().0.as_chunks().0) {
                *piece = self.on(at, *from);
            }
        } else {
            for (at, piece) in pieces {
                *piece = self.on(at, *piece);
            }
        }
    }
}

/// Starts to load bytes into the processor's cache. What a commit writes has long left that, and
/// waiting for it would take as long as encrypting it.
#[inline(always)]
fn prefetch(bytes: &[u8]) {
    #[cfg(target_arch = "x86_64")]
    for line in bytes.as_chunks::<64>().0 {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        // SAFETY: every x86-64 processor has the instruction, and it has no effect on memory.
        #[expect(unsafe_code)]
        unsafe {
            _mm_prefetch::<_MM_HINT_T0>(line.as_ptr().cast());
        }
    }
    let _ = bytes;
}

impl Pass<'_> {
    /// Masks each block, has `cipher` change it, and masks it again.
    #[inline(always)]
    fn run(self, cipher: impl Fn(&mut [Array<u8, U16>])) {
        let mut masks = Masks { low: [0; _], high: [0; _] };
        for (index, (bytes, tweak)) in self.blocks.iter_mut().zip(self.tweaks).enumerate() {
            masks.start_with(u128::from_le_bytes(tweak.into()));
            masks.apply(self.sources.get(index).copied(), bytes);
            let next = self.sources.get(index + 1).map_or(&[][..], |next| &next[..]);
            for (part, start) in bytes.chunks_mut(PART_BYTES).zip((0..).step_by(PART_BYTES)) {
                prefetch(next.get(start..start + PART_BYTES).unwrap_or_default());
                cipher(Array::slice_as_chunks_mut(part).0);
            }
            masks.apply(None, bytes);
        }
    }
}

impl BlockSizeUser for Pass<'_> {
    type BlockSize = U16;
}

impl BlockCipherEncClosure for Pass<'_> {
    #[inline(always)]
    fn call<B: BlockCipherEncBackend<BlockSize = U16>>(self, backend: &B) {
        self.run(
            #[inline(always)]
            |all: &mut [Block<B>]| {
                let (batches, rest) = ParBlocks::<B>::slice_as_chunks_mut(all);
                for batch in batches {
                    backend.encrypt_par_blocks_inplace(batch);
                }
                backend.encrypt_tail_blocks_inplace(rest);
            },
        );
    }
}

impl BlockCipherDecClosure for Pass<'_> {
    #[inline(always)]
    fn call<B: BlockCipherDecBackend<BlockSize = U16>>(self, backend: &B) {
        self.run(
            #[inline(always)]
            |all: &mut [Block<B>]| {
                let (batches, rest) = ParBlocks::<B>::slice_as_chunks_mut(all);
                for batch in batches {
                    backend.decrypt_par_blocks_inplace(batch);
                }
                backend.decrypt_tail_blocks_inplace(rest);
            },
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_another_implementation() {
        let mut rng = fastrand::Rng::with_seed(0);
        for number in [0, 1, 255, 1 << 32, 1 << 52].into_iter().cycle().take(200) {
            let (mut key, mut plain) = ([0; KEY_BYTES], [[0; BLOCK_SIZE]; 3]);
            rng.fill(&mut key);
            rng.fill(plain.as_flattened_mut());
            let half = |bytes| Aes256::new_from_slice(bytes).unwrap();
            let (mut ours, mut theirs) = ([[0; BLOCK_SIZE]; 3], plain);
            xts_mode::Xts128::new(half(&key[..32]), half(&key[32..])).encrypt_area(
                theirs.as_flattened_mut(),
                BLOCK_SIZE,
                number.into(),
                xts_mode::get_tweak_default,
            );
            Xts::new(&key).encrypt(number, &plain.each_ref(), &mut ours);
            assert_eq!(ours, theirs);
            Xts::new(&key).decrypt(number, &mut ours);
            assert_eq!(ours, plain);
        }
    }
}
