//! Large reads that bypass the cache: they go from the host's cache straight to the reader's buffer.
//!
//! Caching data that is read once costs a copy, and evicts data that is in use. So a large read is
//! cached only when it is repeated soon enough that the cache could have kept it.
//!
//! The blocks are read after the step, without the main lock. As in `fetch`, that holds `reuse`, and
//! is given up if a checkpoint has ended since.

use crate::base::block::{BLOCK_SIZE, Checksum};
use crate::base::units::{BlockNo, Run};
use crate::engine::shared::Engine;
use std::ops::Range;

/// Blocks that hold consecutive pages of a file. Equal values mean equal data, since no block is
/// reused between two checkpoints.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Located {
    /// The first block of each run, in the file's order, with the checksums of the run's blocks.
    pub runs: Vec<(BlockNo, Vec<Checksum>)>,
    /// How many checkpoints had completed when they were found.
    pub checkpoints: u64,
}

/// Where the disk has the bytes of one read. Give it to `Store::read_bypassing`.
pub struct Bypass {
    pub(crate) blocks: Located,
    /// The part of those blocks that was asked for.
    pub(crate) wanted: Range<usize>,
    /// The blocks of the next read, if the file is being read in order.
    pub(crate) next: Option<Located>,
    /// Blocks that the host is asked to prefetch.
    pub(crate) coming: Vec<Run>,
}

/// The memory for one reader's bypassing reads, which holds one at a time.
#[derive(Default)]
pub struct BypassBuffer {
    /// It keeps its length between reads, so that it need not be cleared for each.
    memory: Vec<u8>,
    /// The blocks that `memory` holds, verified.
    holds: Option<Located>,
    /// The part of `memory` that was last asked for.
    wanted: Range<usize>,
    /// What the next read is expected to be.
    expected: Option<Located>,
    /// Whether the last read was the one expected, so that the next is worth reading ahead.
    is_in_step: bool,
}

impl BypassBuffer {
    /// The data of the last read.
    pub fn bytes(&self) -> &[u8] {
        &self.memory[self.wanted.clone()]
    }

    /// Makes a read, if the host has the blocks cached and they are sound.
    pub(crate) fn read(&mut self, engine: &Engine, bypass: Bypass) -> Option<()> {
        let Bypass { blocks, wanted, next, coming } = bypass;
        self.is_in_step = std::mem::replace(&mut self.expected, next).as_ref() == Some(&blocks);
        engine.volume.prefetch(&coming);
        let start = self.load(engine, blocks)?;
        self.wanted = start + wanted.start..start + wanted.end;
        engine.bypassed.blocks.add(wanted.end.div_ceil(BLOCK_SIZE) as u64);
        Some(())
    }

    /// Drops the last read's data, and loads that of the expected one.
    pub(crate) fn read_ahead(&mut self, engine: &Engine) {
        if std::mem::take(&mut self.is_in_step)
            && let Some(blocks) = self.expected.clone()
        {
            self.load(engine, blocks);
        }
    }

    /// Gets `blocks` into `memory`, and returns where they start.
    fn load(&mut self, engine: &Engine, blocks: Located) -> Option<usize> {
        self.wanted = 0..0;
        let count: usize = blocks.runs.iter().map(|(_, sums)| sums.len()).sum();
        self.memory.resize(self.memory.len().max((count + 1) * BLOCK_SIZE), 0);
        // On AMD's processors, a copy is slow if it moves bytes a little forward within a page. The
        // host's cache and a socket's buffers start on a page, so start half a page from that.
        let start = (BLOCK_SIZE / 2).wrapping_sub(self.memory.as_ptr().addr()) % BLOCK_SIZE;
        if self.holds.take().as_ref() != Some(&blocks) {
            let _current = engine.reuse.try_read().filter(|count| **count == blocks.checkpoints)?;
            let mut rest = &mut self.memory[start..];
            for (first, sums) in &blocks.runs {
                let part = rest.split_off_mut(..sums.len() * BLOCK_SIZE)?;
                engine.volume.fill_if_ready(*first, sums, [part].into_iter())?;
            }
        }
        self.holds = Some(blocks);
        Some(start)
    }
}
