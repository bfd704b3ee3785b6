//! Remembers the latest reads that bypassed the cache, to tell which are in order and which repeat.

use crate::base::counter::Counter;
use crate::base::units::ObjectId;
use hashlink::LinkedHashMap;
use parking_lot::Mutex;
use std::ops::Range;

/// The reads that have bypassed the cache.
#[derive(Default)]
pub(crate) struct Bypassed {
    /// How many blocks they have read in all.
    pub blocks: Counter,
    latest: Mutex<Latest>,
}

#[derive(Default)]
struct Latest {
    /// The length of each read, by its file and the offset of its end. The oldest is first.
    reads: LinkedHashMap<(ObjectId, u64), u64>,
    /// The sum of those lengths.
    bytes: u64,
}

impl Bypassed {
    /// Whether a recent read of `file` ended at `offset`.
    pub(crate) fn has_reached(&self, file: ObjectId, offset: u64) -> bool {
        self.latest.lock().reads.contains_key(&(file, offset))
    }

    /// Remembers a read, and forgets the oldest until those that remain total `most_bytes` or less.
    pub(crate) fn note(&self, file: ObjectId, read: &Range<u64>, most_bytes: u64) {
        let Latest { reads, bytes } = &mut *self.latest.lock();
        let len = read.end - read.start;
        *bytes += len;
        *bytes -= reads.insert((file, read.end), len).unwrap_or(0);
        while *bytes > most_bytes
            && let Some((_, len)) = reads.pop_front()
        {
            *bytes -= len;
        }
    }
}
