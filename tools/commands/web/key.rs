//! A name or a path as the page carries it: its exact bytes, percent-encoded. A path's slashes stay.
//!
//! Invariant: a key from the page has no `..` or `.granta` in it, so it names only users' files.

use crate::client::path::StorePath;
use granta_wire::control::DIRECTORY;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use serde::{Deserialize, Serialize};

const ENCODED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_');

#[derive(Clone, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub(super) struct Key(pub Vec<u8>);

impl Key {
    pub(super) fn to_path(&self) -> StorePath {
        StorePath::parse(&self.0)
    }
}

impl From<Key> for String {
    fn from(key: Key) -> Self {
        percent_encode(&key.0, ENCODED).to_string()
    }
}

impl TryFrom<String> for Key {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let bytes = Vec::from_iter(percent_decode_str(&text));
        if bytes.split(|&byte| byte == b'/').any(|name| name == b".." || name == DIRECTORY) {
            return Err("a path cannot have .. or .granta in it");
        }
        Ok(Self(bytes))
    }
}
