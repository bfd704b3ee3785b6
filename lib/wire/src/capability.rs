//! Capabilities as text: `granta1_`, then in URL-safe base 64
//!
//! ```text
//! server[16] object[6] grant[6] rights[1] expiry[6] check[16]
//! ```
//!
//! Only the server that made one can tell whether its check is right.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use std::{fmt, ops::BitAnd, str::FromStr};

pub const PREFIX: &str = "granta1_";
const BYTES: usize = 51;
const TEXT_BYTES: usize = BYTES / 3 * 4;
/// The latest expiry that fits, which is in the year 9999.
pub const EXPIRY_MS_MAX: u64 = 253_400_000_000_000;

/// Some of read, write, grant and history; or else the right to collect, which goes with no other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rights(pub u8);

impl Rights {
    pub const NONE: Self = Self(0);
    pub const READ: Self = Self(1);
    pub const WRITE: Self = Self(2);
    pub const GRANT: Self = Self(4);
    pub const COLLECT: Self = Self(8);
    pub const HISTORY: Self = Self(16);
    pub const ALL: Self = Self(23);
    const SPELLINGS: [(&str, u8); 9] = [
        ("r", 1),
        ("rw", 3),
        ("rg", 5),
        ("rwg", 7),
        ("c", 8),
        ("rh", 17),
        ("rwh", 19),
        ("rgh", 21),
        ("rwgh", 23),
    ];

    pub fn includes(self, other: Self) -> bool {
        self & other == other
    }
}

impl BitAnd for Rights {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("rights are r, rw, rg or rwg, each with h after it to see history; or c for the collector")]
pub struct BadRights;

impl FromStr for Rights {
    type Err = BadRights;

    fn from_str(text: &str) -> Result<Self, BadRights> {
        Self::SPELLINGS
            .iter()
            .find(|(own, _)| *own == text)
            .map(|(_, bits)| Self(*bits))
            .ok_or(BadRights)
    }
}

impl fmt::Display for Rights {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(
            Self::SPELLINGS.iter().find(|(_, bits)| *bits == self.0).map_or("-", |(text, _)| text),
        )
    }
}

/// Names a server: the first half of the SHA-256 of its public key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fingerprint(pub [u8; 16]);

/// What a capability says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claim {
    pub server: Fingerprint,
    pub object: u64,
    pub grant: u64,
    pub rights: Rights,
    /// Milliseconds since 1970.
    pub expiry_ms: Option<u64>,
}

/// It has no `Display`, and its `Debug` leaves out the check, so that it is not logged by accident.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Capability {
    pub claim: Claim,
    pub check: [u8; 16],
}

impl fmt::Debug for Capability {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.claim.fmt(f)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("this is not a whole capability: one is {PREFIX} and {TEXT_BYTES} more characters")]
pub struct BadCapability;

impl Claim {
    /// The bytes that the check covers.
    pub fn to_bytes(self) -> Vec<u8> {
        let [object, grant, expiry] =
            [self.object, self.grant, self.expiry_ms.unwrap_or(0)].map(u64::to_be_bytes);
        [&self.server.0[..], &object[2..], &grant[2..], &[self.rights.0], &expiry[2..]].concat()
    }
}

impl Capability {
    /// Whether a word is meant as a capability rather than as a path.
    pub fn is_meant(word: &[u8]) -> bool {
        word.starts_with(PREFIX.as_bytes())
    }

    /// White space after it is ignored: one that was saved on Windows ends in a carriage return.
    pub fn parse(text: &[u8]) -> Result<Self, BadCapability> {
        let text = text.trim_ascii_end();
        let body = text.strip_prefix(PREFIX.as_bytes()).filter(|body| body.len() == TEXT_BYTES);
        let bytes = body.and_then(|body| URL_SAFE_NO_PAD.decode(body).ok()).ok_or(BadCapability)?;
        let (server, rest) = bytes.split_first_chunk().ok_or(BadCapability)?;
        let (rest, check) = rest.split_last_chunk().ok_or(BadCapability)?;
        let number = |at: usize| {
            rest[at..at + 6].iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
        };
        let claim = Claim {
            server: Fingerprint(*server),
            object: number(0),
            grant: number(6),
            rights: Rights(rest[12]),
            expiry_ms: Some(number(13)).filter(|&expiry| expiry > 0),
        };
        Ok(Self { claim, check: *check })
    }

    /// Takes an aname apart: a capability, if it starts with one, and a path.
    pub fn split(aname: &[u8]) -> Result<(Option<Self>, &[u8]), BadCapability> {
        if !Self::is_meant(aname) {
            return Ok((None, aname));
        }
        let (text, path) =
            aname.split_at(aname.iter().position(|&byte| byte == b'/').unwrap_or(aname.len()));
        Ok((Some(Self::parse(text)?), path))
    }

    /// The secret text.
    pub fn reveal(&self) -> String {
        PREFIX.to_owned()
            + &URL_SAFE_NO_PAD.encode([&self.claim.to_bytes()[..], &self.check].concat())
    }
}

/// Hides whatever looks like a capability, even a mistyped one, in a message.
pub fn redact(message: &str) -> String {
    const SECRET_FROM_BYTES: usize = TEXT_BYTES / 2;
    let mut parts = message.split(PREFIX);
    let mut hidden = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let rest = part.trim_start_matches(|c: char| c.is_ascii_alphanumeric() || "-_".contains(c));
        hidden.extend(if part.len() - rest.len() < SECRET_FROM_BYTES {
            [PREFIX, part]
        } else {
            ["<capability>", rest]
        });
    }
    hidden
}
