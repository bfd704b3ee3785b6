//! [`Sink`]: where the bytes of a read go. It lets a server send cached pages without copying them.

use crate::base::block::Page;
use std::ops::Range;

/// Receives what is read, in order. After an error, what it has received is to be discarded.
pub trait Sink {
    /// Receives bytes that it must copy if it wants to keep them.
    fn copy(&mut self, bytes: &[u8]);

    /// Receives part of a cached page, which it may keep instead of copying.
    fn share(&mut self, page: &Page, range: Range<usize>) {
        self.copy(&page[range]);
    }
}

impl Sink for Vec<u8> {
    fn copy(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }
}
