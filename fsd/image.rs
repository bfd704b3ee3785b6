//! Finding, making and opening the image and its mirrors at start.

use anyhow::{Context, bail};
use granta_store::{
    Access, Disk, FileDisk, Gid, OpenError, Options, Store, Uid, is_blank, mirror,
    object::{Kind, Template},
};
use rustix::process::{getegid, geteuid};
use std::{
    fs::DirBuilder,
    os::unix::fs::{DirBuilderExt, FileTypeExt},
    path::{self, Path, PathBuf},
    sync::Arc,
};

const SIZE_BYTES_DEFAULT: u64 = 64 << 30;

pub struct Image {
    path: PathBuf,
    /// The replicas that exist, locked.
    disks: Vec<Arc<dyn Disk>>,
    /// Those that have yet to be made.
    absent: Vec<PathBuf>,
}

fn is_device(path: &Path) -> bool {
    path.metadata().is_ok_and(|metadata| metadata.file_type().is_block_device())
}

impl Image {
    /// Locks those replicas that exist. Writes nothing to them.
    pub fn lock(path: Option<PathBuf>, mirrors: &[PathBuf]) -> anyhow::Result<Self> {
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
            if named.contains(&replica) {
                bail!("{} is named twice", replica.display());
            }
            named.push(replica.clone());
            if !replica.try_exists().with_context(|| replica.display().to_string())? {
                image.absent.push(replica);
                continue;
            }
            let disk = FileDisk::open(&replica, Access::Write)?;
            if is_device(&replica) && is_blank(&disk) {
                image.absent.push(replica);
            } else {
                image.disks.push(Arc::new(disk));
            }
        }
        Ok(image)
    }

    /// Opens the store. It is made only if no replica exists: a lost image is filled from its mirror.
    pub fn open(mut self, size_bytes: Option<u64>, options: Options) -> anyhow::Result<Store> {
        if self.disks.is_empty() {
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
        let store = Store::open(self.disks, options)?;
        let actual = store.stats().size_bytes;
        if size_bytes.is_some_and(|asked| asked.abs_diff(actual) >= granta_store::BLOCK_BYTES) {
            tracing::warn!("the image keeps its size of {actual} bytes; `granta grow` enlarges it");
        }
        for path in &self.absent {
            match mirror::attach_path(&store, path) {
                // A mirror's disk may be dead, which must not stop the service.
                Err(error @ OpenError::Io { .. }) if store.stats().missing_replicas > 0 => {
                    tracing::error!(%error, "serving without a mirror");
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
