//! Encrypting a disk before an image is written to it, unlocking one, and changing its key.
//!
//! Each replica is encrypted or not by itself. So an image is encrypted by giving it an encrypted
//! mirror, and then removing the original.

use crate::base::block::BLOCK_BYTES;
use crate::base::error::OpenError;
use crate::base::random;
use crate::device::disk::Disk;
use crate::device::encrypted_disk::EncryptedDisk;
use crate::device::key_file::{Key, KeyError};
use crate::device::xts::Xts;
use crate::format::geometry::Geometry;
use crate::format::key_header::{DataKey, KeyHeader};
use crate::format::superblock::Superblock;
use std::sync::Arc;
use zeroize::Zeroizing;

/// Makes a disk an encrypted one, ready for `format` with the same size. What it held is lost. With
/// no key, it is returned as it is.
pub fn encrypt(
    disk: Arc<dyn Disk>,
    size_bytes: u64,
    key: Option<&Key>,
) -> Result<Arc<dyn Disk>, OpenError> {
    match key {
        Some(key) => initialize(disk, Geometry::for_size(size_bytes)?, key),
        None => Ok(disk),
    }
}

/// Like [`encrypt`], for an image with this geometry.
pub(crate) fn initialize(
    disk: Arc<dyn Disk>,
    geometry: Geometry,
    key: &Key,
) -> Result<Arc<dyn Disk>, OpenError> {
    let mut data_key = Zeroizing::new([0; _]);
    let mut write = || {
        random::fill(&mut *data_key)?;
        let header = KeyHeader::seal(geometry, &data_key, key)?;
        disk.grow(geometry.size_bytes())?;
        // What the disk held before would otherwise stay readable.
        disk.release(0, geometry.size_bytes());
        Superblock::erase_all(&*disk, geometry)?;
        for copy in header.copies() {
            disk.preallocate(copy.place.offset_bytes(), BLOCK_BYTES)?;
            copy.write(&*disk)?;
        }
        Ok(header)
    };
    let header = write().map_err(OpenError::io(disk.name()))?;
    Ok(Arc::new(EncryptedDisk::new(disk, Xts::new(&data_key), key.clone(), header.copies())))
}

/// The first header that one of `keys` opens, and its data key. `None` if the disk is not encrypted.
fn open_header(disk: &dyn Disk, keys: &[&Key]) -> Result<Option<(KeyHeader, DataKey)>, OpenError> {
    let headers = KeyHeader::find(disk)?;
    let mut tries = keys.iter().flat_map(|key| headers.iter().map(move |header| (header, key)));
    match tries.find_map(|(header, key)| Some((header.clone(), header.open(key)?))) {
        None if headers.is_empty() => Ok(None),
        None if keys.is_empty() => Err(KeyError::Missing.about(disk.name())),
        None => Err(KeyError::Wrong.about(disk.name())),
        opened => Ok(opened),
    }
}

/// The disk through which the image on `disk` can be opened. That is `disk` itself if it is not
/// encrypted, which [`Disk::encryption`] tells. It writes nothing.
pub fn unlock(disk: Arc<dyn Disk>, key: Option<&Key>) -> Result<Arc<dyn Disk>, OpenError> {
    Ok(match open_header(&*disk, key.as_slice())?.zip(key) {
        Some(((header, data_key), key)) => {
            Arc::new(EncryptedDisk::new(disk, Xts::new(&data_key), key.clone(), header.copies()))
        }
        None => disk,
    })
}

/// Makes `new` the key of some disks that have not been unlocked. Nothing is written unless `old`
/// or `new` opens each. If it is cut short, it can be run again.
pub fn change_key(disks: &[Arc<dyn Disk>], old: &Key, new: &Key) -> Result<(), OpenError> {
    if let Some(disk) = disks.first().filter(|_| old.bytes() == new.bytes()) {
        return Err(KeyError::Unchanged.about(disk.name()));
    }
    let mut headers = Vec::new();
    for disk in disks {
        let Some((header, data_key)) = open_header(&**disk, &[old, new])? else {
            Superblock::find(&**disk)?;
            return Err(KeyError::Unencrypted.about(disk.name()));
        };
        let sealed = KeyHeader::seal(header.geometry(), &data_key, new);
        headers.push(sealed.map_err(OpenError::io(disk.name()))?);
    }
    for (disk, header) in disks.iter().zip(headers) {
        let written = header.copies().iter().try_for_each(|copy| copy.write(&**disk));
        written.map_err(OpenError::io(disk.name()))?;
    }
    Ok(())
}
