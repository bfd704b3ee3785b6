//! Bytes that a program has written, and that have not been sent to the server yet.
//!
//! Invariants:
//! - A buffer goes to the server as one Twrite. So it holds the writes of one open file, and they
//!   are either all appends, or all contiguous.
//! - Writes are merged only up to [`IO_BYTES_MAX`].
//! - Writes to control files are never buffered.

use crate::{
    base::caller,
    handles::file::{OpenFile, OpenMode},
};
use std::{
    sync::Arc,
    time::{Duration, Instant},
};

/// The most data that one read or write request carries.
pub(crate) const IO_BYTES_MAX: usize = 1 << 20;
/// The unit in which the server stores a file, and usually that in which the kernel caches it.
pub(crate) const PAGE_BYTES: u64 = 4096;
/// How long the first part of a split append waits for the second.
pub(crate) const SPLIT_WAIT_MAX: Duration = Duration::from_millis(100);

/// One WRITE request from the kernel.
#[derive(Clone, Copy)]
pub(crate) struct Write<'a> {
    pub(crate) file: &'a Arc<OpenFile>,
    /// For an append, this is only the size that the kernel has cached.
    pub(crate) offset: u64,
    pub(crate) bytes: &'a [u8],
    /// Whether the server is to put the bytes at the end of the file, wherever that is by then.
    pub(crate) is_append: bool,
}

impl Write<'_> {
    /// Whether this may be only the first part of a program's append.
    ///
    /// The kernel splits a write that starts in the middle of an uncached page, at the end of that
    /// page. For example, 200 bytes at offset 4000 arrive as 96 bytes and then 104.
    fn may_be_split(&self) -> bool {
        self.is_append && {
            let page = rustix::param::page_size();
            let within = self.offset as usize % page;
            within > 0 && within + self.bytes.len() == page
        }
    }
}

pub(crate) struct WriteBuffer {
    file: Arc<OpenFile>,
    offset: u64,
    is_append: bool,
    bytes: Vec<u8>,
    /// The numbers of the pages within which a write has ended, in order.
    partial_pages: Vec<u64>,
    created_at: Instant,
    /// Set if the last write may be only the first part of an append.
    split: Option<SplitAppend>,
}

struct SplitAppend {
    at: Instant,
    thread: Option<u32>,
}

impl WriteBuffer {
    /// An empty buffer, into which `first` can be pushed.
    pub(crate) fn starting_at(first: Write<'_>) -> Self {
        debug_assert!(first.file.mode() != OpenMode::Control);
        Self {
            file: first.file.clone(),
            offset: first.offset,
            is_append: first.is_append,
            bytes: Vec::new(),
            partial_pages: Vec::new(),
            created_at: Instant::now(),
            split: None,
        }
    }

    /// Whether a write can be merged into this buffer. If not, the buffer must be sent first.
    pub(crate) fn accepts(&self, write: Write<'_>) -> bool {
        // The first part of a split append must leave room for the second.
        let capacity = if write.may_be_split() { IO_BYTES_MAX / 2 } else { IO_BYTES_MAX };
        Arc::ptr_eq(&self.file, write.file)
            && self.is_append == write.is_append
            && (write.is_append || self.end() == write.offset)
            && self.bytes.len() + write.bytes.len() <= capacity
    }

    pub(crate) fn push(&mut self, write: Write<'_>) {
        debug_assert!(self.bytes.is_empty() || self.accepts(write));
        self.bytes.extend_from_slice(write.bytes);
        let (page, within) = (self.end() / PAGE_BYTES, self.end() % PAGE_BYTES);
        if within > 0 && self.partial_pages.last() != Some(&page) {
            self.partial_pages.push(page);
        }
        self.split = write
            .may_be_split()
            .then(|| SplitAppend { at: Instant::now(), thread: caller::current_thread() });
    }

    /// Whether the second part of a split append may be about to arrive. It is not if the current
    /// request is from the appending thread, because that thread's `write` has then returned.
    pub(crate) fn expects_rest_of_append(&self) -> bool {
        self.split.as_ref().is_some_and(|split| {
            split.at.elapsed() < SPLIT_WAIT_MAX && split.thread != caller::current_thread()
        })
    }

    pub(crate) fn file(&self) -> &OpenFile {
        &self.file
    }

    pub(crate) fn offset(&self) -> u64 {
        self.offset
    }

    /// The offset just past the last byte. For appends, this assumes that nobody else has appended.
    pub(crate) fn end(&self) -> u64 {
        self.offset + self.bytes.len() as u64
    }

    pub(crate) fn is_append(&self) -> bool {
        self.is_append
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(crate) fn partial_pages(&self) -> &[u64] {
        &self.partial_pages
    }

    /// How long the oldest byte has been waiting.
    pub(crate) fn age(&self) -> Duration {
        self.created_at.elapsed()
    }
}
