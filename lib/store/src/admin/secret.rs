//! Replacing the secret from which a server's keys are derived, after it may have been copied.

use crate::admin::standby::receiving::Description;
use crate::base::error::{Error, OpenError};
use crate::base::random;
use crate::device::disk::Disk;
use crate::features::gc::grant_sweep::Sweep;
use crate::mvcc::step::Step;
use crate::objects::{grant, portal};
use crate::runtime::open;
use crate::store::handle::Options;
use std::sync::Arc;

/// What [`replace`] did.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Report {
    /// How many grants it ended.
    pub grants: u64,
    /// Whether the server kept its identity, because the other members of a cluster know it by that.
    pub keeps_identity: bool,
}

/// Ends every grant of an image that is not being served, and gives it a new secret.
pub fn replace(disks: Vec<Arc<dyn Disk>>, options: Options) -> Result<Report, OpenError> {
    if let Some(disk) = disks.first()
        && Description::read(&disks)?.is_some_and(|image| image.epoch > 0)
    {
        let cause = "it is one of a pair, whose other image would keep the old secret; first remove \
                     the standby with `granta mirror remove`";
        return Err(OpenError::io(disk.name())(std::io::Error::other(cause)));
    }
    let store = open::open(disks, options)?;
    let (mut grants, mut last) = (0, Default::default());
    while let Some(id) = store.run(|step| grant::next(step, last))? {
        grants += u64::from(store.run(|step| grant::find(step, id))?.is_some());
        last = id;
    }
    let mut sweep = Sweep::default();
    while sweep.step(&store, |_: &mut Step<'_>, _, _: &_| Ok(true))? {}
    let keeps_identity = store.run(portal::is_enabled)?;
    if keeps_identity {
        store.engine.upgrade()?;
    }
    // The log is empty after this, so its seed can be replaced too.
    store.checkpoint()?;
    let mut superblock = store.engine.superblock.lock();
    superblock.identity = keeps_identity.then(|| superblock.identity.unwrap_or(superblock.secret));
    superblock.secret = random::secret().map_err(Error::from)?;
    superblock.log_seed = random::random().map_err(Error::from)?;
    superblock.publish(&store.engine.volume).map_err(Error::from)?;
    Ok(Report { grants, keeps_identity })
}
