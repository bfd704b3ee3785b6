//! Large reads that bypass the cache: they go from the host's cache straight to the reader's buffer.
//!
//! Caching data that is read once costs a copy, and evicts data that is in use. So a large read is
//! cached only when it is repeated soon enough that the cache could have kept it.
//!
//! The blocks are read after the step, without the main lock. As in `fetch`, that holds `reuse`, and
//! is given up if a checkpoint has ended since.

use crate::base::block::{BLOCK_SIZE, Checksum};
use crate::base::counter::Counter;
use crate::base::units::{BlockNo, ObjectId, Run};
use crate::engine::shared::Engine;
use hashlink::LinkedHashMap;
use parking_lot::Mutex;
use std::ops::Range;

/// Where the disk has the bytes of one read. Give it to `Store::read_bypassing`.
pub struct Bypass {
    /// The first block of each run, in the file's order, with the checksums of the run's blocks.
    pub(crate) runs: Vec<(BlockNo, Vec<Checksum>)>,
    /// The part of those blocks that was asked for.
    pub(crate) wanted: Range<usize>,
    /// Blocks that will probably be wanted next.
    pub(crate) coming: Vec<Run>,
    /// How many checkpoints had completed when the step ran.
    pub(crate) checkpoints: u64,
}

impl Bypass {
    /// The size of the buffer that it needs, which takes whole blocks.
    pub fn buffer_bytes(&self) -> usize {
        self.wanted.end.next_multiple_of(BLOCK_SIZE)
    }

    /// Reads the blocks into `buffer`, if the host has them cached and they are sound.
    pub(crate) fn read(&self, engine: &Engine, mut buffer: &mut [u8]) -> Option<Range<usize>> {
        let _current = engine.reuse.try_read().filter(|count| **count == self.checkpoints)?;
        engine.volume.prefetch(&self.coming);
        for (start, sums) in &self.runs {
            let part = buffer.split_off_mut(..sums.len() * BLOCK_SIZE)?;
            engine.volume.fill_if_ready(*start, sums, [part].into_iter())?;
        }
        engine.bypassed.blocks.add((self.buffer_bytes() / BLOCK_SIZE) as u64);
        Some(self.wanted.clone())
    }
}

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
