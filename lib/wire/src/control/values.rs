//! The values that commands take, which flags and settings spell in the same way.

use super::{
    error::{BadCommand, bad},
    words::{Word, text},
};
use crate::capability::{Capability, Rights};
use serde::{Deserialize, Serialize};
use std::time::Duration;

pub(super) const GRANT_USAGE: &str =
    "grant PATH r[w][g][h]|c [expires=DURATION] [uid=NUMBER] [ticket]";

/// A grant, by its number or by its capability.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Which {
    /// The number that `grants` lists.
    Id(u64),
    /// The capability that `grant` answered with.
    Capability(Capability),
}

/// What is asked of a new grant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Terms {
    /// What the holder may do.
    pub rights: Rights,
    /// How long the grant lasts. With `None`, it lasts as long as its maker's own authority.
    pub lifetime: Option<Duration>,
    /// The user that every holder acts as.
    pub uid: Option<u32>,
    /// Whether the capability can be used by one connection only.
    pub is_ticket: bool,
}

/// One limit of a quota. `None` is no limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limit(pub Option<u64>);

/// How a file's writes take effect. A directory gives its class to what is made in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Class {
    /// Each write takes effect at once, and history is kept.
    Normal,
    /// Writes appear all together, at a close or an fsync, or not at all.
    Special,
    /// The file appears when it is first closed, and can never be changed afterwards.
    Immutable,
    /// No history is kept.
    Scratch,
}

impl Class {
    /// The word for this class in a command.
    pub fn name(self) -> &'static str {
        match self {
            Self::Normal => "normal",
            Self::Special => "special",
            Self::Immutable => "immutable",
            Self::Scratch => "scratch",
        }
    }

    /// Reads the word that [`Self::name`] gives.
    pub fn parse(text: &str) -> Result<Self, BadCommand> {
        let classes = [Self::Normal, Self::Special, Self::Immutable, Self::Scratch];
        classes
            .into_iter()
            .find(|class| class.name() == text)
            .ok_or_else(|| bad(text, "normal, special, immutable or scratch"))
    }
}

/// How many versions of a name are kept at least. `None` inherits the number from the directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Keep(pub Option<u16>);

impl Keep {
    /// Reads a number up to 1000, or `inherit`.
    pub fn parse(text: &str) -> Result<Self, BadCommand> {
        let count = || {
            text.parse()
                .ok()
                .filter(|&count| count <= 1000)
                .ok_or_else(|| bad(text, "a number of versions up to 1000, or `inherit`"))
        };
        (text != "inherit").then(count).transpose().map(Self)
    }
}

/// Reads a size such as `4G`, `4GiB` or `512m`. The units are powers of 1024.
pub fn parse_size(text: &str) -> Result<u64, BadCommand> {
    parse_scaled(text, parse_size::Config::new().with_binary())
        .ok_or_else(|| bad(text, "a size such as 512M or 4GiB"))
}

fn parse_scaled(text: &str, units: parse_size::Config) -> Option<u64> {
    // The crate overflows when it rounds a longer number.
    let is_short = text.bytes().filter(u8::is_ascii_digit).count() <= 19;
    is_short.then(|| units.parse_size(text).ok()).flatten().or(text.parse().ok())
}

/// The units in a text such as `1h 30M`, each with whatever comes before it.
fn units(text: &str) -> impl Iterator<Item = (&str, &str)> {
    let mut rest = text;
    std::iter::from_fn(move || {
        let (before, after) = rest.split_at(rest.find(char::is_alphabetic).unwrap_or(rest.len()));
        let unit;
        (unit, rest) =
            after.split_at(after.find(|c| !char::is_alphabetic(c)).unwrap_or(after.len()));
        Some((before, unit)).filter(|_| !before.is_empty() || !unit.is_empty())
    })
}

/// Reads a duration such as `90s`, `1H` or `2 days`. Case matters only for `M`, which is months.
pub fn parse_duration(text: &str) -> Option<Duration> {
    let lower = |unit: &str| if unit == "M" { unit.into() } else { unit.to_lowercase() };
    let text: String = units(text).map(|(before, unit)| before.to_owned() + &lower(unit)).collect();
    humantime::parse_duration(&text).ok()
}

/// A warning if `text` has a duration in `M`, by which people often mean minutes.
pub fn months_warning(text: &str) -> Option<String> {
    let follows_number = |before: &str| before.trim_end().ends_with(|c: char| c.is_ascii_digit());
    units(text)
        .any(|(before, unit)| unit == "M" && follows_number(before))
        .then(|| format!("in {text:?}, M means months; minutes are m"))
}

/// Like [`parse_duration`], but a duration of zero is an error.
pub fn parse_lifetime(text: &str) -> Result<Duration, BadCommand> {
    let lifetime = parse_duration(text).filter(|lifetime| !lifetime.is_zero());
    lifetime.ok_or_else(|| bad(text, "a duration such as 90s, 2h or 30d"))
}

impl Limit {
    /// Reads a size as [`parse_size()`] does, or `none`.
    pub fn bytes(text: &str) -> Result<Self, BadCommand> {
        (text != "none").then(|| parse_size(text)).transpose().map(Self)
    }

    /// Reads a count such as `5000` or `10k`. The units are powers of 1000.
    pub fn objects(text: &str) -> Result<Self, BadCommand> {
        let units = parse_size::Config::new().with_byte_suffix(parse_size::ByteSuffix::Deny);
        let count = || {
            parse_scaled(text, units).ok_or_else(|| bad(text, "a number of objects, such as 10k"))
        };
        (text != "none").then(count).transpose().map(Self)
    }
}

impl Which {
    /// Reads a capability or a grant's number.
    pub fn parse(word: &str) -> Result<Self, BadCommand> {
        let word = word.trim_ascii();
        if Capability::looks_like(word.as_bytes()) {
            return Ok(Self::Capability(Capability::parse(word.as_bytes())?));
        }
        word.parse().map(Self::Id).map_err(|_| bad(word, "a capability or a grant's number"))
    }
}

impl Terms {
    /// Reads what follows the path in `grant`: the rights, such as `rw`, and then any of
    /// `expires=DURATION`, `uid=NUMBER` and `ticket`.
    pub fn parse(rights: &str, options: &[&[u8]]) -> Result<Self, BadCommand> {
        let rights = rights
            .parse()
            .map_err(|_| bad(rights, "r, rw, rg or rwg, with or without h after it, or c"))?;
        let mut terms = Self { rights, lifetime: None, uid: None, is_ticket: false };
        for option in options.iter().map(|option| text(option)) {
            match option.split_once('=') {
                Some(("expires", value)) if terms.lifetime.is_none() => {
                    terms.lifetime = Some(parse_lifetime(value)?)
                }
                Some(("uid", value)) if terms.uid.is_none() => {
                    terms.uid = Some(value.parse().map_err(|_| bad(value, "a user's number"))?);
                }
                None if option == "ticket" => terms.is_ticket = true,
                _ => return Err(BadCommand::Usage(GRANT_USAGE)),
            }
        }
        Ok(terms)
    }

    pub(super) fn words(self) -> impl Iterator<Item = Word> {
        let words = [
            Some(self.rights.to_string()),
            self.lifetime.map(|lifetime| {
                format!("expires={}s{}ns", lifetime.as_secs(), lifetime.subsec_nanos())
            }),
            self.uid.map(|uid| format!("uid={uid}")),
            self.is_ticket.then(|| "ticket".into()),
        ];
        words.into_iter().flatten().map(String::into_bytes)
    }
}
