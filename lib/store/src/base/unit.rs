//! The unit of compression: a few consecutive pages of a file, stored in fewer consecutive blocks.
//!
//! ```text
//! method[1] first page within its window[1] pages[1] length[2] compressed bytes, padded with zeros
//! ```
//!
//! A file's pages fall into *windows* of [`UNIT_PAGES`], and a unit lies within one. So all that
//! can refer to a unit is found by looking through one window.
//!
//! Invariants: decoding takes the same small amount of memory, whatever the bytes are.

use crate::base::block::{BLOCK_SIZE, Page, SummedPage};
use crate::base::encoding::{encode, take};
use borsh::{BorshDeserialize, BorshSerialize};
use std::{cell::RefCell, fmt, ops::Range, str::FromStr};

/// The most pages in a unit, which makes 64 KiB.
pub(crate) const UNIT_PAGES: u64 = 16;

/// How file data is compressed. The order of the variants is part of the format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub enum Compression {
    /// Not at all.
    #[default]
    Off,
    /// With LZ4, which is faster.
    Lz4,
    /// With Zstandard, which saves more.
    Zstd,
}

/// The text is not the name of a [`Compression`].
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("give zstd, lz4 or off")]
#[non_exhaustive]
pub struct BadCompression;

impl fmt::Display for Compression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Off => "off",
            Self::Lz4 => "lz4",
            Self::Zstd => "zstd",
        })
    }
}

impl FromStr for Compression {
    type Err = BadCompression;

    fn from_str(text: &str) -> Result<Self, BadCompression> {
        let mut all = [Self::Off, Self::Lz4, Self::Zstd].into_iter();
        all.find(|method| method.to_string() == text).ok_or(BadCompression)
    }
}

#[derive(BorshSerialize, BorshDeserialize)]
struct Header {
    method: Compression,
    first: u8,
    pages: u8,
    len: u16,
}

thread_local! {
    // Making a context costs as much as using it on a small unit.
    static COMPRESSOR: RefCell<zstd::bulk::Compressor<'static>> = RefCell::default();
    static DECOMPRESSOR: RefCell<zstd::bulk::Decompressor<'static>> = RefCell::default();
}

/// The pages of the window that `page` is in.
pub(crate) fn window(page: u64) -> Range<u64> {
    let start = page - page % UNIT_PAGES;
    start..start.saturating_add(UNIT_PAGES)
}

impl Compression {
    /// `None` if it is off, or the library fails. Only Zstandard has a `level`.
    fn compress(self, bytes: &[u8], level: i32) -> Option<Vec<u8>> {
        match self {
            Self::Off => None,
            Self::Lz4 => Some(lz4_flex::block::compress(bytes)),
            Self::Zstd => COMPRESSOR.with_borrow_mut(|zstd| {
                zstd.set_compression_level(level).and_then(|()| zstd.compress(bytes)).ok()
            }),
        }
    }

    /// Whether a quick try makes a page at least a sixteenth smaller.
    pub(crate) fn shrinks(self, page: &Page) -> bool {
        self.compress(page, 1).is_some_and(|bytes| bytes.len() <= BLOCK_SIZE - BLOCK_SIZE / 16)
    }
}

/// The blocks of a unit that holds `pages`, from the page `first` on. `None` unless that saves an
/// eighth of them.
pub(crate) fn compress(method: Compression, first: u64, pages: &[Page]) -> Option<Vec<SummedPage>> {
    debug_assert!(first + pages.len() as u64 <= window(first).end, "a unit leaves its window");
    let most_blocks = Some(pages.len() - pages.len().div_ceil(8)).filter(|&most| most > 0)?;
    // In a short unit, a few more bytes saved often make one block of two.
    let level = if pages.len() < UNIT_PAGES as usize { 7 } else { 3 };
    let bytes = Vec::from_iter(pages.iter().map(|page| &**page)).concat();
    let compressed = method.compress(&bytes, level)?;
    let (first, len) = ((first % UNIT_PAGES) as u8, compressed.len().try_into().ok()?);
    let mut stored = Vec::new();
    encode(&Header { method, first, pages: pages.len() as u8, len }, &mut stored);
    stored.extend(compressed);
    (stored.len() <= most_blocks * BLOCK_SIZE)
        .then(|| stored.chunks(BLOCK_SIZE).map(|block| Page::holding(block).into()).collect())
}

