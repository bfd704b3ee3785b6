//! Storage: disks, and the replicas of an image acting as one disk. This layer deals in blocks and
//! checksums, and knows nothing of what the blocks hold.
//!
//! - `disk`: the trait through which all I/O goes, so that tests can supply a simulated disk.
//! - `file_disk`: its implementation for regular files and block devices.
//! - `encrypted_disk`: a disk that encrypts another. `xts` is its cipher, and `key_file` what unlocks it.
//! - `volume`: mirroring, verified reads, and healing bad copies.

pub(crate) mod disk;
pub(crate) mod encrypted_disk;
pub(crate) mod file_disk;
pub(crate) mod key_file;
pub(crate) mod volume;
pub(crate) mod xts;
