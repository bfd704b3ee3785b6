//! [`EncryptedDisk`]: a [`Disk`] that encrypts every block on its way to another.
//!
//! Blocks keep their size and their place, except for the three copies of the superblock. The
//! unencrypted header takes their places, where any release looks for it. They move one cylinder on,
//! to a block that is otherwise unused.
//!
//! A hole reads as zeros, as it does without encryption. Zeros that are written are encrypted.
//!
//! Invariants: all I/O is of whole blocks, and none of it changes the header.

use crate::base::block::{BLOCK_BYTES, BLOCK_SIZE, ZEROS};
use crate::device::disk::{Disk, Encryption, HeaderCopy, HostShare};
use crate::device::key_file::Key;
use crate::device::xts::Xts;
use parking_lot::Mutex;
use std::io::{self, IoSlice, IoSliceMut};
use std::sync::Arc;

/// The most that is written with one call, which bounds the memory for the encrypted copy.
const WRITE_BLOCKS: usize = 1024;

/// An encrypted disk that has been unlocked.
pub(crate) struct EncryptedDisk {
    raw: Arc<dyn Disk>,
    xts: Xts,
    /// The key that unlocked it.
    key: Key,
    headers: [HeaderCopy; 3],
    /// Holds the encrypted copy of what is being written.
    scratch: Mutex<Vec<u8>>,
}

fn misaligned() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, "an encrypted disk takes only whole blocks")
}

impl EncryptedDisk {
    pub(crate) fn new(raw: Arc<dyn Disk>, xts: Xts, key: Key, headers: [HeaderCopy; 3]) -> Self {
        Self { raw, xts, key, headers, scratch: Mutex::default() }
    }

    /// Where the raw disk has `len` bytes from `offset` on.
    fn locate(&self, offset: u64, len: u64) -> io::Result<u64> {
        let range = offset..offset.saturating_add(len);
        match self.headers.iter().find(|copy| range.contains(&copy.place.offset_bytes())) {
            _ if !(offset | len).is_multiple_of(BLOCK_BYTES) => Err(misaligned()),
            None => Ok(offset),
            Some(copy) if len == BLOCK_BYTES => Ok(copy.displaced_to.offset_bytes()),
            Some(_) => Err(io::Error::other("a run of blocks crosses a superblock")),
        }
    }

