//! Finds, makes and opens the image and its mirrors at start. Each of those files is a replica.
//!
//! Invariants: a new, empty store is made only if no replica exists. With a key, the store is
//! served only if it has an encrypted replica, or is about to get one.

use crate::pair::follower::Replicas;
use anyhow::{Context, bail};
use granta_store::{
    Access, Disk, FileDisk, Gid, OpenError, Options, Store, Uid,
    encryption::{self, Key, KeyError},
    is_blank, mirror,
    object::{Kind, Template},
    standby::{self, Blueprint, Description, Holdings},
};
use rustix::process::{getegid, geteuid};
use std::{
    fs::DirBuilder,
    io,
    os::unix::fs::{DirBuilderExt, FileTypeExt},
    path::{self, Path, PathBuf},
    sync::Arc,
};

/// The size of a new image without `--size`.
const SIZE_BYTES_DEFAULT: u64 = 64 << 30;

/// The replicas named on the command line, after they are locked and before the store is opened.
pub(crate) struct Image {
    /// The first replica, as an absolute path.
    path: PathBuf,
    /// The replicas that exist, open and locked.
    disks: Vec<Arc<dyn Disk>>,
    /// The replicas that have yet to be made or cannot be opened, in the order they were named.
    absent: Vec<PathBuf>,
    key: Option<Key>,
}

/// Whether an error may be the fault of the disk, and not of the flags. A mirror that fails in this
/// way must not keep fsd from starting.
fn is_disk_failure(error: &OpenError) -> bool {
    matches!(error, OpenError::Io { .. }) && KeyError::within(error).is_none()
}

fn is_device(path: &Path) -> bool {
    path.metadata().is_ok_and(|metadata| metadata.file_type().is_block_device())
}

impl Image {
    /// Locks the replicas that exist, so that no other process can use them. Writes nothing to
    /// them. With no `path`, it uses the default image, and makes that image's directory.
    pub(crate) fn lock(
        path: Option<PathBuf>,
        mirrors: &[PathBuf],
        key: Option<Key>,
    ) -> anyhow::Result<Self> {
        let path = match path {
            Some(path) => path::absolute(path)?,
            None => {
                let path = granta_service::paths::default_image()?;
                let directory = path
                    .parent()
                    .context("the default image has no parent directory; name an image")?;
                let made = DirBuilder::new().recursive(true).mode(0o700).create(directory);
                made.with_context(|| format!("cannot make {}", directory.display()))?;
                path
            }
        };
        let mut image = Self { path, disks: Vec::new(), absent: Vec::new(), key };
        let mut named = Vec::new();
        for replica in [&image.path].into_iter().chain(mirrors) {
            let replica = path::absolute(replica)?;
            let canonical = mirror::canonical(&replica);
            if named.contains(&canonical) {
                bail!(
                    "{} is named twice; the image and each mirror must be different files",
                    replica.display()
                );
            }
            named.push(canonical);
            let is_mirror = named.len() > 1;
            match FileDisk::open(&replica, Access::Write) {
                Ok(disk) if is_device(&replica) && is_blank(&disk) => image.absent.push(replica),
                Ok(disk) => {
                    image.disks.push(encryption::unlock(Arc::new(disk), image.key.as_ref())?)
                }
                Err(OpenError::Io { cause, .. }) if cause.kind() == io::ErrorKind::NotFound => {
                    image.absent.push(replica)
                }
                Err(error) if is_mirror && is_disk_failure(&error) && !image.disks.is_empty() => {
                    image.absent.push(replica)
                }
                Err(error) => return Err(error.into()),
            }
        }
        let is_plain = image.disks.iter().all(|disk| disk.encryption().is_none());
        if image.key.is_some() && is_plain && image.absent.is_empty() {
            // What is no image at all is refused as that.
            mirror::roster(image.disks.clone())?;
            bail!(
                "{} is not encrypted, but a key was given; to encrypt it, run fsd with the key and \
                 --mirror NEW_FILE, which will be an encrypted copy",
                image.path.display()
            );
        }
        Ok(image)
    }

