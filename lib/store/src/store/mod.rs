//! [`Store`](handle::Store): running a step, checking it, and running it again after a wait.
//!
//! - `handle`: the `Store` type, its options, and the loop that runs a step.
//! - `checks`: what every step must pass before it is accepted.
//! - `draft_quota`: the check of quotas for a step that changes a draft.
//! - `host_space`: how far the host's free space limits a sparse image.
//! - `stats`: sizes and counters, for status reports and metrics.

pub(crate) mod checks;
pub(crate) mod draft_quota;
pub(crate) mod handle;
pub(crate) mod host_space;
pub(crate) mod stats;
