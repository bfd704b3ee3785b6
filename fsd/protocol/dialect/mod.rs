//! The messages that only one dialect has, translated onto the name space.
//!
//! - [`linux`]: 9P2000.L, which Linux's client and `granta mount` speak. It passes some on to [`locks`].
//! - [`plain`]: 9P2000, the original protocol.
//! - [`extension`]: the messages that Granta adds for `granta mount`. It passes some on to
//!   [`look`], [`delegation`] and [`ranges`].

mod delegation;
pub(crate) mod extension;
pub(crate) mod linux;
mod locks;
mod look;
pub(crate) mod plain;
mod ranges;
