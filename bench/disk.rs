//! Measures the disk with no server: the least that the workloads which wait for it could take.

use crate::samples::{Samples, millis};
use anyhow::Result;
use granta_bench::{MIB, Scale};
use rustix::fs::{FallocateFlags, OFlags, fallocate, fcntl_setfl};
use std::{
    fs::File,
    os::unix::fs::FileExt,
    sync::mpsc::{channel, sync_channel},
    thread,
};

const ROUNDS: usize = 9;
/// How many flushes each round times.
const FLUSHES: u64 = 300;
const BLOCK: usize = 4096;
/// The size of each bulk write.
const CHUNK: usize = 4 << 20;

/// A temporary file with space set aside for it, and with `flags` set.
fn preallocated(size_bytes: u64, flags: OFlags) -> Result<File> {
    let file = tempfile::tempfile()?;
    fallocate(&file, FallocateFlags::empty(), 0, size_bytes)?;
    fcntl_setfl(&file, flags)?;
    file.sync_all()?;
    Ok(file)
}

/// Calls `flush` with the offsets of successive pairs of blocks, and returns its mean microseconds.
fn micros(flush: impl FnMut(u64) -> Result<()>) -> Result<f64> {
    let mut offsets = (0..FLUSHES).map(|number| number * 2 * BLOCK as u64);
    Ok(millis(|| offsets.try_for_each(flush))? * 1e3 / FLUSHES as f64)
}

/// Prints the time of several ways to make a block durable, and the rate of bulk writes.
pub(crate) fn table() -> Result<()> {
    let mut memory = vec![0; CHUNK + BLOCK];
    fastrand::fill(&mut memory);
    let data = &memory[memory.as_ptr().align_offset(BLOCK)..][..CHUNK];
    let write = |file: &File, len, offset| anyhow::Ok(file.write_all_at(&data[..len], offset)?);
    let flush = |file: &File| anyhow::Ok(file.sync_data()?);
    let (cached, log) = (preallocated(MIB, OFlags::empty())?, preallocated(MIB, OFlags::DIRECT)?);
    for file in [&cached, &log] {
        (0..CHUNK as u64).step_by(BLOCK).try_for_each(|offset| write(file, BLOCK, offset))?;
        flush(file)?;
    }
    let commit = |offset| write(&log, 2 * BLOCK, offset).and_then(|()| flush(&log));
    let [mut overwritten, mut logged, mut handed_over, mut placed, mut bulk] =
        <[Samples; 5]>::default();
    for _ in 0..ROUNDS {
        overwritten.0.push(micros(|at| write(&cached, BLOCK, at).and_then(|()| flush(&cached)))?);
        logged.0.push(micros(commit)?);
        handed_over.0.push(thread::scope(|scope| {
            let ((ask, asked), (answer, answered)) = (sync_channel(1), channel());
            scope.spawn(move || asked.iter().try_for_each(|offset| answer.send(commit(offset))));
            micros(|offset| ask.send(offset).map(|()| answered.recv())??)
        })?);
        // The log is the first half of this file, and the second has never been written.
        let image = preallocated(2 * CHUNK as u64, OFlags::DIRECT)?;
        write(&image, CHUNK, 0).and_then(|()| flush(&image))?;
        placed.0.push(micros(|offset| {
            write(&image, BLOCK, CHUNK as u64 + offset / 2)?;
            write(&image, BLOCK, offset / 2).and_then(|()| flush(&image))
        })?);
        let size_bytes = Scale::default().size_bytes;
        let large = preallocated(size_bytes, OFlags::DIRECT)?;
        let took = millis(|| {
            (0..size_bytes).step_by(CHUNK).try_for_each(|offset| write(&large, CHUNK, offset))?;
            flush(&large)
        })?;
        bulk.0.push((size_bytes / MIB) as f64 * 1e3 / took);
    }
    println!("\n| Way to make 4 KiB durable | µs |\n|---|--:|");
    println!("| Overwrite it through the host's cache, as diod does | {overwritten} |");
    println!("| Write 8 KiB directly to a log, as fsd does | {logged} |");
    println!("| The same, on another thread | {handed_over} |");
    println!("| Write it to preallocated space, and 4 KiB to a log | {placed} |");
    println!("\nDirect writes and a flush, MiB/s: {bulk}");
    Ok(())
}
