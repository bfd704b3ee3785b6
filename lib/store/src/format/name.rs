//! TODO

use crate::base::error::{Refusal, Result};

pub const NAME_BYTES_MAX: usize = 255;

pub(crate) fn check_name(name: &[u8]) -> Result<()> {
    if name.len() > NAME_BYTES_MAX {
        Err(Refusal::NameTooLong.into())
    } else if matches!(name, b"" | b"." | b"..") || name.iter().any(|byte| b"/\0".contains(byte)) {
        Err(Refusal::BadName.into())
    } else {
        Ok(())
    }
}
