//! Finds the key of an encrypted image.

use crate::pair::restart;
use granta_store::{OpenError, encryption::Key};
use rustix::fs::{MemfdFlags, Mode, fchmod, memfd_create};
use std::{env, fs::File, io::Write, os::fd::IntoRawFd, path::PathBuf};

/// The name of the systemd credential that holds the key.
const CREDENTIAL: &str = "granta.key";

/// Like [`read`], for a server that may restart itself to become a standby. A pipe can be read only
/// once, so the key is kept in a file in memory, which stays open across the restart.
pub(crate) fn read_and_keep(file: Option<PathBuf>) -> anyhow::Result<Option<Key>> {
    if let Some(kept) = restart::recall("KEY") {
        return Ok(Some(Key::read(kept.as_ref())?));
    }
    let Some(key) = read(file)? else { return Ok(None) };
    let mut copy = File::from(memfd_create("key", MemfdFlags::empty())?);
    fchmod(&copy, Mode::RUSR)?;
    copy.write_all(key.bytes())?;
    restart::remember("KEY", format!("/proc/self/fd/{}", copy.into_raw_fd()));
    Ok(Some(key))
}

/// Reads the key from `file`, or else from the credential, if the service has been given one.
pub(crate) fn read(file: Option<PathBuf>) -> Result<Option<Key>, OpenError> {
    let credentials = env::var_os("CREDENTIALS_DIRECTORY").filter(|folder| !folder.is_empty());
    let credential = credentials.map(|folder| PathBuf::from(folder).join(CREDENTIAL));
    // A credential that cannot be examined is an error, and never a reason not to encrypt.
    let credential = credential.filter(|path| path.try_exists().unwrap_or(true));
    file.or(credential).map(|path| Key::read(&path)).transpose()
}
