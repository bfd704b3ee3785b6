//! Reads the small files that people write by hand, whichever editor or system saved them.

use anyhow::{Context, bail};
use granta_wire::capability::Capability;
use std::{fs::File, io::Read, path::Path};

/// Reads a text file of less than 1 MiB. It is taken for UTF-8, unless a byte order mark says that
/// it is UTF-16, as PowerShell writes. The result has no byte order mark, and only Unix line
/// endings.
pub fn read_text(path: &Path) -> anyhow::Result<String> {
    const BYTES_MAX: u64 = 1 << 20;
    let mut bytes = Vec::new();
    if File::open(path)?.take(BYTES_MAX).read_to_end(&mut bytes)? as u64 == BYTES_MAX {
        bail!("it is too large (1 MiB or more); check that this is the right file");
    }
    let wide = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16(&Vec::from_iter(bytes.as_chunks().0.iter().copied().map(unit)))
    };
    let text = match bytes[..] {
        [0xff, 0xfe, ..] => wide(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] => wide(u16::from_be_bytes)?,
        _ => match (
            str::from_utf8(&bytes).map_err(|error| error.valid_up_to()),
            bytes.iter().position(|&byte| byte == 0),
        ) {
            (Ok(text), None) => text.into(),
            (Err(offset), _) | (_, Some(offset)) => {
                bail!("line {} is not UTF-8; save the file as UTF-8", line_at(&bytes, offset))
            }
        },
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

/// The number of the line that has the byte at `offset`, counting from 1.
pub(crate) fn line_at(text: &[u8], offset: usize) -> usize {
    text[..offset].split(|&byte| byte == b'\n').count()
}

/// Reads a file that holds one capability, such as the file that `--cap-file` names.
pub fn read_capability(path: &Path) -> anyhow::Result<Capability> {
    let read = read_text(path).and_then(|text| Ok(Capability::parse(text.trim().as_bytes())?));
    read.with_context(|| format!("cannot read a capability from {}", path.display()))
}
