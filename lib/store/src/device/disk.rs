//! The [`Disk`] trait. All of the store's I/O goes through it, so that tests can supply a disk that
//! crashes and fails.

use crate::base::block::Page;
use crate::base::units::BlockNo;
use crate::device::key_file::Key;
use rustix::io::Errno;
use std::io::{self, IoSlice, IoSliceMut};

/// Storage that may lose, reorder or tear any write until a barrier (a flush) completes.
///
/// Offsets and lengths are in bytes. "The host" is the operating system and the file system that
/// the disk lives on.
pub trait Disk: Send + Sync {
    /// What to call this disk in messages.
    fn name(&self) -> &str;
    /// The disk's present size.
    fn size_bytes(&self) -> io::Result<u64>;
    /// Makes the disk at least this large.
    fn grow(&self, size_bytes: u64) -> io::Result<()>;
    /// Fills all the buffers from `offset` on. A short read is an error.
    fn read(&self, offset: u64, buffers: &mut [IoSliceMut<'_>]) -> io::Result<()>;
    /// Like [`Self::read`], but only if the host has the bytes cached. Returns whether it read them
    /// all.
    fn read_if_ready(&self, _offset: u64, _buffers: &mut [IoSliceMut<'_>]) -> bool {
        false
    }
    /// Skips holes, as `SEEK_DATA` does: everything from `offset` up to the result is a hole. A
    /// disk that cannot tell returns `offset`.
    fn next_data(&self, offset: u64) -> u64 {
        offset
    }
    /// Says that a range will soon be read, without waiting for it.
    fn prefetch(&self, offset: u64, len: u64) {
        #[expect(deprecated, reason = "older disks implement only this")]
        self.foretell(offset, len);
    }
    /// Writes all the buffers from `offset` on. They are durable only after the next barrier.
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
    /// Makes later reads come from the device. After a barrier has failed, the host's cache can have
    /// bytes that the device lacks.
    fn forget_cached(&self) {}
    /// Whether opening the disk by its name would still give this same disk. A file that has been
    /// deleted still takes writes, but they are lost when the process ends.
    fn is_present(&self) -> bool {
        true
    }
    /// The disk's use of the host's file system, if it is a sparse file that takes space as it
    /// fills.
    fn host_share(&self) -> Option<HostShare> {
        None
    }
    /// Present if this is an encrypted disk that has been unlocked.
    fn encryption(&self) -> Option<Encryption<'_>> {
        None
    }
    /// Present if this disk is a standby's, on another machine.
    fn remote(&self) -> Option<&dyn Remote> {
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

/// What a disk on another machine can do besides.
///
/// The store takes such a disk out of service at its first failure, and goes on acknowledging. So it
/// must not fail, or say that it is not present, until the standby can no longer take over.
pub trait Remote {
    /// Starts a barrier, and returns the wait for its end. The local disks are flushed in between.
    fn begin_barrier(&self) -> Box<dyn FnOnce() -> io::Result<()> + '_>;
    /// Like [`Disk::write`], for whole blocks that the disk may hold already. Those need not be sent.
    fn write_changed(&self, offset: u64, blocks: &[IoSlice<'_>]) -> io::Result<()>;
}

/// How much space a sparse file takes on its file system, and how much more is available there.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct HostShare {
    /// Tells file systems apart: files on the same one share its free space.
    pub file_system: u64,
    /// What the file occupies now.
    pub allocated_bytes: u64,
    /// What the file system still has free for unprivileged users.
    pub free_bytes: u64,
}

/// What lies under an encrypted disk.
#[derive(Clone, Copy)]
pub struct Encryption<'a> {
    /// The disk that holds the encrypted bytes.
    pub(crate) raw: &'a dyn Disk,
    /// The key that unlocked it.
    pub(crate) key: &'a Key,
    /// The unencrypted header that the key opened, as each of its places should have it.
    pub(crate) headers: &'a [HeaderCopy],
}

/// One copy of an encrypted disk's header.
pub(crate) struct HeaderCopy {
    pub place: BlockNo,
    pub page: Page,
    /// Where the block that belongs at `place` is instead.
    pub displaced_to: BlockNo,
}

/// Stands in for the replica of this name, which could not be opened. All its I/O fails. It keeps
/// the replica in the list, so that the replica is reported and can be attached again later.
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
