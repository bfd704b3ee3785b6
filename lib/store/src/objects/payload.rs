//! [`Payload`]: the bytes of a write, copied into pages and checksummed before its step begins, so
//! that the store is not locked meanwhile.

use crate::base::block::{BLOCK_BYTES, BLOCK_SIZE, Page, SummedPage};

/// The data for [`crate::file::write_payload`].
pub struct Payload<'a> {
    bytes: &'a [u8],
    /// How many of `bytes` come before the first of `pages`.
    skipped: usize,
    /// The whole pages within `bytes`.
    pages: Vec<SummedPage>,
}

impl<'a> Payload<'a> {
    /// Prepares `bytes` to be written at `offset`. They can be written anywhere else too, but may
    /// then be copied again.
    pub fn new(offset: u64, bytes: &'a [u8]) -> Self {
        let skipped = (offset.wrapping_neg() % BLOCK_BYTES) as usize;
        let blocks = bytes.get(skipped..).unwrap_or_default().chunks_exact(BLOCK_SIZE);
        Self { bytes, skipped, pages: blocks.map(|block| Page::holding(block).into()).collect() }
    }

    /// A payload that leaves all the work to the step.
    pub(crate) fn unprepared(bytes: &'a [u8]) -> Self {
        Self { bytes, skipped: 0, pages: Vec::new() }
    }

    /// All of the data.
    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    /// The page that begins with the byte `start`, padded with zeros if the bytes end within it.
    pub(crate) fn page_at(&self, start: usize) -> SummedPage {
        let place = start.checked_sub(self.skipped).filter(|at| at.is_multiple_of(BLOCK_SIZE));
        match place.and_then(|place| self.pages.get(place / BLOCK_SIZE)) {
            Some(prepared) => prepared.clone(),
            None => {
                Page::holding(&self.bytes[start..self.bytes.len().min(start + BLOCK_SIZE)]).into()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_gives_the_same_pages_wherever_it_was_meant_to_go() {
        let bytes = Vec::from_iter((0..3 * BLOCK_SIZE + 100).map(|at| (at % 251) as u8));
        for offset in [0, 1, 100, 4095, 8192, u64::MAX] {
            let payload = Payload::new(offset, &bytes);
            for start in [0, 1, 3996, 4095, 4096, 4097, 8191, 8292, 12288, 12387] {
                let mut expected = bytes[start..].to_vec();
                expected.resize(BLOCK_SIZE, 0);
                assert!(*payload.page_at(start).page == expected, "{offset} {start}");
            }
        }
    }
}
