//! The three ways in which a client can keep others from a file.
//!
//! [`ranges`] are the advisory locks of `fcntl` and `flock`. [`claims`] are on whole files, and are
//! enforced against every client. [`exclusions`] are for Plan 9's exclusive-use files.

pub mod claims;
pub mod exclusions;
pub mod ranges;
pub mod table;
