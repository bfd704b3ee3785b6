//! A path in JSON. A name can have any bytes, but a JSON string cannot.

use serde::{Deserialize, Serialize};
use std::fmt;

/// A path both as text for people, and exactly. It prints as that text.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Path {
    /// The path, with each unprintable byte written as `\xNN`.
    pub path: String,
    /// Its bytes in hexadecimal, if they differ from those of `path`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub path_hex: Option<String>,
}

impl Path {
    /// The path that has these bytes, and is shown as `text`.
    pub fn new(bytes: &[u8], text: String) -> Self {
        let hex = || bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        Self { path_hex: (text.as_bytes() != bytes).then(hex), path: text }
    }

    /// Its exact bytes.
    pub fn to_bytes(&self) -> Vec<u8> {
        let byte = |pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok();
        let exact =
            self.path_hex.as_ref().and_then(|hex| hex.as_bytes().chunks(2).map(byte).collect());
        exact.unwrap_or_else(|| self.path.clone().into_bytes())
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path.fmt(f)
    }
}
