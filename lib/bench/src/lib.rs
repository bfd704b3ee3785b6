//! Workloads that measure any 9P2000.L server. `granta bench` and `cargo bench` both run them.
//!
//! [`Bench`] runs a [`Workload`] in a scratch directory on the server, through the client [`Link`].

mod link;
mod measure;
mod workload;

pub use link::{DIRECTORY, Link, Target};
pub use measure::Measure;
pub use workload::{Bench, IO_BYTES, MIB, Scale, Workload, repeat};
