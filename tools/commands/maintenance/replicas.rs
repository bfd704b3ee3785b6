//! The arguments that name a stopped image and its mirrors, and opening those.

use crate::base::output::warn;
use anyhow::ensure;
use granta_store::{
    Access, Disk, FileDisk, OpenError,
    encryption::{self, Key},
    mirror::{self, Roster},
};
use std::{collections::BTreeSet, path::PathBuf, sync::Arc};

pub(super) type Disks = Vec<Arc<dyn Disk>>;

#[derive(clap::Args)]
pub(super) struct Replicas {
    /// The image file or block device
    pub image: PathBuf,
    /// A mirror of the image; may be repeated, and all should be given
    #[arg(long, value_name = "IMAGE")]
    mirror: Vec<PathBuf>,
    /// The image's key, if it is encrypted
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
}

impl Replicas {
    pub(super) fn key(&self) -> Result<Option<Key>, OpenError> {
        self.key_file.as_deref().map(Key::read).transpose()
    }

    /// Opens and locks them all, the image first. Those that are encrypted stay so.
    pub(super) fn open_raw(&self, access: Access) -> anyhow::Result<Disks> {
        let (mut named, mut disks) = (BTreeSet::new(), Disks::new());
        for path in [&self.image].into_iter().chain(&self.mirror) {
            ensure!(
                named.insert(mirror::canonical(path)),
                "{} is named twice; give each replica once",
                path.display()
            );
            disks.push(Arc::new(FileDisk::open(path, access)?));
        }
        Ok(disks)
    }

    /// Opens and unlocks them all. It warns of stale mirrors, which will not be `done` with the rest.
    pub(super) fn open(&self, access: Access, done: &str) -> anyhow::Result<(Disks, Roster)> {
        let key = self.key()?;
        let unlock = |disk| encryption::unlock(disk, key.as_ref());
        let disks = self.open_raw(access)?.into_iter().map(unlock).collect::<Result<Disks, _>>()?;
        let roster = mirror::roster(disks.clone())?;
        for disk in disks.iter().filter(|disk| key.is_some() && disk.encryption().is_none()) {
            warn(format_args!("{} is not encrypted, so the key is not used for it", disk.name()));
        }
        for stale in &roster.stale {
            let message = format!(
                "{stale} is stale (older than another replica), so it was not {done}; fsd will \
                 bring it up to date"
            );
            ensure!(
                stale != disks[0].name(),
                "{message}. Check it alone, or give the newer replica first"
            );
            warn(message);
        }
        Ok((disks, roster))
    }
}
