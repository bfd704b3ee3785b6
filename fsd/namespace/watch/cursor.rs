//! A watcher's place in the order of changes. Clients treat its text as opaque.

use granta_store::Instant;
use std::fmt;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Cursor {
    /// The watcher has been told of all changes up to this instant.
    pub through: Instant,
    /// The instant of the last change that it was told of. If a crash undoes that change, what the
    /// watcher believes is wrong. Later ones that it was not told of do not matter.
    pub last: Instant,
}

impl Cursor {
    pub(crate) fn parse(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok()?;
        let (through, last) = text.split_once('.').unwrap_or((text, "0"));
        let [through, last] = [through, last].map(|number| u64::from_str_radix(number, 16).ok());
        Some(Self { through: Instant(through?), last: Instant(last?) })
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}.{:x}", self.through.0, self.last.0)
    }
}
