//! The commands that clients write to the control file `.granta/ctl`, such as `snapshot create
//! daily`.
//!
//! - [`answer`]: the JSON that a client reads back after a command.
//! - [`gate`]: makes sure that a command's rights are checked.
//! - [`family`]: the trait that a group of related commands implements.
//! - [`shared`]: work that the handlers of several families need.
//! - [`families`]: one file for each family, with its syntax, its rights and its handler. Its
//!   `mod.rs` says how to add a command.
//! - [`execute`]: finds the family of a line, and runs it.
//!
//! Invariants: no command succeeds unless it has passed its rights check.

pub(crate) mod answer;
pub(crate) mod execute;
pub(crate) mod families;
pub(crate) mod family;
pub(crate) mod gate;
pub(crate) mod shared;
