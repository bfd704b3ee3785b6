//! Capabilities, and the grants behind them.
//!
//! A capability is a signed string that gives its holder access to an object. It names a grant,
//! which is a record in the store. Revoking deletes that record, and so disables the capability.
//!
//! - [`authority`]: what a client may do through one file handle.
//! - [`keys`]: signs and verifies capabilities, and identifies the server in TLS.
//! - [`numbers`]: the numbers by which users name grants.
//! - [`registry`]: turns a capability into an authority, and ends that when the grant ends.

pub(crate) mod authority;
pub(crate) mod keys;
pub(crate) mod numbers;
pub(crate) mod registry;
