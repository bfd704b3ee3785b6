//! Finds the key of an encrypted image.

use granta_store::{OpenError, encryption::Key};
use std::{env, path::PathBuf};

/// The name of the systemd credential that holds the key.
const CREDENTIAL: &str = "granta.key";

/// Reads the key from `file`, or else from the credential, if the service has been given one.
pub(crate) fn read(file: Option<PathBuf>) -> Result<Option<Key>, OpenError> {
    let credentials = env::var_os("CREDENTIALS_DIRECTORY").filter(|folder| !folder.is_empty());
    let credential = credentials.map(|folder| PathBuf::from(folder).join(CREDENTIAL));
    // A credential that cannot be examined is an error, and never a reason not to encrypt.
    let credential = credential.filter(|path| path.try_exists().unwrap_or(true));
    file.or(credential).map(|path| Key::read(&path)).transpose()
}
