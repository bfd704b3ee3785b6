//! The commands that are written to `.granta/ctl`.
//!
//! Each family of commands is one file in [`families`], with its syntax, its rights and its handler.
//! [`family::Family`] is the trait that it implements. [`execute`] finds the family of a line and runs
//! it, and [`gate`] makes sure that its rights are checked on the way. `families/mod.rs` says how to
//! add a command.

pub(crate) mod answer;
pub(crate) mod execute;
pub(crate) mod families;
pub(crate) mod family;
pub(crate) mod gate;
pub(crate) mod shared;
