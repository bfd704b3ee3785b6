//! The buffer of replies on their way to the socket. It refers to whole pages of file data, and does
//! not copy them, so that the store is locked only briefly.
//!
//! A read that bypasses the cache has a buffer of its own, and is sent from there.
//!
//! Invariants: the offsets in `bypassed` and then `pages` never decrease, and none is past the end
//! of `bytes`.

use super::{fault::Result, limits};
use granta_store::{
    BLOCK_SIZE, Page, Store,
    file::{Bypass, BypassBuffer, Sink},
};
use granta_wire::{HEADER_BYTES, Tag, begin_data};
use std::{
    io::{self, IoSlice},
    ops::Range,
    sync::LazyLock,
};
use tokio::io::{AsyncWrite, AsyncWriteExt};

/// The capacity that the buffer always keeps.
const KEPT_BYTES: usize = 64 << 10;
/// After this many sends in a row that needed no more, the rest goes back to the allocator. New
/// memory is slow to touch, so it is kept across the small replies between two large files.
const SMALL_SENDS_MAX: u32 = 1000;
/// The most that one write sends while other connections are active. It takes about one turn.
const SHARED_WRITE_BYTES: usize = 128 << 10;

/// Whether pages are copied into the buffer before they are sent. A page is aligned, and follows a
/// header of 11 bytes. On AMD's processors, the kernel's copy is several times slower at just that
/// offset, so an extra copy is the faster way.
static COPIES_PAGES: LazyLock<bool> = LazyLock::new(|| {
    std::fs::read_to_string("/proc/cpuinfo").is_ok_and(|info| info.contains("AuthenticAMD"))
});

/// The replies that one connection has yet to send.
#[derive(Default)]
pub(crate) struct Output {
    /// The encoded replies, except for the data in `bypassed` and `pages`.
    pub bytes: Vec<u8>,
    /// The offset in `bytes` at which the data in `bypass_buffer` is to be inserted, if it is.
    bypassed: Option<usize>,
    /// It is boxed, and made only when needed, because an `Output` is moved for each read.
    bypass_buffer: Option<Box<BypassBuffer>>,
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
    len: usize,
}

impl Output {
    /// How many bytes are waiting to be sent, pages included.
    pub(crate) fn len(&self) -> usize {
        let bypassed = self.bypassed_data().map_or(0, |(_, data)| data.len());
        self.bytes.len() + bypassed + self.pages.len() * BLOCK_SIZE
    }

    /// Whether it should be sent before another request is served.
    pub(crate) fn is_full(&self) -> bool {
        self.len() >= limits::OUTPUT_BYTES || self.bypassed.is_some()
    }

    /// The current end of the output.
    pub(crate) fn mark(&self) -> Mark {
        Mark { bytes: self.bytes.len(), pages: self.pages.len(), len: self.len() }
    }

    /// How many bytes have been added since `mark`.
    pub(crate) fn len_since(&self, mark: Mark) -> usize {
        self.len() - mark.len
    }

    /// Discards everything that has been added since `mark`.
    pub(crate) fn rewind(&mut self, mark: Mark) {
        debug_assert!(mark.bytes <= self.bytes.len() && mark.pages <= self.pages.len());
        self.bytes.truncate(mark.bytes);
        self.pages.truncate(mark.pages);
        if self.len() > mark.len {
            self.bypassed = None;
        }
    }

    /// Whether [`Self::read_bypassing`] may be called.
    pub(crate) fn can_bypass(&self) -> bool {
        self.bypassed.is_none() && self.pages.is_empty()
    }

    /// Appends the data of a read that bypasses the cache. Returns false, and appends nothing, if
    /// the store could not read it so.
    pub(crate) fn read_bypassing(&mut self, store: &Store, bypass: Bypass) -> bool {
        debug_assert!(self.can_bypass(), "data would be sent out of order");
        let is_read = store.read_bypassing(bypass, self.bypass_buffer.get_or_insert_default());
        self.bypassed = is_read.then_some(self.bytes.len());
        is_read
    }

