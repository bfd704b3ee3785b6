//! Random numbers from the operating system, for ids and secrets.

use std::io;

/// 64 bits from the operating system's cryptographic generator.
pub(crate) fn random() -> io::Result<u64> {
    getrandom::u64().map_err(|error| io::Error::other(error.to_string()))
}

/// Fills `bytes` in place from the same generator, so that a key leaves no copy behind.
pub(crate) fn fill(bytes: &mut [u8]) -> io::Result<()> {
    getrandom::fill(bytes).map_err(io::Error::other)
}

pub(crate) fn secret() -> io::Result<[u8; 32]> {
    let mut secret = [0; 32];
    fill(&mut secret).map(|()| secret)
}
