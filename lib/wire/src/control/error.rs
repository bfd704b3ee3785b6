//! Why a line is not a command.

use crate::capability::{BadCapability, redact};

/// The longest command, in bytes. It bounds what the server buffers for one open `ctl`.
pub const COMMAND_BYTES_MAX: usize = 16 << 10;

/// A syntax error in a command, or in a value of a flag or a setting. Its text is meant for users.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadCommand {
    /// The line ends inside single quotes.
    #[error("a quote is not closed")]
    OpenQuote,
    /// The line is longer than [`COMMAND_BYTES_MAX`].
    #[error("a command has at most {COMMAND_BYTES_MAX} bytes")]
    TooLong,
    /// There is a line end between two words, outside quotes.
    #[error("write one command at a time")]
    SeveralLines,
    /// A word, and a description of what was expected in its place. See [`Self::bad_value`].
    #[error("{0:?} is not {1}")]
    BadValue(String, &'static str),
    /// A word starts like a capability, but is not one.
    #[error(transparent)]
    Capability(#[from] BadCapability),
    /// The command is known, but its arguments do not fit this usage line.
    #[error("usage: {0}")]
    Usage(&'static str),
    /// The first word, which is not a command of version 0.1.0.
    #[error(
        "{0:?} is not a command; try preserve, delete, rehome, grant, grants, revoke, quota, paranoia, instant, snapshot, log, restore, clone, class, keep, purge, dump, load, graph, map, activity, locks, unlock, attach, cluster, move, scrub, compact, grow or mirror"
    )]
    Unknown(String),
}

impl BadCommand {
    /// The error for a word that is not what was `wanted`, such as "a number of replicas".
    /// A capability in the word is hidden, so that the error is safe to log.
    pub fn bad_value(word: &str, wanted: &'static str) -> Self {
        bad(word, wanted)
    }
}

pub(crate) fn bad(text: &str, wanted: &'static str) -> BadCommand {
    BadCommand::BadValue(redact(text), wanted)
}
