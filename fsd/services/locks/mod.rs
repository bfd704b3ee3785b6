//! The three ways in which a client can keep others from a file.
//!
//! [`ranges`] are the advisory locks of `fcntl` and `flock`. [`claims`] are on whole files, and are
//! enforced against every client. [`exclusions`] are for Plan 9's exclusive-use files.

pub(crate) mod claims;
pub(crate) mod exclusions;
pub(crate) mod ranges;
pub(crate) mod table;
