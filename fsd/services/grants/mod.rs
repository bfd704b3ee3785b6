//! Capabilities, and the grants that stand behind them.
//!
//! A capability is a signed text that names a grant, which is a record in the store. [`keys`] signs
//! and verifies capabilities. [`registry`] turns one into an [`authority::Authority`], which says
//! what a fid may do, and stops those fids when the grant ends.

pub(crate) mod authority;
pub(crate) mod keys;
pub(crate) mod numbers;
pub(crate) mod registry;
