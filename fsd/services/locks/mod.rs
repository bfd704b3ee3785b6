//! The three ways in which a client can keep others from a file. All are held only in memory.
//!
//! - [`ranges`]: the advisory locks of `fcntl` and `flock`.
//! - [`claims`]: locks on whole files, which are enforced against every client.
//! - [`exclusions`]: exclusive-use files, which can be open only once at a time.
//! - [`handover`]: carries range locks across a planned switch of servers.
//! - [`table`]: gathers them.

pub(crate) mod claims;
pub(crate) mod exclusions;
pub(crate) mod handover;
pub(crate) mod ranges;
pub(crate) mod table;
