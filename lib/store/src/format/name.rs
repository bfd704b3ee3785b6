//! What is allowed as the name of a directory entry or a snapshot.

use crate::base::error::{Refusal, Result};

/// The most bytes in the name of a directory entry.
pub const NAME_BYTES_MAX: usize = 255;

/// Refuses a name that is too long, is empty, `.` or `..`, or contains a slash or a zero byte. Keys
/// rely on the last rule, since they use a zero to end a name.
pub(crate) fn check_name(name: &[u8]) -> Result<()> {
    if name.len() > NAME_BYTES_MAX {
        Err(Refusal::NameTooLong.into())
    } else if matches!(name, b"" | b"." | b"..") || name.iter().any(|byte| b"/\0".contains(byte)) {
        Err(Refusal::BadName.into())
    } else {
        Ok(())
    }
}
