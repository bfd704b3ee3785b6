//! A disk in memory that does the worst that [`Disk`] allows, and on request worse.

use crate::base::block::{BLOCK_BYTES, BLOCK_SIZE, Page, ZEROS};
use crate::base::units::BlockNo;
use crate::device::disk::Disk;
use fastrand::Rng;
use foldhash::HashMap;
use parking_lot::Mutex;
use std::{
    cell::RefCell,
    io::{self, IoSlice, IoSliceMut},
    rc::Rc,
    sync::Arc,
};

const SECTOR: usize = 512;

/// Chances per thousand calls.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Faults {
    /// A write or a barrier fails with EIO.
    pub failure: u32,
    /// A write is lost, misdirected or has a bit flipped, or a read fails.
    pub corruption: u32,
    /// The host refuses space that was not preallocated.
    pub host_full: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Moment {
    AfterWrite,
    BeforeBarrier,
}

pub(super) type Observer = Rc<dyn Fn(Moment)>;

thread_local! {
    /// Called at each moment at which a crash could leave something new.
    pub static OBSERVER: RefCell<Option<Observer>> = const { RefCell::new(None) };
}

#[derive(Clone, Default)]
pub(super) struct Platter {
    size_bytes: u64,
    /// What reads see.
    cached: HashMap<u64, Page>,
    durable: HashMap<u64, Page>,
    unsynced: Vec<(u64, Page)>,
    preallocated: Vec<bool>,
    rng: Rng,
    pub faults: Faults,
    pub injected: u64,
}

pub(super) struct SimDisk {
    name: String,
    pub platter: Mutex<Platter>,
}

impl Platter {
    fn strikes(&mut self, per_thousand: u32) -> bool {
        let strikes = per_thousand > 0 && self.rng.u32(..1000) < per_thousand;
        self.injected += u64::from(strikes);
        strikes
    }

    /// Makes some of the unsynced writes durable, in any order and perhaps in part.
    fn spill(&mut self, rng: &mut Rng) {
        let mut unsynced = std::mem::take(&mut self.unsynced);
        rng.shuffle(&mut unsynced);
        let percent_kept = [0, 30, 70, 95, 100][rng.usize(..5)];
        for (block, mut page) in unsynced {
            if rng.u32(..100) >= percent_kept {
                continue;
            } else if rng.u32(..12) == 0 {
                let old = self.durable.get(&block).map_or(&ZEROS[..], |old| old);
                for sector in (0..BLOCK_SIZE).step_by(SECTOR).filter(|_| rng.bool()) {
                    page.bytes_mut()[sector..][..SECTOR].copy_from_slice(&old[sector..][..SECTOR]);
                }
            }
            self.durable.insert(block, page);
        }
    }

    fn put(&mut self, block: u64, page: Page) {
        self.cached.insert(block, page.clone());
        self.unsynced.push((block, page));
    }
}

impl SimDisk {
    pub(super) fn new(name: &str, seed: u64) -> Arc<Self> {
        let platter = Platter { rng: Rng::with_seed(seed), ..Platter::default() };
        Arc::new(Self { name: name.into(), platter: Mutex::new(platter) })
    }

    /// What a power cut at this moment might leave.
    pub(super) fn after_power_cut(&self, rng: &mut Rng) -> Arc<Self> {
        let own = self.platter.lock();
        let mut platter = Platter {
            size_bytes: own.size_bytes,
            durable: own.durable.clone(),
            unsynced: own.unsynced.clone(),
            preallocated: own.preallocated.clone(),
            rng: rng.fork(),
            ..Platter::default()
        };
        platter.spill(rng);
        platter.cached = platter.durable.clone();
        Arc::new(Self { name: self.name.clone(), platter: Mutex::new(platter) })
    }

    pub(super) fn blocks_written(&self) -> usize {
        self.platter.lock().cached.len()
    }

    /// Overwrites a block with rubbish, durably.
    pub(super) fn destroy(&self, block: BlockNo) {
        let mut platter = self.platter.lock();
        let page = Page::holding(&[0xdb; BLOCK_SIZE]);
        platter.cached.insert(block.0, page.clone());
        platter.durable.insert(block.0, page);
    }
}

fn observe(moment: Moment) {
    if let Some(observer) = OBSERVER.with_borrow(Clone::clone) {
        observer(moment);
    }
}

