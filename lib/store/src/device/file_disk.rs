//! [`FileDisk`]: a [`Disk`] that is a regular file or a block device.
//!
//! Invariants: a `FileDisk` holds an exclusive lock on its file, unless it came from `peek`. Its
//! writes happen one at a time.

use crate::base::block::BLOCK_SIZE;
use crate::base::error::{OpenError, Result};
use crate::device::disk::{Disk, HostShare};
use parking_lot::Mutex;
use rustix::{
    fs::{Advice, AtFlags, CWD, FallocateFlags, OFlags, StatxFlags, makedev, statx},
    io::{Errno, ReadWriteFlags},
};
use std::{
    fs::{File, TryLockError},
    io::{self, IoSlice, IoSliceMut, Seek, SeekFrom},
    num::NonZeroU64,
    os::{
        fd::AsRawFd,
        unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt},
    },
    path::{Path, PathBuf},
};

/// The kernel's limit on buffers in one call.
const BUFFERS_MAX: usize = 1024;

/// How to open a [`FileDisk`]. It is locked against other processes either way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Only for reading.
    Read,
    /// For reading and writing.
    Write,
}

/// A regular file or a block device, locked against other processes.
pub struct FileDisk {
    file: File,
    name: String,
    is_device: bool,
    /// The absolute path of a regular file, and its device and inode numbers. `None` for a block
    /// device, and for a file that is being made and has no name yet.
    identity: Option<(PathBuf, [u64; 2])>,
    /// The handle for uncached writes, or `None` if the host cannot do them. Every write takes this
    /// lock, because the host reports EIO if a cached write races with a direct one nearby.
    direct: Mutex<Option<File>>,
}

/// Opens `file` again with O_DIRECT. Returns `None` if it is read-only, or if the host's file
/// system does not support that.
fn reopen_direct(file: &File) -> Option<File> {
    let mut options = File::options();
    options.write(true).custom_flags(OFlags::DIRECT.bits().cast_signed());
    let is_writable = rustix::fs::fcntl_getfl(file).ok()?.contains(OFlags::RDWR);
    is_writable.then(|| options.open(format!("/proc/self/fd/{}", file.as_raw_fd())))?.ok()
}

fn write_all(file: &File, mut offset: u64, mut buffers: &mut [IoSlice<'_>]) -> io::Result<()> {
    while !buffers.is_empty() {
        let count = buffers.len().min(BUFFERS_MAX);
        match rustix::io::pwritev(file, &buffers[..count], offset) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(done) => {
                offset += done as u64;
                IoSlice::advance_slices(&mut buffers, done);
            }
            Err(Errno::INTR) => {}
            Err(errno) => return Err(errno.into()),
        }
    }
    Ok(())
}

/// The device and inode numbers, which together identify a file.
fn inode(metadata: &std::fs::Metadata) -> [u64; 2] {
    [metadata.dev(), metadata.ino()]
}

impl FileDisk {
    /// Opens and locks an existing file or block device. It does not look at the contents.
    pub fn open(path: &Path, access: Access) -> Result<Self, OpenError> {
        let name = path.display().to_string();
        let kind = path.metadata().map_err(OpenError::io(&name))?.file_type();
        if !kind.is_file() && !kind.is_block_device() {
            return Err(OpenError::NotAnImage(name));
        }
        // On a block device, O_EXCL also fails if the device is mounted.
        let flags = if kind.is_block_device() { OFlags::EXCL } else { OFlags::empty() };
        let mut options = File::options();
        options.read(true).write(access == Access::Write).custom_flags(flags.bits().cast_signed());
        match options.open(path) {
            Ok(file) if kind.is_block_device() => Self::lock(file, name, true),
            Ok(file) => {
                let identity = std::path::absolute(path)
                    .and_then(|path| Ok((path, inode(&file.metadata()?))))
                    .map_err(OpenError::io(&name))?;
                Ok(Self { identity: Some(identity), ..Self::lock(file, name, false)? })
            }
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
                Err(OpenError::InUse(name))
            }
            Err(cause) => Err(OpenError::Io { name, cause }),
        }
    }

    /// Makes a private file at `path`, which must not exist. The name appears only once `fill` has
    /// succeeded, so a failure or a crash leaves no half-made image there.
    pub fn create(
        path: &Path,
        fill: impl FnOnce(Self) -> Result<(), OpenError>,
    ) -> Result<(), OpenError> {
        let name = path.display().to_string();
        let parent = path.parent().filter(|dir| !dir.as_os_str().is_empty());
        let parent = parent.unwrap_or(Path::new("."));
        let directory = File::open(parent).map_err(OpenError::io(parent.display()))?;
        let temporary = tempfile::Builder::new().prefix(".granta-new-").tempfile_in(parent);
        let (file, temporary) = temporary.map_err(OpenError::io(&name))?.into_parts();
        fill(Self::lock(file, name.clone(), false)?)?;
        let named = temporary.persist_noclobber(path).map_err(|failed| failed.error);
        named.and_then(|()| directory.sync_all()).map_err(OpenError::io(name))
    }

    /// Opens a file for reading without locking it, so it works while another process uses the
    /// file.
    pub(crate) fn peek(path: &Path) -> io::Result<Self> {
        let (file, name) = (File::open(path)?, path.display().to_string());
        Ok(Self { direct: Mutex::new(None), file, name, is_device: false, identity: None })
    }

    /// Takes the exclusive lock on an open file, or fails at once if another process has it.
    fn lock(file: File, name: String, is_device: bool) -> Result<Self, OpenError> {
        // This doubles how far the host reads ahead, once it sees that reads are in order.
        let _ = rustix::fs::fadvise(&file, 0, None::<NonZeroU64>, Advice::Sequential);
        match file.try_lock() {
            Ok(()) => Ok(Self {
                direct: Mutex::new(reopen_direct(&file)),
                file,
                name,
                is_device,
                identity: None,
            }),
            Err(TryLockError::WouldBlock) => Err(OpenError::InUse(name)),
            Err(TryLockError::Error(cause)) => Err(OpenError::Io { name, cause }),
        }
    }

    /// Asks the host to forget its copy of the image, so that reads come from the device.
    pub fn drop_host_cache(&self) {
        let _ = rustix::fs::fadvise(&self.file, 0, None::<NonZeroU64>, Advice::DontNeed);
    }
}