    /// Opens the store, and attaches the absent replicas so that they can be filled. It makes a new
    /// store only if no replica exists: a lost image is filled from its mirror instead.
    pub(crate) fn open(
        &mut self,
        size_bytes: Option<u64>,
        options: Options,
    ) -> anyhow::Result<Store> {
        let is_new = self.disks.is_empty();
        if is_new {
            // A mirror's directory may be missing because its disk is not mounted. That disk may
            // hold the only copy of the store, and an empty store must not take its place.
            for mirror in self.absent.iter().skip(1) {
                let directory = mirror.parent().unwrap_or(mirror);
                directory.metadata().with_context(|| {
                    format!(
                        "no image was made, because a mirror's directory cannot be reached; \
                         mount or make {}",
                        directory.display()
                    )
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
            let size_bytes = size_bytes.unwrap_or(SIZE_BYTES_DEFAULT);
            FileDisk::create(&self.path, |disk| {
                let disk = encryption::encrypt(Arc::new(disk), size_bytes, self.key.as_ref())?;
                granta_store::format(disk, size_bytes, &root, Options::default())
            })?;
            tracing::info!(image = %self.path.display(), "made a new image");
            let disk = Arc::new(FileDisk::open(&self.absent.remove(0), Access::Write)?);
            self.disks.push(encryption::unlock(disk, self.key.as_ref())?);
        }
        let store = granta_store::open(std::mem::take(&mut self.disks), options)?;
        if let Some(key) = self.key.take() {
            store.key.get_or_init(|| key);
            for replica in store.unencrypted_replicas() {
                tracing::warn!(
                    replica,
                    "a replica is not encrypted; once an encrypted one is current, run \
                     `granta mirror remove` on it, and delete it"
                );
            }
        }
        let actual = store.stats().size_bytes;
        if size_bytes.is_some_and(|asked| asked.abs_diff(actual) >= granta_store::BLOCK_BYTES) {
            tracing::warn!(
                "--size is ignored, because the image exists and has {actual} bytes; \
                 `granta grow` enlarges it"
            );
        }
        for path in &self.absent {
            match mirror::attach_path(&store, path) {
                Err(error) if is_disk_failure(&error) && !is_new => {
                    tracing::error!(
                        %error,
                        "serving without a replica that cannot be opened; \
                         mend its disk, then run `granta mirror sync`"
                    );
                    mirror::attach_absent(&store, path)?;
                }
                outcome => outcome.context("cannot make the mirror")?,
            }
        }
        if store.stats().missing_replicas > 0 && Description::of(&store).epoch == 0 {
            tracing::warn!(
                "this image has mirrors that were not given with --mirror; \
                 if one of them has been served since, this image lacks its changes"
            );
        }
        Ok(store)
    }
}

impl Replicas for Image {
    fn describe(&self) -> anyhow::Result<Option<Description>> {
        Ok(Description::read(&self.disks)?)
    }

    fn is_encrypted(&self) -> bool {
        match self.disks.first().filter(|_| self.absent.first() != Some(&self.path)) {
            Some(disk) => disk.encryption().is_some(),
            None => self.key.is_some(),
        }
    }

    fn prepare(
        &mut self,
        blueprint: &Blueprint,
    ) -> anyhow::Result<(Arc<dyn Disk>, Holdings, bool)> {
        if self.absent.first() != Some(&self.path)
            && self.disks.first().is_some_and(|it| !it.is_present())
        {
            // The file has been deleted.
            self.disks.remove(0);
            self.absent.insert(0, self.path.clone());
        }
        let is_new = self.absent.first() == Some(&self.path);
        if is_new {
            let format = |disk| standby::format(Arc::new(disk), blueprint, self.key.as_ref());
            if is_device(&self.path) {
                format(FileDisk::open(&self.path, Access::Write)?)?;
            } else {
                FileDisk::create(&self.path, format)?;
            }
            tracing::info!(image = %self.path.display(), "made a new image");
            let disk = Arc::new(FileDisk::open(&self.path, Access::Write)?);
            self.disks.insert(0, encryption::unlock(disk, self.key.as_ref())?);
            self.absent.remove(0);
        }
        let (disk, mirrors) = self.disks.split_first().context("there is no image")?;
        Ok((disk.clone(), standby::prepare(disk, mirrors, blueprint)?, is_new))
    }
}
