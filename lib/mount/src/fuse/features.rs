//! The FUSE features that are agreed with the kernel at INIT.

use crate::{fuse::services::Common, handles::write_buffer::IO_BYTES_MAX};
use fuser::{InitFlags, KernelConfig};
use std::io;

/// How many asynchronous requests the kernel may have outstanding. Releases and read-ahead share
/// this limit, so it is high enough that a few releases waiting for the server do not stop reads.
const BACKGROUND_REQUESTS_MAX: u16 = 128;

/// Turns on the FUSE features that the mount uses. Fails if the kernel lacks a required one.
pub(super) fn negotiate(config: &mut KernelConfig, common: &Common) -> io::Result<()> {
    // ATOMIC_O_TRUNC is left out on purpose. With it we would truncate as we open, but the kernel
    // can still refuse the truncation after that, as it does for a running program or under
    // Landlock.
    let mut required = InitFlags::FUSE_DONT_MASK
        | InitFlags::FUSE_NO_OPENDIR_SUPPORT
        | InitFlags::FUSE_CACHE_SYMLINKS
        | InitFlags::FUSE_EXPORT_SUPPORT
        | InitFlags::FUSE_DO_READDIRPLUS
        | InitFlags::FUSE_PARALLEL_DIROPS
        | InitFlags::FUSE_POSIX_ACL;
    let locks = InitFlags::FUSE_POSIX_LOCKS | InitFlags::FUSE_FLOCK_LOCKS;
    required.set(locks, !common.settings.has_local_locks);
    let refused = |flags| io::Error::other(format!("this kernel's FUSE lacks {flags:?}"));
    config.add_capabilities(required).map_err(refused)?;
    // Without this, the kernel asks for the xattr `security.capability` before every write.
    let _ = config.add_capabilities(InitFlags::FUSE_HANDLE_KILLPRIV_V2);
    let _ = config.set_max_write(IO_BYTES_MAX as u32);
    let _ = config.set_max_background(BACKGROUND_REQUESTS_MAX);
    Ok(())
}
