//! The standby carries out the active server's I/O on its own image, in order.
//!
//! Invariant: it stops at the first write or barrier that fails. So the image is always one that a crash
//! of the active server could have left.

use super::{
    channel::Channel,
    wire::{IO_BYTES_MAX, Io, digest_of},
};
use granta_store::{BLOCK_SIZE, Disk};
use granta_wire::Errno;
use std::{
    convert::Infallible,
    io::{self, IoSlice, IoSliceMut, Read},
    sync::mpsc::{self, Receiver, Sender},
    thread::{self, Scope},
};

/// A write of this much is left to another thread, so that the next can be received meanwhile.
const LARGE_WRITE_BYTES: usize = 128 << 10;
/// How many of those can be waiting.
const QUEUED_WRITES_MAX: usize = 4;

/// Memory for one request.
struct Buffer(Vec<u8>);

impl Buffer {
    fn new() -> Self {
        Self(vec![0; IO_BYTES_MAX + BLOCK_SIZE])
    }

    /// The first `len` bytes. They start on a block, as an uncached write needs.
    fn first(&mut self, len: usize) -> io::Result<&mut [u8]> {
        let start = self.0.as_ptr().addr().wrapping_neg() % BLOCK_SIZE;
        let too_long = || io::Error::other("the active server sent a request that is too long");
        self.0[start..start + IO_BYTES_MAX].get_mut(..len).ok_or_else(too_long)
    }
}

struct Write {
    offset: u64,
    len: usize,
    is_cached: bool,
    buffer: Buffer,
}

impl Write {
    fn perform(mut self, disk: &dyn Disk) -> io::Result<Buffer> {
        let write = if self.is_cached { Disk::write } else { Disk::write_uncached };
        let written = write(disk, self.offset, &mut [IoSlice::new(self.buffer.first(self.len)?)]);
        written.map(|()| self.buffer).map_err(|error| failed(disk, error))
    }
}

/// The thread that does large writes, and the buffers that are not with it.
struct Writer {
    queue: Sender<Write>,
    done: Receiver<io::Result<Buffer>>,
    queued: usize,
    spare: Vec<Buffer>,
}

impl Writer {
    fn start<'a>(scope: &'a Scope<'a, '_>, disk: &'a dyn Disk) -> io::Result<Self> {
        let ((queue, writes), (results, done)) = (mpsc::channel::<Write>(), mpsc::channel());
        thread::Builder::new().name("write".into()).spawn_scoped(scope, move || {
            for result in writes.iter().map(|write| write.perform(disk)) {
                let has_failed = result.is_err();
                if results.send(result).is_err() || has_failed {
                    return;
                }
            }
        })?;
        Ok(Self { queue, done, queued: 0, spare: Vec::new() })
    }

    /// Waits until at most `most` writes are queued.
    fn wait(&mut self, most: usize) -> io::Result<()> {
        while self.queued > most {
            self.spare.push(self.done.recv().map_err(io::Error::other)??);
            self.queued -= 1;
        }
        Ok(())
    }

    fn buffer(&mut self) -> io::Result<Buffer> {
        self.wait(QUEUED_WRITES_MAX - 1)?;
        Ok(self.spare.pop().unwrap_or_else(Buffer::new))
    }

    fn write(&mut self, disk: &dyn Disk, write: Write) -> io::Result<()> {
        if write.len < LARGE_WRITE_BYTES && self.queued == 0 {
            self.spare.push(write.perform(disk)?);
        } else {
            // If the thread has ended, `wait` gives the reason.
            let _ = self.queue.send(write);
            self.queued += 1;
        }
        Ok(())
    }
}

fn failed(disk: &dyn Disk, cause: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!("{}: {cause}", disk.name()))
}

/// Serves the connection for I/O, until it or the disk fails. Nothing is written after this returns.
pub(super) fn serve(channel: &mut Channel, disk: &dyn Disk) -> io::Result<Infallible> {
    thread::scope(|scope| serve_with(channel, disk, Writer::start(scope, disk)?))
}

fn serve_with(
    channel: &mut Channel,
    disk: &dyn Disk,
    mut writer: Writer,
) -> io::Result<Infallible> {
    let mut memory = Buffer::new();
    let code = |error: io::Error| error.raw_os_error().unwrap_or(Errno::IO.raw_os_error());
    loop {
        let request = channel.receive()?;
        if !matches!(request, Io::Write { .. }) {
            writer.wait(0)?;
        }
        match request {
            Io::Write { offset, len, is_cached } => {
                let (mut buffer, len) = (writer.buffer()?, len as usize);
                channel.read_exact(buffer.first(len)?)?;
                writer.write(disk, Write { offset, len, is_cached, buffer })?;
            }
            Io::Release { offset, len } => disk.release(offset, len),
            Io::Barrier => {
                disk.barrier().map_err(|error| failed(disk, error))?;
                if !disk.is_present() {
                    return Err(failed(disk, "the file was deleted or moved"));
                }
                channel.send(&())?;
            }
            Io::Read { offset, len } => {
                let data = memory.first(len as usize)?;
                let read = disk.read(offset, &mut [IoSliceMut::new(data)]);
                channel.send(&read.map(|()| &*data).map_err(code))?;
            }
            Io::Preallocate { offset, len } => {
                channel.send(&disk.preallocate(offset, len).map_err(code))?
            }
            Io::Grow { size_bytes } => channel.send(&disk.grow(size_bytes).map_err(code))?,
            Io::NextData { offset } => channel.send(&disk.next_data(offset))?,
            Io::Compare { offset, digests } => {
                let data = memory.first(digests.len() * BLOCK_SIZE)?;
                let is_read = disk.read(offset, &mut [IoSliceMut::new(data)]).is_ok();
                let blocks = data.chunks(BLOCK_SIZE).zip(digests);
                let differs = blocks.map(|(block, digest)| !is_read || digest_of(block) != digest);
                channel.send(&Vec::from_iter(differs))?;
            }
        }
    }
}
