//! [`Key`]: the contents of a key file, which unlock an encrypted image.

use crate::base::error::OpenError;
use std::{
    fs::File,
    io::{self, Read},
    os::unix::fs::MetadataExt,
    path::Path,
    sync::Arc,
};
use zeroize::Zeroizing;

/// The least size of a key that is not text.
const RAW_BYTES_MIN: usize = 32;
/// The largest key file. Anything larger is surely a mistake, such as `/dev/urandom`.
const FILE_BYTES_MAX: usize = 64 << 10;

/// A passphrase, or raw random bytes. Clones share them, and the last one overwrites them.
#[derive(Clone)]
pub struct Key(Arc<Zeroizing<Vec<u8>>>);

/// What is wrong with a key, or with using it on some disk. It is the cause in an [`OpenError::Io`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    /// The disk is encrypted, and no key was given.
    #[error("it is encrypted; give its key with --key-file")]
    Missing,
    /// The disk is encrypted with another key.
    #[error("the key is wrong: it is encrypted with another; nothing was changed")]
    Wrong,
    /// The disk is not encrypted, but it has to be.
    #[error("it is not encrypted")]
    Unencrypted,
    /// The disk is not encrypted, and an encrypted store would be copied to it.
    #[error(
        "it is not encrypted, but the store is; delete it, and an encrypted mirror is made there"
    )]
    Exposing,
    /// The new key is the same as the old one.
    #[error("the new key is the same as the old one")]
    Unchanged,
    /// The key file has nothing in it.
    #[error("the key file is empty")]
    Empty,
    /// The key file is not text, and has too few bytes to be safe.
    #[error("a key file must hold a passphrase, or at least {RAW_BYTES_MIN} random bytes")]
    TooShort,
    /// The key file is too large to be one.
    #[error("a key file can have at most {FILE_BYTES_MAX} bytes")]
    TooLong,
}

impl KeyError {
    /// The error about a key that caused `error`, if any did.
    pub fn within(error: &OpenError) -> Option<Self> {
        let OpenError::Io { cause, .. } = error else { return None };
        cause.get_ref()?.downcast_ref().copied()
    }

    /// As an error about the disk or the file that has this name.
    pub(crate) fn about(self, name: impl ToString) -> OpenError {
        OpenError::io(name)(io::Error::new(io::ErrorKind::InvalidInput, self))
    }
}

impl Key {
    /// Text is a passphrase, less any line ends at its end. Anything else is a raw key.
    pub fn new(mut bytes: &[u8]) -> Result<Self, KeyError> {
        if bytes.len() > FILE_BYTES_MAX {
            return Err(KeyError::TooLong);
        } else if let Some(text) = as_text(bytes) {
            bytes = text.trim_end_matches(['\r', '\n']).as_bytes();
        } else if bytes.len() < RAW_BYTES_MIN {
            return Err(KeyError::TooShort);
        }
        if bytes.is_empty() {
            Err(KeyError::Empty)
        } else {
            Ok(Self(Arc::new(bytes.to_vec().into())))
        }
    }

    /// Reads a key file, which may be a pipe. See [`Self::new`].
    pub fn read(path: &Path) -> Result<Self, OpenError> {
        let name = format!("the key file {}", path.display());
        let mut bytes = Zeroizing::new(Vec::with_capacity(FILE_BYTES_MAX + 1));
        let file = File::open(path).map_err(OpenError::io(&name))?;
        (&file)
            .take(FILE_BYTES_MAX as u64 + 1)
            .read_to_end(&mut bytes)
            .map_err(OpenError::io(&name))?;
        let key = Self::new(&bytes).map_err(|error| error.about(path.display()))?;
        if file.metadata().is_ok_and(|it| it.is_file() && it.mode() & 0o004 != 0) {
            tracing::warn!("every user may read {name}; run `chmod 600` on it");
        }
        Ok(key)
    }

    /// Whether it may be guessable, and so must be made slow to try.
    pub(crate) fn is_passphrase(&self) -> bool {
        as_text(&self.0).is_some()
    }

    /// The secret itself. [`Self::new`] makes the same key from it.
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }
}

fn as_text(bytes: &[u8]) -> Option<&str> {
    let is_text = |text: &&str| text.chars().all(|c| !c.is_control() || c.is_ascii_whitespace());
    str::from_utf8(bytes).ok().filter(is_text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_loses_its_last_line_end_and_raw_bytes_lose_nothing() {
        for text in ["open sesame", "open sesame\n", "open sesame\r\n"] {
            let key = Key::new(text.as_bytes()).unwrap();
            assert!(key.is_passphrase() && key.bytes() == b"open sesame");
        }
        let raw = [[0xff; 31].as_slice(), b"\n"].concat();
        assert!(Key::new(&raw).is_ok_and(|key| !key.is_passphrase() && key.bytes() == raw));
        assert_eq!(Key::new(b"\n").err(), Some(KeyError::Empty));
        assert_eq!(Key::new(&raw[1..]).err(), Some(KeyError::TooShort));
    }
}
