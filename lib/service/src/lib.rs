//! What Granta's programs (`fsd`, `gcd` and `granta`) have in common: settings, default paths,
//! logging, signals, private sockets and the metrics endpoint.
//!
//! Invariant: the log lines, usage errors and fatal errors that this crate prints have any
//! capability in them hidden, because a capability is a secret.

mod deprecated;
pub mod log;
mod manual;
pub mod metrics;
pub mod paths;
mod process;
mod settings;
pub mod socket;
mod text;

pub use deprecated::*;
pub use process::{Termination, announce_ready, report_exit};
pub use settings::{Invocation, arguments, arguments_of, exit_on_misuse, invocation, misuse};
pub use text::{read_capability, read_text};
