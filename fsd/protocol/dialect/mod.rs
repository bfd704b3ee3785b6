//! The messages that only one dialect has, translated onto the name space.
//!
//! - [`linux`]: 9P2000.L, which Linux's client and `granta mount` speak.
//! - [`plain`]: 9P2000, the original protocol.
//! - [`extension`]: the messages that Granta adds for `granta mount`.

pub(crate) mod extension;
pub(crate) mod linux;
pub(crate) mod plain;
mod ranges;
