//! The former names of released items, kept so that programs which use them still compile.

use crate::{capability::Capability, record::REMOTE_QID};

/// The former name of [`REMOTE_QID`].
#[deprecated(note = "use `REMOTE_QID`")]
pub const FOREIGN_QID: u64 = REMOTE_QID;

impl Capability {
    /// The former name of [`Self::looks_like`].
    #[deprecated(note = "use `Capability::looks_like`")]
    pub fn is_meant(word: &[u8]) -> bool {
        Self::looks_like(word)
    }
}
