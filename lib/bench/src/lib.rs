//! Workloads that measure any 9P2000.L server.

mod link;
mod workload;

pub use link::{DIRECTORY, Link, Target};
pub use workload::{Bench, IO_BYTES, MIB, Scale, Workload, repeat};
