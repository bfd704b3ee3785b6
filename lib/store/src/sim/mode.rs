//! Whether a run's store is compressed and encrypted. The mode is the thread's, so every store that
//! the run formats has it.

use crate::base::error::Result;
use crate::base::proceed::Proceed;
use crate::base::unit::Compression;
use crate::base::units::ObjectId;
use crate::device::key_file::Key;
use crate::features::compressor::rounds;
use crate::store::handle::Store;
use std::cell::Cell;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Mode {
    pub compression: Compression,
    pub is_encrypted: bool,
}

thread_local! {
    static MODE: Cell<Mode> = Cell::default();
}

pub(super) fn key() -> Key {
    Key::new(&[0xff; 32]).unwrap()
}

impl Mode {
    /// Seeds that have the plain mode, each feature alone, and both.
    pub(super) const EACH: [u64; 4] = [0, 1, 6, 7];

    /// Half of the seeds compress, and a quarter encrypt.
    pub(super) fn enter(seed: u64) -> Self {
        use Compression::*;
        let compression = [Off, Zstd, Off, Lz4][seed as usize % 4];
        MODE.set(Self { compression, is_encrypted: seed % 8 >= 6 });
        MODE.get()
    }

    pub(super) fn get() -> Self {
        MODE.get()
    }

    pub(super) fn compresses() -> bool {
        MODE.get().compression != Compression::Off
    }
}

/// Runs the compressor in one of its two ways, and returns how many blocks that freed.
pub(super) fn compress(store: &Store, is_thorough: bool, proceed: Proceed<'_>) -> Result<u64> {
    let report = match is_thorough {
        true => rounds::compress_tree(store, ObjectId::ROOT, proceed)?,
        false => rounds::catch_up(store, proceed)?,
    };
    Ok(report.freed_blocks)
}
