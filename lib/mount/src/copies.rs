//! Immutable files, kept whole on the local disk. Each is its bytes and then their XXH3; its time of
//! modification is that of its last use. Several mounts may share the folder.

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
const BLOCK_BYTES: u64 = 4096;

pub struct Copies {
    folder: PathBuf,
    limit_bytes: u64,
    /// As of the last look at the folder, and with what we have added since.
    used_bytes: Mutex<u64>,
}

fn footprint(len: u64) -> u64 {
    len.saturating_add(8).next_multiple_of(BLOCK_BYTES)
}

impl Copies {
    pub fn open(folder: PathBuf, limit_bytes: u64) -> io::Result<Self> {
        let named = |error: io::Error| {
            io::Error::other(format!("cannot use {} as a cache: {error}", folder.display()))
        };
        DirBuilder::new().recursive(true).mode(0o700).create(&folder).map_err(named)?;
        let copies = Self { folder: folder.clone(), limit_bytes, used_bytes: Mutex::new(0) };
        *copies.used_bytes.lock() = copies.shrink(limit_bytes).map_err(named)?;
        Ok(copies)
    }

    fn path(&self, server: Key, info: &Info) -> PathBuf {
        let (server, Info { qid, stat, version, .. }) = (u128::from_be_bytes(server), info);
        self.folder.join(format!(
            "{server:x}-{:x}-{version:x}-{:x}-{:x}.{:x}{SUFFIX}",
            qid.path, stat.size, stat.mtime.sec, stat.mtime.nsec
        ))
    }

    /// Removes the least recently used until at most `bytes` are left, and returns how many are.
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

    /// Notes the use of a file, and copies it if it is immutable and has no copy yet.
    pub fn ensure(
        &self,
        server: Key,
        info: &Info,
        mut read: impl FnMut(u64) -> crate::Result<Vec<u8>>,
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
        if *used + footprint(size) > self.limit_bytes {
            *used = self.shrink((self.limit_bytes / 8 * 7).saturating_sub(footprint(size)))?;
        }
        *used += footprint(size);
        drop(used);
        // One that is left by a crash is cleared away like any other.
        let (mut draft, mut sum, mut done) =
            (tempfile::NamedTempFile::with_suffix_in(SUFFIX, &self.folder)?, XxHash3_64::new(), 0);
        while done < size {
            let bytes = Some(read(done)?)
                .filter(|bytes| !bytes.is_empty())
                .ok_or(io::ErrorKind::UnexpectedEof)?;
            sum.write(&bytes);
            draft.write_all(&bytes)?;
            done += bytes.len() as u64;
        }
        draft.write_all(&sum.finish().to_le_bytes())?;
        Ok(draft.persist(path).map(drop)?)
    }

    /// A file's copy, if it has one and that is sound. One that is not is removed.
    pub fn check(&self, server: Key, info: &Info) -> Option<File> {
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
