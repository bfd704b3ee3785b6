//! The messages that only one dialect has, translated onto the name space.

pub mod extension;
pub mod linux;
pub mod plain;