/// The pages of a unit.
pub(crate) struct Decompressed {
    /// The place of the first in its window.
    first: usize,
    bytes: Vec<u8>,
}

impl Decompressed {
    /// `None` if the blocks are not a unit.
    pub(crate) fn of(blocks: &[Page]) -> Option<Self> {
        let stored = Vec::from_iter(blocks.iter().map(|block| &**block)).concat();
        let mut rest = &stored[..];
        let Header { method, first, pages, len } = take(&mut rest).ok()?;
        let fits = u64::from(first) + u64::from(pages) <= UNIT_PAGES;
        let compressed = rest.get(..len.into()).filter(|_| fits)?;
        let expected = usize::from(pages) * BLOCK_SIZE;
        let bytes = match method {
            Compression::Off => None,
            Compression::Lz4 => {
                let mut bytes = vec![0; expected];
                let len = lz4_flex::block::decompress_into(compressed, &mut bytes).ok()?;
                (len == expected).then_some(bytes)
            }
            Compression::Zstd => {
                DECOMPRESSOR.with_borrow_mut(|zstd| zstd.decompress(compressed, expected).ok())
            }
        };
        Some(Self { first: first.into(), bytes: bytes.filter(|bytes| bytes.len() == expected)? })
    }

    pub(crate) fn pages(&self) -> u8 {
        (self.bytes.len() / BLOCK_SIZE) as u8
    }

    /// The page that has this number in the file, if the unit holds it.
    pub(crate) fn page(&self, number: u64) -> Option<SummedPage> {
        let index = ((number % UNIT_PAGES) as usize).checked_sub(self.first)?;
        Some(Page::holding(self.bytes.chunks(BLOCK_SIZE).nth(index)?).into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(pages: usize) -> Vec<Page> {
        let page = |at: usize| Page::holding(format!("line {at}\n").repeat(400).as_bytes());
        (0..pages).map(page).collect()
    }

    fn blocks(stored: Vec<SummedPage>) -> Vec<Page> {
        stored.into_iter().map(|block| block.page).collect()
    }

    #[test]
    fn a_unit_gives_back_its_own_pages_and_no_others() {
        for method in [Compression::Lz4, Compression::Zstd] {
            let pages = text(5);
            let unit = Decompressed::of(&blocks(compress(method, 35, &pages).unwrap())).unwrap();
            assert!((35..40).all(|at| *unit.page(at).unwrap().page == *pages[at as usize - 35]));
            assert!(unit.page(34).is_none() && unit.page(40).is_none());
        }
    }

    #[test]
    fn noise_and_single_pages_are_not_compressed() {
        let mut noise = text(16);
        noise.iter_mut().for_each(|page| fastrand::fill(page.bytes_mut()));
        for method in [Compression::Lz4, Compression::Zstd] {
            assert!(compress(method, 0, &noise).is_none() && !method.shrinks(&noise[0]));
            assert!(compress(method, 0, &text(1)).is_none() && method.shrinks(&text(1)[0]));
        }
    }

    #[test]
    fn a_unit_that_expands_beyond_its_pages_is_refused() {
        for (method, bytes) in [(Compression::Lz4, 900_000), (Compression::Zstd, 100 << 20)] {
            let bomb = method.compress(&vec![0; bytes], 1).unwrap();
            for pages in [16, 255] {
                let mut stored = Vec::new();
                encode(&Header { method, first: 0, pages, len: bomb.len() as u16 }, &mut stored);
                stored.extend(&bomb);
                assert!(Decompressed::of(&[Page::holding(&stored)]).is_none());
            }
        }
    }

    #[test]
    fn no_change_to_a_unit_causes_a_panic_or_more_pages() {
        let mut rng = fastrand::Rng::with_seed(1);
        for method in [Compression::Lz4, Compression::Zstd] {
            let sound = blocks(compress(method, 0, &text(16)).unwrap());
            for _ in 0..5000 {
                let mut unit = sound.clone();
                (0..rng.u8(1..4)).for_each(|_| unit[0].bytes_mut()[rng.usize(..200)] = rng.u8(..));
                assert!(Decompressed::of(&unit).is_none_or(|unit| unit.pages() <= 16));
            }
        }
    }
}
