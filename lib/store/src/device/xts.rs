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

/// Two AES-256 keys.
pub(crate) const KEY_BYTES: usize = 64;
/// How many 16-byte pieces a block has. Each has a mask: the one before, times x in GF(2^128).
const PIECES: usize = BLOCK_SIZE / 16;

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

    /// Encrypts consecutive blocks, of which the first has the number `first`.
    pub(crate) fn encrypt(&self, first: u64, blocks: &mut [Bytes]) {
        self.data.encrypt_with_backend(Pass { xts: self, first, blocks });
    }

    pub(crate) fn decrypt(&self, first: u64, blocks: &mut [Bytes]) {
        self.data.decrypt_with_backend(Pass { xts: self, first, blocks });
    }

    fn first_mask(&self, number: u64) -> u128 {
        let mut tweak = u128::from(number).to_le_bytes().into();
        self.tweak.encrypt_block(&mut tweak);
        u128::from_le_bytes(tweak.into())
    }
}

/// The work on some blocks. The cipher calls it from a function that is compiled for the processor's
/// widest vectors, so it is all inlined there to get them too.
struct Pass<'a> {
    xts: &'a Xts,
    first: u64,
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
    fn starting_with(first: u128) -> Self {
        const LANES: usize = 32;
        let (mut masks, low, high) =
            (Self { low: [0; _], high: [0; _] }, first as u64, (first >> 64) as u64);
        for at in 0..LANES {
            masks.low[at] = (low << at) ^ reduced(high >> 1 >> (63 - at));
            masks.high[at] = (high << at) ^ (low >> 1 >> (63 - at));
        }
        for at in LANES..PIECES {
            let (low, high) = (masks.low[at - LANES], masks.high[at - LANES]);
            masks.low[at] = (low << LANES) ^ reduced(high >> (64 - LANES));
            masks.high[at] = (high << LANES) ^ (low >> (64 - LANES));
        }
        masks
    }

    #[inline(always)]
    fn apply(&self, bytes: &mut Bytes) {
        let pieces = bytes.as_chunks_mut::<8>().0.as_chunks_mut().0;
        for (at, [low, high]) in pieces.iter_mut().enumerate() {
            *low = (u64::from_le_bytes(*low) ^ self.low[at]).to_le_bytes();
            *high = (u64::from_le_bytes(*high) ^ self.high[at]).to_le_bytes();
        }
    }
}

impl Pass<'_> {
    /// Masks each block, has `cipher` change it, and masks it again.
    #[inline(always)]
    fn run(self, cipher: impl Fn(&mut [Array<u8, U16>])) {
        for (index, bytes) in self.blocks.iter_mut().enumerate() {
            let masks = Masks::starting_with(self.xts.first_mask(self.first + index as u64));
            masks.apply(bytes);
            cipher(Array::slice_as_chunks_mut(bytes).0);
            masks.apply(bytes);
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
            let (mut ours, mut theirs) = (plain, plain);
            xts_mode::Xts128::new(half(&key[..32]), half(&key[32..])).encrypt_area(
                theirs.as_flattened_mut(),
                BLOCK_SIZE,
                number.into(),
                xts_mode::get_tweak_default,
            );
            Xts::new(&key).encrypt(number, &mut ours);
            assert_eq!(ours, theirs);
            Xts::new(&key).decrypt(number, &mut ours);
            assert_eq!(ours, plain);
        }
    }
}
