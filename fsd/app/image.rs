//! Finding, making and opening the image and its mirrors at start.

use anyhow::{Context, bail};
use granta_store::{
    Access, Disk, FileDisk, Gid, OpenError, Options, Store, Uid, is_blank, mirror,
    object::{Kind, Template},
};
use rustix::process::{getegid, geteuid};
use std::{
    fs::DirBuilder,
    io,
    os::unix::fs::{DirBuilderExt, FileTypeExt},
    path::{self, Path, PathBuf},
    sync::Arc,
};

const SIZE_BYTES_DEFAULT: u64 = 64 << 30;

pub(crate) struct Image {
    path: PathBuf,
    /// The replicas that exist, locked.
    disks: Vec<Arc<dyn Disk>>,
    /// Those that have yet to be made, or cannot be opened.
    absent: Vec<PathBuf>,
}

/// Whether a mirror has failed in a way that its disk may be to blame for, which must not stop the service.
fn is_disk_failure(error: &OpenError) -> bool {
    matches!(error, OpenError::Io { .. })
}

fn is_device(path: &Path) -> bool {
    path.metadata().is_ok_and(|metadata| metadata.file_type().is_block_device())
}

impl Image {
    /// Locks those replicas that exist. Writes nothing to them.
    pub(crate) fn lock(path: Option<PathBuf>, mirrors: &[PathBuf]) -> anyhow::Result<Self> {
        let path = match path {
            Some(path) => path::absolute(path)?,
            None => {
                let path = granta_service::paths::default_image()?;
                let folder = path.parent().context("the default image has no folder")?;
                let made = DirBuilder::new().recursive(true).mode(0o700).create(folder);
                made.with_context(|| format!("cannot make {}", folder.display()))?;
                path
            }
        };
        let mut image = Self { path, disks: Vec::new(), absent: Vec::new() };
        let mut named = Vec::new();
        for replica in [&image.path].into_iter().chain(mirrors) {
            let replica = path::absolute(replica)?;
            let canonical = mirror::canonical(&replica);
            if named.contains(&canonical) {
                bail!("{} is named twice", replica.display());
            }
            named.push(canonical);
            let is_mirror = named.len() > 1;
            match FileDisk::open(&replica, Access::Write) {
                Ok(disk) if is_device(&replica) && is_blank(&disk) => image.absent.push(replica),
                Ok(disk) => image.disks.push(Arc::new(disk)),
                Err(OpenError::Io { cause, .. }) if cause.kind() == io::ErrorKind::NotFound => {
                    image.absent.push(replica)
                }
                Err(error) if is_mirror && is_disk_failure(&error) && !image.disks.is_empty() => {
                    image.absent.push(replica)
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(image)
    }

    /// Opens the store. It is made only if no replica exists: a lost image is filled from its mirror.
    pub(crate) fn open(
        mut self,
        size_bytes: Option<u64>,
        options: Options,
    ) -> anyhow::Result<Store> {
        let is_new = self.disks.is_empty();
        if is_new {
            // The only copy may be on a disk that is not mounted, and an empty store must not take its place.
            for mirror in self.absent.iter().skip(1) {
                let folder = mirror.parent().unwrap_or(mirror);
                folder.metadata().with_context(|| {
                    format!("cannot make the mirror, so no image was made: {}", folder.display())
                })?;
            }
            if is_device(&self.path) {
                bail!(
                    "{0} is blank; run `granta format {0}` to make an image on it",
                    self.path.display()
                );
            }
            let root =
                Template::new(Kind::Index, 0o755, Uid(geteuid().as_raw()), Gid(getegid().as_raw()));
            granta_store::create(&self.path, size_bytes.unwrap_or(SIZE_BYTES_DEFAULT), &root)?;
            tracing::info!(image = %self.path.display(), "made a new image");
            self.disks.push(Arc::new(FileDisk::open(&self.absent.remove(0), Access::Write)?));
        }
        let store = granta_store::open(self.disks, options)?;
        let actual = store.stats().size_bytes;
        if size_bytes.is_some_and(|asked| asked.abs_diff(actual) >= granta_store::BLOCK_BYTES) {
            tracing::warn!("the image keeps its size of {actual} bytes; `granta grow` enlarges it");
        }
        for path in &self.absent {
            match mirror::attach_path(&store, path) {
                Err(error) if is_disk_failure(&error) && !is_new => {
                    tracing::error!(%error, "serving without a replica; `granta mirror sync` takes it back");
                    mirror::attach_absent(&store, path)?;
                }
                outcome => outcome.context("cannot make the mirror")?,
            }
        }
        if store.stats().missing_replicas > 0 {
            tracing::warn!(
                "this image had mirrors that are not here; if one of them was used since, this one is stale"
            );
        }
        Ok(store)
    }
}
