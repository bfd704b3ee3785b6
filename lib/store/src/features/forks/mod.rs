//! Forks: writable copies of a tree that take no time or space to make. `mvcc::inheritance` is how
//! they are read and written, and `gc::discard` is how they are freed.
//!
//! - `create`: making a fork, and finding those that exist.
//! - `lifetime`: loading forks at a restart, and dropping those that not even history needs.

pub(crate) mod create;
pub(crate) mod lifetime;
