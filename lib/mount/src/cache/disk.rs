//! Whole copies of immutable files, in a folder on the local disk.
//!
//! A copy holds the file's bytes, followed by their 8-byte XXH3 checksum. Its modification time is
//! set at each use, so that the least recently used can be removed first. Several mounts may share
//! the folder, so the size limit is approximate.
//!
//! Invariants:
//! - A copy's name identifies the server, the object and its version, so a copy is never stale.
//! - A copy gets that name only once it is complete, and is read only after its checksum matches.

use crate::base::error::Result;
use granta_wire::extension::{Info, Key, traits};
use parking_lot::Mutex;
use std::{
    fs::{self, DirBuilder, File},
    hash::Hasher,
    io::{self, Read, Write},
    os::unix::fs::DirBuilderExt,
    path::PathBuf,
    time::SystemTime,
};
use twox_hash::XxHash3_64;

const SUFFIX: &str = ".copy";
/// Sizes are rounded up to this, to estimate the space that a copy takes on disk.
const BLOCK_BYTES: u64 = 4096;

pub(crate) struct DiskCache {
    folder: PathBuf,
    limit_bytes: u64,
    /// The total at the last scan of the folder, plus what this mount has added since.
    used_bytes: Mutex<u64>,
}

/// The disk space that the copy of a file of `len` bytes takes, with its checksum.
fn disk_usage(len: u64) -> u64 {
    len.saturating_add(8).next_multiple_of(BLOCK_BYTES)
}

impl DiskCache {
    /// Creates the folder if it is missing, and shrinks it to the limit.
    pub(crate) fn open(folder: PathBuf, limit_bytes: u64) -> io::Result<Self> {
        let with_context = |error: io::Error| {
            io::Error::other(format!("cannot use {} as a cache: {error}", folder.display()))
        };
        DirBuilder::new().recursive(true).mode(0o700).create(&folder).map_err(with_context)?;
        let cache = Self { folder: folder.clone(), limit_bytes, used_bytes: Mutex::new(0) };
        *cache.used_bytes.lock() = cache.shrink(limit_bytes).map_err(with_context)?;
        Ok(cache)
    }

    fn path(&self, server: Key, info: &Info) -> PathBuf {
        let (server, Info { qid, stat, version, .. }) = (u128::from_be_bytes(server), info);
        self.folder.join(format!(
            "{server:x}-{:x}-{version:x}-{:x}-{:x}.{:x}{SUFFIX}",
            qid.path, stat.size, stat.mtime.sec, stat.mtime.nsec
        ))
    }

    /// Removes the least recently used copies until the rest fit in `bytes`. Returns their size.
    fn shrink(&self, bytes: u64) -> io::Result<u64> {
        let ours = fs::read_dir(&self.folder)?
            .flatten()
            .filter(|entry| entry.file_name().to_string_lossy().ends_with(SUFFIX));
        let mut all = Vec::from_iter(ours.filter_map(|entry| {
            entry.metadata().ok().and_then(|found| {
                Some((
                    found.modified().ok()?,
                    found.len().next_multiple_of(BLOCK_BYTES),
                    entry.path(),
                ))
            })
        }));
        all.sort();
        let mut used = all.iter().map(|(_, len, _)| len).sum::<u64>();
        for (_, len, path) in all {
            if used > bytes && fs::remove_file(path).is_ok() {
                used -= len;
            }
        }
        Ok(used)
    }

    /// Copies a file into the cache, or marks its existing copy as just used. `read` returns the
    /// file's bytes from an offset.
    ///
    /// It skips a file that is not immutable, is empty, or would take over a quarter of the cache.
    pub(crate) fn insert(
        &self,
        server: Key,
        info: &Info,
        mut read: impl FnMut(u64) -> Result<Vec<u8>>,
    ) -> io::Result<()> {
        let size = info.stat.size;
        if !info.has(traits::IMMUTABLE) || size == 0 || size > self.limit_bytes / 4 {
            return Ok(());
        }
        let path = self.path(server, info);
        if let Ok(copy) = File::open(&path) {
            return copy.set_modified(SystemTime::now());
        }
        let mut used = self.used_bytes.lock();
        if *used + disk_usage(size) > self.limit_bytes {
            // Free an extra eighth, so that the next insertions need not scan the folder.
            *used = self.shrink((self.limit_bytes / 8 * 7).saturating_sub(disk_usage(size)))?;
        }
        *used += disk_usage(size);
        drop(used);
        // The temporary file has the same suffix, so `shrink` removes one that a crash leaves.
        let (mut temporary, mut sum, mut done) =
            (tempfile::NamedTempFile::with_suffix_in(SUFFIX, &self.folder)?, XxHash3_64::new(), 0);
        while done < size {
            let bytes = Some(read(done)?)
                .filter(|bytes| !bytes.is_empty())
                .ok_or(io::ErrorKind::UnexpectedEof)?;
            sum.write(&bytes);
            temporary.write_all(&bytes)?;
            done += bytes.len() as u64;
        }
        temporary.write_all(&sum.finish().to_le_bytes())?;
        Ok(temporary.persist(path).map(drop)?)
    }

    /// Opens a file's copy, if there is one and its checksum matches. A damaged copy is removed.
    pub(crate) fn open_verified(&self, server: Key, info: &Info) -> Option<File> {
        let path = self.path(server, info);
        let mut copy = File::open(&path).ok()?;
        let (mut sum, mut chunk, mut stored) = (XxHash3_64::new(), Vec::new(), [0; 8]);
        let mut data = (&mut copy).take(info.stat.size);
        while (&mut data).take(1 << 20).read_to_end(&mut chunk).is_ok_and(|len| len > 0) {
            sum.write(&chunk);
            chunk.clear();
        }
        if data.limit() == 0
            && copy.read_exact(&mut stored).is_ok()
            && stored == sum.finish().to_le_bytes()
        {
            return Some(copy);
        }
        tracing::warn!(path = %path.display(), "removed a damaged copy");
        let _ = fs::remove_file(path);
        None
    }
}
