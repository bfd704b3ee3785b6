//! The buffer of replies on their way to the socket. Whole blocks of file data are not copied into
//! it, but are sent straight from the cache's pages.
//!
//! Invariants: the offsets in `pages` never decrease, and none is past the end of `bytes`.

use super::fault::Result;
use granta_store::{BLOCK_SIZE, Page, file::Sink};
use granta_wire::{HEADER_BYTES, Tag, begin_data};
use std::{
    io::{self, IoSlice},
    ops::Range,
};
use tokio::io::{AsyncWrite, AsyncWriteExt};

/// The capacity that the buffer keeps between sends. Any more goes back to the allocator.
const KEPT_BYTES: usize = 64 << 10;

/// The replies that one connection has yet to send.
#[derive(Default)]
pub(crate) struct Output {
    /// The encoded replies, except for the data in `pages`.
    pub bytes: Vec<u8>,
    /// Whole pages of file data, each with the offset in `bytes` at which it is to be inserted.
    pages: Vec<(usize, Page)>,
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
        if self.pages.is_empty() {
            socket.write_all(&self.bytes).await?;
        } else {
            let (mut slices, mut done) = (Vec::with_capacity(self.pages.len() + 2), 0);
            for (offset, page) in &self.pages {
                slices.extend((*offset > done).then(|| IoSlice::new(&self.bytes[done..*offset])));
                slices.push(IoSlice::new(page));
                done = *offset;
            }
            slices.push(IoSlice::new(&self.bytes[done..]));
            let mut slices = &mut slices[..];
            while !slices.is_empty() {
                match socket.write_vectored(slices).await? {
                    0 => return Err(io::ErrorKind::WriteZero.into()),
                    sent => IoSlice::advance_slices(&mut slices, sent),
                }
            }
        }
        socket.flush().await?;
        self.pages.clear();
        self.bytes.clear();
        self.bytes.shrink_to(KEPT_BYTES);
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