impl Disk for FileDisk {
    fn name(&self) -> &str {
        &self.name
    }

    fn size_bytes(&self) -> io::Result<u64> {
        (&self.file).seek(SeekFrom::End(0))
    }

    fn grow(&self, size_bytes: u64) -> io::Result<()> {
        match self.size_bytes()? {
            size if size >= size_bytes => Ok(()),
            size if self.is_device => Err(io::Error::other(format!("it has only {size} bytes"))),
            _ => self.file.set_len(size_bytes).and_then(|()| self.file.sync_all()),
        }
    }

    fn read(&self, mut offset: u64, mut buffers: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        while !buffers.is_empty() {
            let count = buffers.len().min(BUFFERS_MAX);
            match rustix::io::preadv(&self.file, &mut buffers[..count], offset) {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(done) => {
                    offset += done as u64;
                    IoSliceMut::advance_slices(&mut buffers, done);
                }
                Err(Errno::INTR) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
        Ok(())
    }

    fn read_if_ready(&self, offset: u64, buffers: &mut [IoSliceMut<'_>]) -> bool {
        let wanted = buffers.iter().map(|buffer| buffer.len()).sum();
        rustix::io::preadv2(&self.file, buffers, offset, ReadWriteFlags::NOWAIT) == Ok(wanted)
    }

    fn next_data(&self, offset: u64) -> u64 {
        match rustix::fs::seek(&self.file, rustix::fs::SeekFrom::Data(offset)) {
            Err(Errno::NXIO) if !self.is_device => u64::MAX,
            found => found.unwrap_or(offset),
        }
    }

    fn prefetch(&self, offset: u64, len: u64) {
        if let Some(len) = NonZeroU64::new(len) {
            let _ = rustix::fs::fadvise(&self.file, offset, Some(len), Advice::WillNeed);
        }
    }

    fn write(&self, offset: u64, buffers: &mut [IoSlice<'_>]) -> io::Result<()> {
        let _one_at_a_time = self.direct.lock();
        write_all(&self.file, offset, buffers)
    }

    fn write_uncached(&self, offset: u64, buffers: &mut [IoSlice<'_>]) -> io::Result<()> {
        let is_aligned = buffers.iter().all(|it| (it.as_ptr().addr() | it.len()) % BLOCK_SIZE == 0);
        let mut direct = self.direct.lock();
        let file = direct.as_ref().filter(|_| is_aligned);
        // A write uses up its list of buffers, and the fallback needs the list whole.
        match file.map(|file| write_all(file, offset, &mut buffers.to_vec())) {
            // The host wants a coarser alignment than a block.
            Some(Err(error)) if error.kind() == io::ErrorKind::InvalidInput => *direct = None,
            Some(outcome) => return outcome,
            None => {}
        }
        drop(direct);
        self.write(offset, buffers)
    }

    fn barrier(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn foretell(&self, offset: u64, len: u64) {
        self.prefetch(offset, len);
    }

    fn grant(&self, offset: u64, len: u64) -> io::Result<()> {
        self.preallocate(offset, len)
    }

    fn preallocate(&self, offset: u64, len: u64) -> io::Result<()> {
        if self.is_device {
            return Ok(());
        }
        match rustix::fs::fallocate(&self.file, FallocateFlags::KEEP_SIZE, offset, len) {
            Ok(()) | Err(Errno::OPNOTSUPP) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }

    fn release(&self, offset: u64, len: u64) {
        // A host that cannot punch holes just keeps the space.
        let flags = FallocateFlags::KEEP_SIZE | FallocateFlags::PUNCH_HOLE;
        let _ = rustix::fs::fallocate(&self.file, flags, offset, len);
    }

    fn forget_cached(&self) {
        self.drop_host_cache();
    }

    fn is_present(&self) -> bool {
        let Some((path, own)) = &self.identity else { return true };
        // Every commit asks this, so it avoids `metadata`, which reads the file's times. Since Linux
        // 6.13 that makes the next write stamp the inode anew, and the next flush then writes it.
        let quick = statx(CWD, path, AtFlags::empty(), StatxFlags::INO);
        if quick.is_ok_and(|s| [makedev(s.stx_dev_major, s.stx_dev_minor), s.stx_ino] == *own) {
            return true;
        }
        match path.metadata() {
            Ok(named) => inode(&named) == *own,
            Err(error) => {
                !matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
            }
        }
    }

    fn host_share(&self) -> Option<HostShare> {
        let (_, [file_system, _]) = self.identity.as_ref()?;
        // Some file systems report a size of zero, and then their free space means nothing.
        let host = rustix::fs::fstatvfs(&self.file).ok().filter(|host| host.f_blocks > 0)?;
        Some(HostShare {
            file_system: *file_system,
            allocated_bytes: self.file.metadata().ok()?.blocks().saturating_mul(512),
            free_bytes: host.f_bavail.saturating_mul(host.f_frsize),
        })
    }
}