    /// Reads what the client will probably ask for next. Call it after a send, so that it overlaps
    /// with the client's receiving.
    pub(crate) fn read_ahead(&mut self, store: &Store) {
        debug_assert!(self.bypassed.is_none(), "unsent data would be overwritten");
        self.bypass_buffer.iter_mut().for_each(|buffer| store.read_ahead(buffer));
    }

    fn bypassed_data(&self) -> Option<(usize, &[u8])> {
        Some((self.bypassed?, self.bypass_buffer.as_ref()?.bytes()))
    }

    /// Removes and returns the reply written since `mark`, to send it later. It must have no file data.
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

    /// Writes everything to the socket, and empties the buffer. Unless the connection `is_alone`, it
    /// lets others run after every [`SHARED_WRITE_BYTES`].
    pub(crate) async fn send(
        &mut self,
        socket: &mut (impl AsyncWrite + Unpin),
        is_alone: bool,
    ) -> io::Result<()> {
        let is_small = self.len() <= KEPT_BYTES;
        if !self.pages.is_empty() && (*COPIES_PAGES || is_small) {
            self.copy_pages();
        }
        if is_small && self.bypassed.is_none() {
            socket.write_all(&self.bytes).await?;
        } else {
            let write_max = if is_alone { usize::MAX } else { SHARED_WRITE_BYTES };
            let mut slices = self.slices(write_max);
            let mut rest = &mut slices[..];
            while !rest.is_empty() {
                let mut total = 0;
                let fit = rest.iter().take_while(|slice| {
                    total += slice.len();
                    total <= write_max
                });
                let count = fit.count();
                match socket.write_vectored(&rest[..count]).await? {
                    0 => return Err(io::ErrorKind::WriteZero.into()),
                    sent => IoSlice::advance_slices(&mut rest, sent),
                }
                if !is_alone && !rest.is_empty() {
                    tokio::task::yield_now().await;
                }
            }
        }
        socket.flush().await?;
        self.small_sends = if is_small { self.small_sends.saturating_add(1) } else { 0 };
        self.bytes.clear();
        self.pages.clear();
        self.bypassed = None;
        if self.small_sends >= SMALL_SENDS_MAX {
            self.bytes.shrink_to(KEPT_BYTES);
            self.bypass_buffer = None;
        }
        Ok(())
    }

    /// Moves the data in `pages` into `bytes`.
    fn copy_pages(&mut self) {
        let Some(&(first, _)) = self.pages.first() else { return };
        let (rest, mut done) = (self.bytes.split_off(first), 0);
        self.bytes.reserve(rest.len() + self.pages.len() * BLOCK_SIZE);
        for (offset, page) in self.pages.drain(..) {
            self.bytes.extend_from_slice(&rest[done..offset - first]);
            // With larger parts, glibc copies backwards or with the kernel's slow instruction.
            page.chunks(256).for_each(|part| self.bytes.extend_from_slice(part));
            done = offset - first;
        }
        self.bytes.extend_from_slice(&rest[done..]);
    }

    /// All that is to be sent, in order. None of the slices is empty, or longer than `len_max`.
    fn slices(&self, len_max: usize) -> Vec<IoSlice<'_>> {
        let bypassed = self.bypassed_data();
        let pages = self.pages.iter().map(|(at, page)| (*at, &**page));
        let (mut slices, mut done) = (Vec::with_capacity(self.pages.len() + 3), 0);
        for (at, data) in bypassed.into_iter().chain(pages).chain([(self.bytes.len(), &[][..])]) {
            let parts = [&self.bytes[done..at], data].into_iter();
            slices.extend(parts.flat_map(|part| part.chunks(len_max)).map(IoSlice::new));
            done = at;
        }
        slices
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
