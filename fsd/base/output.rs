//! Replies on their way to the socket. File data is sent from the cache's own pages.

use super::fault::Result;
use granta_store::{BLOCK_SIZE, Page, file::Sink};
use granta_wire::{HEADER_BYTES, Tag, begin_data};
use std::{
    io::{self, IoSlice},
    ops::Range,
};
use tokio::io::{AsyncWrite, AsyncWriteExt};

/// A buffer that has grown past this is given back after use.
const KEPT_BYTES: usize = 64 << 10;

#[derive(Default)]
pub(crate) struct Output {
    pub bytes: Vec<u8>,
    /// Whole pages, each with the place in `bytes` that it goes before.
    pages: Vec<(usize, Page)>,
}

/// A place in the output to come back to.
#[derive(Clone, Copy)]
pub(crate) struct Mark {
    bytes: usize,
    pages: usize,
}

impl Output {
    pub(crate) fn len(&self) -> usize {
        self.bytes.len() + self.pages.len() * BLOCK_SIZE
    }

    pub(crate) fn mark(&self) -> Mark {
        Mark { bytes: self.bytes.len(), pages: self.pages.len() }
    }

    pub(crate) fn len_since(&self, mark: Mark) -> usize {
        self.len() - mark.bytes - mark.pages * BLOCK_SIZE
    }

    pub(crate) fn rewind(&mut self, mark: Mark) {
        self.bytes.truncate(mark.bytes);
        self.pages.truncate(mark.pages);
    }

    /// Takes back a reply that has no pages, to send it later.
    pub(crate) fn retract(&mut self, mark: Mark) -> Vec<u8> {
        self.bytes.split_off(mark.bytes)
    }

    /// Writes a reply to Tread or Treaddir, whose data `fill` appends.
    pub(crate) fn data_reply<E>(
        &mut self,
        kind: u8,
        tag: Tag,
        fill: impl FnOnce(&mut Self) -> Result<(), E>,
    ) -> Result<usize, E> {
        let head = self.bytes.len()..self.bytes.len() + HEADER_BYTES + 4;
        self.bytes.resize(head.end, 0);
        let start = self.mark();
        fill(self)?;
        let count = self.len_since(start);
        self.bytes[head].copy_from_slice(&begin_data(kind, tag, count as u32));
        Ok(count)
    }

    pub(crate) async fn send(&mut self, socket: &mut (impl AsyncWrite + Unpin)) -> io::Result<()> {
        if self.pages.is_empty() {
            socket.write_all(&self.bytes).await?;
        } else {
            let (mut slices, mut done) = (Vec::with_capacity(self.pages.len() + 2), 0);
            for (place, page) in &self.pages {
                slices.extend((*place > done).then(|| IoSlice::new(&self.bytes[done..*place])));
                slices.push(IoSlice::new(page));
                done = *place;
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