fn eio() -> io::Error {
    io::Error::other("simulated I/O error")
}

fn blocks(offset: u64, len: u64) -> std::ops::Range<usize> {
    (offset / BLOCK_BYTES) as usize..((offset + len) / BLOCK_BYTES) as usize
}

impl Disk for SimDisk {
    fn name(&self) -> &str {
        &self.name
    }

    fn size_bytes(&self) -> io::Result<u64> {
        Ok(self.platter.lock().size_bytes)
    }

    fn grow(&self, size_bytes: u64) -> io::Result<()> {
        let mut platter = self.platter.lock();
        platter.size_bytes = platter.size_bytes.max(size_bytes);
        let blocks = (platter.size_bytes / BLOCK_BYTES) as usize;
        platter.preallocated.resize(blocks, false);
        Ok(())
    }

    fn read(&self, offset: u64, buffers: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        let mut platter = self.platter.lock();
        let chance = platter.faults.corruption;
        if offset >= platter.size_bytes || platter.strikes(chance) {
            return Err(eio());
        }
        let chunks = buffers.iter_mut().flat_map(|buffer| buffer.chunks_mut(BLOCK_SIZE));
        for (block, chunk) in (offset / BLOCK_BYTES..).zip(chunks) {
            chunk.copy_from_slice(platter.cached.get(&block).map_or(&ZEROS[..], |page| page));
        }
        Ok(())
    }

    fn read_if_ready(&self, offset: u64, buffers: &mut [IoSliceMut<'_>]) -> bool {
        let ready = self.platter.lock().rng.bool();
        ready && self.read(offset, buffers).is_ok()
    }

    fn write(&self, offset: u64, buffers: &mut [IoSlice<'_>]) -> io::Result<()> {
        let mut platter = self.platter.lock();
        let faults = platter.faults;
        let chunks = buffers.iter().flat_map(|buffer| buffer.chunks(BLOCK_SIZE));
        for (mut block, chunk) in (offset / BLOCK_BYTES..).zip(chunks) {
            assert!(block < platter.size_bytes / BLOCK_BYTES, "a write past the end");
            let is_unallocated =
                !std::mem::replace(&mut platter.preallocated[block as usize], true);
            assert!(
                !is_unallocated || faults.host_full == 0,
                "block {block} was never preallocated"
            );
            let mut page = Page::holding(chunk);
            if platter.strikes(faults.failure) {
                return Err(eio());
            } else if platter.strikes(faults.corruption) {
                match platter.rng.u32(..3) {
                    0 => continue,
                    1 => page.bytes_mut()[platter.rng.usize(..200)] ^= 1 << platter.rng.u32(..8),
                    _ => {
                        block = (block ^ platter.rng.u64(1..32)) % platter.preallocated.len() as u64
                    }
                }
            }
            platter.put(block, page);
        }
        drop(platter);
        observe(Moment::AfterWrite);
        Ok(())
    }

    fn barrier(&self) -> io::Result<()> {
        observe(Moment::BeforeBarrier);
        let mut platter = self.platter.lock();
        let chance = platter.faults.failure * 4;
        if platter.strikes(chance) {
            // As on Linux, what failed to reach the disk stays in the cache, marked clean.
            let mut rng = platter.rng.fork();
            platter.spill(&mut rng);
            return Err(eio());
        }
        let unsynced = std::mem::take(&mut platter.unsynced);
        platter.durable.extend(unsynced);
        Ok(())
    }

    fn preallocate(&self, offset: u64, len: u64) -> io::Result<()> {
        let mut platter = self.platter.lock();
        let chance = platter.faults.host_full;
        if platter.preallocated[blocks(offset, len)].contains(&false) && platter.strikes(chance) {
            return Err(io::ErrorKind::StorageFull.into());
        }
        platter.preallocated[blocks(offset, len)].fill(true);
        Ok(())
    }

    fn release(&self, offset: u64, len: u64) {
        let mut platter = self.platter.lock();
        platter.preallocated[blocks(offset, len)].fill(false);
        for block in blocks(offset, len).map(|block| block as u64) {
            if platter.cached.contains_key(&block) {
                platter.put(block, Page::zeroed());
            }
        }
    }
}
