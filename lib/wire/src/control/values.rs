//! The values that commands take, which flags and settings spell in the same way.

use super::{BadCommand, GRANT_USAGE, Word};
use crate::capability::{Capability, Rights, redact};
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// A grant, by its number or by its capability.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Which {
    Id(u64),
    Capability(Capability),
}

/// What is asked of a new grant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Terms {
    pub rights: Rights,
    pub lifetime: Option<Duration>,
    pub uid: Option<u32>,
    pub is_ticket: bool,
}

/// One limit of a quota. `None` is no limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limit(pub Option<u64>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Class {
    Normal,
    Special,
    Immutable,
    Scratch,
}

impl Class {
    pub fn name(self) -> &'static str {
        match self {
            Self::Normal => "normal",
            Self::Special => "special",
            Self::Immutable => "immutable",
            Self::Scratch => "scratch",
        }
    }

    pub fn parse(text: &str) -> Result<Self, BadCommand> {
        let classes = [Self::Normal, Self::Special, Self::Immutable, Self::Scratch];
        classes
            .into_iter()
            .find(|class| class.name() == text)
            .ok_or_else(|| bad(text, "normal, special, immutable or scratch"))
    }
}

/// A least number of versions. `None` inherits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Keep(pub Option<u16>);

impl Keep {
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
    // The crate overflows when it rounds a longer number.
    let is_short = text.bytes().filter(u8::is_ascii_digit).count() <= 19;
    let size = is_short.then(|| parse_size::Config::new().with_binary().parse_size(text).ok());
    size.flatten().or(text.parse().ok()).ok_or_else(|| bad(text, "a size such as 512M or 4GiB"))
}

pub(crate) fn bad(text: &str, wanted: &'static str) -> BadCommand {
    BadCommand::BadValue(redact(text), wanted)
}

pub(super) fn text(word: &[u8]) -> String {
    String::from_utf8_lossy(word).into_owned()
}

pub fn parse_lifetime(text: &str) -> Result<Duration, BadCommand> {
    let lifetime = humantime::parse_duration(text).ok().filter(|lifetime| !lifetime.is_zero());
    lifetime.ok_or_else(|| bad(text, "a duration such as 90s, 2h or 30d"))
}

impl Limit {
    pub fn bytes(text: &str) -> Result<Self, BadCommand> {
        (text != "none").then(|| parse_size(text)).transpose().map(Self)
    }

    pub fn objects(text: &str) -> Result<Self, BadCommand> {
        (text != "none")
            .then(|| text.parse().map_err(|_| bad(text, "a number of objects")))
            .transpose()
            .map(Self)
    }
}

impl Which {
    pub fn parse(word: &str) -> Result<Self, BadCommand> {
        if Capability::is_meant(word.as_bytes()) {
            return Ok(Self::Capability(Capability::parse(word.as_bytes())?));
        }
        word.parse().map(Self::Id).map_err(|_| bad(word, "a capability or a grant's number"))
    }
}

impl Terms {
    pub(super) fn parse(rights: &str, options: &[&[u8]]) -> Result<Self, BadCommand> {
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
