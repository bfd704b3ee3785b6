//! The standby carries out the active server's I/O on its own image, in order.
//!
//! Invariant: it stops at the first write or barrier that fails. So the image is always one that a crash
//! of the active server could have left.

use super::wire::{Channel, IO_BYTES_MAX, Io, digest_of};
use granta_store::{BLOCK_SIZE, Disk};
use granta_wire::Errno;
use std::{
    convert::Infallible,
    io::{self, IoSlice, IoSliceMut},
};

/// Serves the connection for I/O, until it or the disk fails.
pub(super) fn serve(channel: &mut Channel, disk: &dyn Disk) -> io::Result<Infallible> {
    // An uncached write needs memory that starts on a block.
    let mut memory = vec![0; IO_BYTES_MAX + BLOCK_SIZE];
    let start = memory.as_ptr().addr().wrapping_neg() % BLOCK_SIZE;
    let memory = &mut memory[start..start + IO_BYTES_MAX];
    let too_long = || io::Error::other("the active server sent a request that is too long");
    let failed = |error: io::Error| io::Error::other(format!("{}: {error}", disk.name()));
    let code = |error: io::Error| error.raw_os_error().unwrap_or(Errno::IO.raw_os_error());
    loop {
        match channel.receive()? {
            Io::Write { offset, len, is_cached } => {
                let data = memory.get_mut(..len as usize).ok_or_else(too_long)?;
                channel.receive_data(data)?;
                let data = &mut [IoSlice::new(data)];
                let write = if is_cached { Disk::write } else { Disk::write_uncached };
                write(disk, offset, data).map_err(failed)?;
            }
            Io::Release { offset, len } => disk.release(offset, len),
            Io::Barrier => {
                disk.barrier().map_err(failed)?;
                if !disk.is_present() {
                    return Err(failed(io::Error::other("the file was deleted or moved")));
                }
                channel.send(&())?;
            }
            Io::Read { offset, len } => {
                let data = memory.get_mut(..len as usize).ok_or_else(too_long)?;
                let read = disk.read(offset, &mut [IoSliceMut::new(data)]);
                channel.send(&read.map(|()| &*data).map_err(code))?;
            }
            Io::Preallocate { offset, len } => {
                channel.send(&disk.preallocate(offset, len).map_err(code))?
            }
            Io::Grow { size_bytes } => channel.send(&disk.grow(size_bytes).map_err(code))?,
            Io::NextData { offset } => channel.send(&disk.next_data(offset))?,
            Io::Compare { offset, digests } => {
                let data = memory.get_mut(..digests.len() * BLOCK_SIZE).ok_or_else(too_long)?;
                let is_read = disk.read(offset, &mut [IoSliceMut::new(data)]).is_ok();
                let blocks = data.chunks(BLOCK_SIZE).zip(digests);
                let differs = blocks.map(|(block, digest)| !is_read || digest_of(block) != digest);
                channel.send(&Vec::from_iter(differs))?;
            }
        }
    }
}
