//! Reads what the server has answered on a control file of a mount.

use std::{fs::File, io::Read};

/// Reads the server's reply from a control file.
pub(super) fn read_reply(ctl: &mut File) -> anyhow::Result<String> {
    let mut text = String::new();
    // Try twice: v9fs can report the error of a refused write on the next read instead.
    ctl.read_to_string(&mut text).or_else(|_| ctl.read_to_string(&mut text))?;
    Ok(text)
}