    /// Has `read` fill the buffers from the raw disk, and decrypts them.
    fn read_with(
        &self,
        offset: u64,
        buffers: &mut [IoSliceMut<'_>],
        read: impl FnOnce(u64, &mut [IoSliceMut<'_>]) -> io::Result<()>,
    ) -> io::Result<()> {
        if buffers.iter().any(|buffer| buffer.len() % BLOCK_SIZE != 0) {
            return Err(misaligned());
        }
        let place = self.locate(offset, buffers.iter().map(|buffer| buffer.len() as u64).sum())?;
        // A read uses up its list of buffers.
        read(place, &mut Vec::from_iter(buffers.iter_mut().map(|buffer| IoSliceMut::new(buffer))))?;
        let is_hole = |block: &[u8; BLOCK_SIZE]| block[..8] == ZEROS[..8] && *block == ZEROS;
        let mut number = offset / BLOCK_BYTES;
        for buffer in buffers {
            for alike in buffer.as_chunks_mut().0.chunk_by_mut(|a, b| is_hole(a) == is_hole(b)) {
                if !is_hole(&alike[0]) {
                    self.xts.decrypt(number, alike);
                }
                number += alike.len() as u64;
            }
        }
        Ok(())
    }

    /// Encrypts a copy of the buffers, and has `write` put that on the raw disk.
    fn write_with(
        &self,
        offset: u64,
        buffers: &[IoSlice<'_>],
        write: impl Fn(u64, &mut [IoSlice<'_>]) -> io::Result<()>,
    ) -> io::Result<()> {
        if buffers.iter().any(|buffer| buffer.len() % BLOCK_SIZE != 0) {
            return Err(misaligned());
        }
        let blocks = Vec::from_iter(buffers.iter().flat_map(|it| it.as_chunks::<BLOCK_SIZE>().0));
        let mut place = self.locate(offset, blocks.len() as u64 * BLOCK_BYTES)?;
        // The lock is not held across the write. A second writer gets memory of its own.
        let mut memory = std::mem::take(&mut *self.scratch.lock());
        memory.resize(memory.len().max((blocks.len().min(WRITE_BLOCKS) + 1) * BLOCK_SIZE), 0);
        let start = memory.as_ptr().addr().wrapping_neg() % BLOCK_SIZE;
        let mut number = offset / BLOCK_BYTES;
        for part in blocks.chunks(WRITE_BLOCKS) {
            let copy = &mut memory[start..].as_chunks_mut().0[..part.len()];
            self.xts.encrypt(number, part, copy);
            number += part.len() as u64;
            write(place, &mut [IoSlice::new(copy.as_flattened())])?;
            place += part.len() as u64 * BLOCK_BYTES;
        }
        *self.scratch.lock() = memory;
        Ok(())
    }
}

impl HeaderCopy {
    /// Writes it durably to a disk, which must be the raw one.
    pub(crate) fn write(&self, raw: &dyn Disk) -> io::Result<()> {
        raw.write(self.place.offset_bytes(), &mut [IoSlice::new(&self.page)])?;
        raw.barrier()
    }
}

impl<'a> Encryption<'a> {
    /// The copies of the header that are unreadable, or differ from the one that unlocked the disk.
    pub(crate) fn damaged_headers(self) -> impl Iterator<Item = &'a HeaderCopy> {
        self.headers.iter().filter(move |copy| {
            let mut found = [0; BLOCK_SIZE];
            let read = self.raw.read(copy.place.offset_bytes(), &mut [IoSliceMut::new(&mut found)]);
            read.is_err() || found[..] != *copy.page
        })
    }
}

impl Disk for EncryptedDisk {
    fn encryption(&self) -> Option<Encryption<'_>> {
        Some(Encryption { raw: &*self.raw, key: &self.key, headers: &self.headers })
    }

    fn read(&self, offset: u64, buffers: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        self.read_with(offset, buffers, |place, buffers| self.raw.read(place, buffers))
    }

    fn read_if_ready(&self, offset: u64, buffers: &mut [IoSliceMut<'_>]) -> bool {
        let read = self.read_with(offset, buffers, |place, buffers| {
            self.raw
                .read_if_ready(place, buffers)
                .then_some(())
                .ok_or(io::ErrorKind::WouldBlock.into())
        });
        read.is_ok()
    }

    fn write(&self, offset: u64, buffers: &mut [IoSlice<'_>]) -> io::Result<()> {
        self.write_with(offset, buffers, |place, buffers| self.raw.write(place, buffers))
    }

    fn write_uncached(&self, offset: u64, buffers: &mut [IoSlice<'_>]) -> io::Result<()> {
        self.write_with(offset, buffers, |place, buffers| self.raw.write_uncached(place, buffers))
    }

    fn preallocate(&self, offset: u64, len: u64) -> io::Result<()> {
        // A whole cylinder may include a header's place, and then stays where it is.
        self.raw.preallocate(self.locate(offset, len).unwrap_or(offset), len)
    }

    fn release(&self, offset: u64, len: u64) {
        if self.locate(offset, len).is_ok_and(|place| place == offset) {
            self.raw.release(offset, len);
        }
    }

    fn name(&self) -> &str {
        self.raw.name()
    }

    fn size_bytes(&self) -> io::Result<u64> {
        self.raw.size_bytes()
    }

    fn grow(&self, size_bytes: u64) -> io::Result<()> {
        self.raw.grow(size_bytes)
    }

    fn next_data(&self, offset: u64) -> u64 {
        self.raw.next_data(offset)
    }

    fn prefetch(&self, offset: u64, len: u64) {
        self.raw.prefetch(offset, len);
    }

    fn barrier(&self) -> io::Result<()> {
        self.raw.barrier()
    }

    fn forget_cached(&self) {
        self.raw.forget_cached();
    }

    fn is_present(&self) -> bool {
        self.raw.is_present()
    }

    fn host_share(&self) -> Option<HostShare> {
        self.raw.host_share()
    }
}
