//! Capabilities. A capability is a secret string that gives whoever holds it certain rights to one
//! file or directory tree. It is `granta1_` and then these fields, in URL-safe base 64, with their
//! sizes in bytes:
//!
//! ```text
//! server[16] object[6] grant[6] rights[1] expiry[6] check[16]
//! ```
//!
//! Numbers are big-endian. `check` is an HMAC of the other fields, so anyone can read a capability,
//! but only the server that made it can tell whether it is genuine.
//!
//! Invariant: the secret text is produced only by [`Capability::reveal`], never by formatting.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use std::{fmt, ops::BitAnd, str::FromStr};

/// What the text of every capability starts with.
pub const PREFIX: &str = "granta1_";
/// The size of a capability's fields, before base 64.
const BYTES: usize = 51;
const TEXT_BYTES: usize = BYTES / 3 * 4;
/// The latest expiry that a capability may have, in milliseconds since 1970: in the year 9999.
pub const EXPIRY_MS_MAX: u64 = 253_400_000_000_000;

/// What a capability allows, as a set of bits. It is written in letters, such as `rw`. A valid set
/// is either `READ` with any of `WRITE`, `GRANT` and `HISTORY`, or `COLLECT` or `STANDBY`
/// alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rights(pub u8);

impl Rights {
    /// Allows nothing.
    pub const NONE: Self = Self(0);
    /// `r`: read files and list directories.
    pub const READ: Self = Self(1);
    /// `w`: create, change and remove them.
    pub const WRITE: Self = Self(2);
    /// `g`: make capabilities for others, with no more rights than this one.
    pub const GRANT: Self = Self(4);
    /// `c`: act as the garbage collector. It gives no access to files.
    pub const COLLECT: Self = Self(8);
    /// `h`: see past versions and snapshots.
    pub const HISTORY: Self = Self(16);
    /// `s`: become the server's standby, and so get a copy of everything. It cannot be attached.
    pub const STANDBY: Self = Self(32);
    /// `rwgh`: every right to files.
    pub const ALL: Self = Self(23);
    /// The letters and the bits of each valid set.
    const SPELLINGS: [(&str, u8); 10] = [
        ("r", 1),
        ("rw", 3),
        ("rg", 5),
        ("rwg", 7),
        ("c", 8),
        ("rh", 17),
        ("rwh", 19),
        ("rgh", 21),
        ("rwgh", 23),
        ("s", 32),
    ];

    /// Whether this set has every right that `other` has.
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

/// The error for letters that spell no valid set of [`Rights`].
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error(
    "rights are r, rw, rg or rwg (read, write, grant to others), with h added to see history; or c alone, for the garbage collector; or s alone, for a standby"
)]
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

/// Identifies a server: the first 16 bytes of the SHA-256 of its public key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fingerprint(pub [u8; 16]);

/// What a capability states: all of its fields but the check. It is not secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claim {
    /// The server that made the capability, and that alone accepts it.
    pub server: Fingerprint,
    /// The number of the file or directory that it gives access to. It has 48 bits.
    pub object: u64,
    /// The number of the grant, which is the server's record of this capability. Revoking a
    /// capability deletes that record. It has 48 bits.
    pub grant: u64,
    /// What its holder may do.
    pub rights: Rights,
    /// When it stops working, in milliseconds since 1970. `None` is never.
    pub expiry_ms: Option<u64>,
}

/// A parsed capability, which may or may not be genuine. It has no `Display`, and its `Debug`
/// leaves out the check, so that the secret is not logged by accident.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Capability {
    /// What it states.
    pub claim: Claim,
    /// The secret part: half of the server's HMAC-SHA-256 of [`Claim::to_bytes`].
    pub check: [u8; 16],
}

impl fmt::Debug for Capability {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.claim.fmt(f)
    }
}

/// The error for text that does not have the form of a capability.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "this is not a whole capability: it must be {PREFIX} followed by {TEXT_BYTES} characters; copy it again"
)]
pub struct BadCapability;

impl Claim {
    /// The claim as it is encoded in a capability. These are the bytes that the check
    /// authenticates.
    pub fn to_bytes(self) -> Vec<u8> {
        let [object, grant, expiry] =
            [self.object, self.grant, self.expiry_ms.unwrap_or(0)].map(u64::to_be_bytes);
        [&self.server.0[..], &object[2..], &grant[2..], &[self.rights.0], &expiry[2..]].concat()
    }
}

impl Capability {
    /// Whether `word` starts as a capability does, and so should not be taken for a path. It may
    /// still fail to parse.
    pub fn looks_like(word: &[u8]) -> bool {
        word.starts_with(PREFIX.as_bytes())
    }

    /// Parses a capability's text. Trailing white space is ignored, such as the carriage return in
    /// a file that was saved on Windows.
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

    /// Splits the `aname` of a Tattach into a capability, if it starts with one, and a path. For
    /// example, `granta1_.../a/b` gives the capability and `/a/b`.
    pub fn split(aname: &[u8]) -> Result<(Option<Self>, &[u8]), BadCapability> {
        if !Self::looks_like(aname) {
            return Ok((None, aname));
        }
        let (text, path) =
            aname.split_at(aname.iter().position(|&byte| byte == b'/').unwrap_or(aname.len()));
        Ok((Some(Self::parse(text)?), path))
    }

    /// The capability as text. This is the secret, so keep it out of logs.
    pub fn reveal(&self) -> String {
        PREFIX.to_owned()
            + &URL_SAFE_NO_PAD.encode([&self.claim.to_bytes()[..], &self.check].concat())
    }
}

/// Replaces each capability in a message with `<capability>`, so that the message can be logged. A
/// mistyped or truncated one is hidden too, if at least half of its characters are there.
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
