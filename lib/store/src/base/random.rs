//! Random numbers from the operating system, for ids and secrets.

use std::io;

/// 64 bits from the operating system's cryptographic generator.
pub(crate) fn random() -> io::Result<u64> {
    getrandom::u64().map_err(|error| io::Error::other(error.to_string()))
}

pub(crate) fn secret() -> std::io::Result<[u8; 32]> {
    let mut secret = [0; 32];
    getrandom::fill(&mut secret).map(|()| secret).map_err(std::io::Error::other)
}
