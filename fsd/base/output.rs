//! The buffer of replies on their way to the socket. Whole blocks of file data are copied into it
//! only when it is sent, so that the store is not locked meanwhile.
//!
//! They are not sent straight from the cache. A page is aligned, and follows a header of 11 bytes.
//! On AMD's processors, the kernel's copy is several times slower at just that offset.
//!
//! Invariants: the offsets in `pages` never decrease, and none is past the end of `bytes`.

use super::fault::Result;
use granta_store::{BLOCK_SIZE, Page, file::Sink};
use granta_wire::{HEADER_BYTES, Tag, begin_data};
use std::{io, ops::Range};
use tokio::io::{AsyncWrite, AsyncWriteExt};

/// The capacity that the buffer always keeps.
const KEPT_BYTES: usize = 64 << 10;
/// After this many sends in a row that needed no more, the rest goes back to the allocator. New
/// memory is slow to touch, so it is kept across the small replies between two large files.
const SMALL_SENDS_MAX: u32 = 1000;

/// The replies that one connection has yet to send.
#[derive(Default)]
pub(crate) struct Output {
    /// The encoded replies, except for the data in `pages`.
    pub bytes: Vec<u8>,
    /// Whole pages of file data, each with the offset in `bytes` at which it is to be inserted.
    pages: Vec<(usize, Page)>,
    /// How many sends in a row have fitted in [`KEPT_BYTES`].
    small_sends: u32,
}

/// A position in an [`Output`], taken before a reply is written so that it can be undone. It is
/// valid until the next send.
#[derive(Clone, Copy)]
pub(crate) struct Mark {
    bytes: usize,
    pages: usize,
}

impl Output {
    /// How many bytes are waiting to be sent, pages included.
    pub(crate) fn len(&self) -> usize {
        self.bytes.len() + self.pages.len() * BLOCK_SIZE
    }

    /// The current end of the output.
    pub(crate) fn mark(&self) -> Mark {
        Mark { bytes: self.bytes.len(), pages: self.pages.len() }
    }

    /// How many bytes have been added since `mark`.
    pub(crate) fn len_since(&self, mark: Mark) -> usize {
        self.len() - mark.bytes - mark.pages * BLOCK_SIZE
    }

    /// Discards everything that has been added since `mark`.
    pub(crate) fn rewind(&mut self, mark: Mark) {
        debug_assert!(mark.bytes <= self.bytes.len() && mark.pages <= self.pages.len());
        self.bytes.truncate(mark.bytes);
        self.pages.truncate(mark.pages);
    }

    /// Removes and returns the reply written since `mark`, to send it later. It must have no pages.
    pub(crate) fn retract(&mut self, mark: Mark) -> Vec<u8> {
        self.bytes.split_off(mark.bytes)
    }

    /// Writes a reply to Tread or Treaddir, whose data `fill` appends. Returns the data's length.
    pub(crate) fn data_reply<E>(
        &mut self,
        kind: u8,
        tag: Tag,
        fill: impl FnOnce(&mut Self) -> Result<(), E>,
    ) -> Result<usize, E> {
        // Leave room for the header and the 4-byte count, which is known only afterwards.
        let head = self.bytes.len()..self.bytes.len() + HEADER_BYTES + 4;
        self.bytes.resize(head.end, 0);
        let start = self.mark();
        fill(self)?;
        let count = self.len_since(start);
        self.bytes[head].copy_from_slice(&begin_data(kind, tag, count as u32));
        Ok(count)
    }

    /// Writes everything to the socket, and empties the buffer.
    pub(crate) async fn send(&mut self, socket: &mut (impl AsyncWrite + Unpin)) -> io::Result<()> {
        if let Some(&(first, _)) = self.pages.first() {
            let (rest, mut done) = (self.bytes.split_off(first), 0);
            self.bytes.reserve(rest.len() + self.pages.len() * BLOCK_SIZE);
            for (offset, page) in self.pages.drain(..) {
                self.bytes.extend_from_slice(&rest[done..offset - first]);
                // For a whole page, the C library would use the same slow instruction as the kernel.
                page.chunks(1024).for_each(|part| self.bytes.extend_from_slice(part));
                done = offset - first;
            }
            self.bytes.extend_from_slice(&rest[done..]);
        }
        socket.write_all(&self.bytes).await?;
        socket.flush().await?;
        let is_small = self.bytes.len() <= KEPT_BYTES;
        self.small_sends = if is_small { self.small_sends.saturating_add(1) } else { 0 };
        self.bytes.clear();
        if self.small_sends >= SMALL_SENDS_MAX {
            self.bytes.shrink_to(KEPT_BYTES);
        }
        Ok(())
    }
}

impl Sink for Output {
    fn copy(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    fn share(&mut self, page: &Page, range: Range<usize>) {
        if range.len() == BLOCK_SIZE {
            self.pages.push((self.bytes.len(), page.clone()));
        } else {
            self.copy(&page[range]);
        }
    }
}
