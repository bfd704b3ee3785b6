//! TODO

use rustix::io::Errno;
use std::io::{self, IoSlice, IoSliceMut};

/// Storage that may lose, reorder or tear any write until a barrier completes.
pub trait Disk: Send + Sync {
    /// What to call this disk in messages.
    fn name(&self) -> &str;
    fn size_bytes(&self) -> io::Result<u64>;
    /// Makes the disk at least this large.
    fn grow(&self, size_bytes: u64) -> io::Result<()>;
    fn read(&self, offset: u64, buffers: &mut [IoSliceMut<'_>]) -> io::Result<()>;
    /// Reads only if that takes no waiting, and says whether it did.
    fn read_if_ready(&self, _offset: u64, _buffers: &mut [IoSliceMut<'_>]) -> bool {
        false
    }
    /// An offset from `offset` on, before which there are only holes.
    fn next_data(&self, offset: u64) -> u64 {
        offset
    }
    /// Says that a range will soon be read, without waiting for it.
    fn prefetch(&self, offset: u64, len: u64) {
        #[expect(deprecated, reason = "older disks implement only this")]
        self.foretell(offset, len);
    }
    fn write(&self, offset: u64, buffers: &mut [IoSlice<'_>]) -> io::Result<()>;
    /// Like [`Self::write`], for bytes that the host need not cache.
    fn write_uncached(&self, offset: u64, buffers: &mut [IoSlice<'_>]) -> io::Result<()> {
        self.write(offset, buffers)
    }
    /// Returns once every earlier write is durable.
    fn barrier(&self) -> io::Result<()>;
    /// Obtains space from the host, so that writes to this range cannot fail for lack of it.
    fn preallocate(&self, offset: u64, len: u64) -> io::Result<()> {
        #[expect(deprecated, reason = "older disks implement only this")]
        self.grant(offset, len)
    }
    /// Gives space back to the host. The range's contents become undefined.
    fn release(&self, offset: u64, len: u64);
    /// Whether opening it by name would give this same disk. A file that was deleted still takes
    /// writes, but they end with the process.
    fn is_present(&self) -> bool {
        true
    }
    /// What the host has for it, if it takes its space from a file system as it fills.
    fn host_share(&self) -> Option<HostShare> {
        None
    }

    /// The former name of [`Self::prefetch`].
    #[deprecated(note = "use `prefetch`")]
    fn foretell(&self, _offset: u64, _len: u64) {}
    /// The former name of [`Self::preallocate`].
    #[deprecated(note = "use `preallocate`")]
    fn grant(&self, _offset: u64, _len: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

/// A sparse file's standing with the file system that it is on.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct HostShare {
    /// Tells file systems apart: files on the same one share its free space.
    pub file_system: u64,
    /// What the file occupies now.
    pub allocated_bytes: u64,
    pub free_bytes: u64,
}

/// Stands in for a replica that could not be opened, so that it is listed and can be taken back.
pub(crate) struct AbsentDisk(pub String);

impl Disk for AbsentDisk {
    fn name(&self) -> &str {
        &self.0
    }

    fn size_bytes(&self) -> io::Result<u64> {
        Err(Errno::NOENT.into())
    }

    fn grow(&self, _size_bytes: u64) -> io::Result<()> {
        Err(Errno::NOENT.into())
    }

    fn read(&self, _offset: u64, _buffers: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        Err(Errno::NOENT.into())
    }

    fn write(&self, _offset: u64, _buffers: &mut [IoSlice<'_>]) -> io::Result<()> {
        Err(Errno::NOENT.into())
    }

    fn barrier(&self) -> io::Result<()> {
        Err(Errno::NOENT.into())
    }

    fn preallocate(&self, _offset: u64, _len: u64) -> io::Result<()> {
        Err(Errno::NOENT.into())
    }

    fn release(&self, _offset: u64, _len: u64) {}

    fn is_present(&self) -> bool {
        false
    }
}
