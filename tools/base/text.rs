//! Formats sizes, counts and file names for people to read, and reads the names of users.

use anyhow::Context;
pub(crate) use granta_store::index::printable as escape;
use std::fmt::Display;

/// A size in binary units, such as `1.50 MiB`.
pub(crate) fn size(bytes: u64) -> String {
    indicatif::BinaryBytes(bytes).to_string()
}

/// A number followed by its noun, such as `1 file`, `0 directories` or `2 passes`. Give the noun in
/// the singular. Only regular plurals are known.
pub(crate) fn counted(number: impl Display, noun: &str) -> String {
    let number = number.to_string();
    match noun.strip_suffix('y').filter(|stem| !stem.ends_with(['a', 'e', 'o', 'u'])) {
        _ if number == "1" => format!("1 {noun}"),
        Some(stem) => format!("{number} {stem}ies"),
        None if noun.ends_with('s') => format!("{number} {noun}es"),
        None => format!("{number} {noun}s"),
    }
}

/// Reads the name or the number of a user.
pub(crate) fn parse_user(text: &str) -> anyhow::Result<u32> {
    text.parse()
        .or_else(|_| Ok(nix::unistd::User::from_name(text)?.context("no such user")?.uid.as_raw()))
}
