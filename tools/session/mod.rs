//! From a command line to a connected command: which server it goes to, and what its paths mean.
//!
//! Both depend on the working directory. Inside a mount, `granta` uses that mount's server and
//! accepts local paths such as `./notes`, much as `git` does inside a repository. `command` ties
//! the steps together, and is the place to start reading.

pub(crate) mod command;
pub(crate) mod connection;
mod directory_id;
pub(crate) mod endpoint;
mod locate;
pub(crate) mod operands;
pub(crate) mod overlap;
pub(crate) mod pair;
pub(crate) mod reconnecting;
