//! Capabilities, and the grants that stand behind them.
//!
//! A capability is a signed text that names a grant, which is a record in the store. [`keys`] signs
//! and verifies capabilities. [`registry`] turns one into an [`authority::Authority`], which says
//! what a fid may do, and stops those fids when the grant ends.

pub mod authority;
pub mod keys;
pub mod numbers;
pub mod registry;
