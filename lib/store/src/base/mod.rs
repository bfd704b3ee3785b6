//! The vocabulary that every other layer shares: small types that know nothing of how an image is
//! laid out.
//!
//! - `units`: ids, block numbers and times.
//! - `block`: a block's bytes in memory, and checksums.
//! - `unit`: compressing a few pages, and getting them back.
//! - `frames`: the memory that blocks live in. `frame_vec` is an array of bytes there.
//! - `encoding`: turning structures into bytes and back.
//! - `error`: every way that an operation, or opening an image, can fail.
//! - `would_block`: what a step can have to wait for.
//! - `node_pointer`: where a catalog node is on the disk.
//! - `charge`: a change to the usage of a quota account.
//! - `retention`: the policy that says how much automatic history is kept.
//! - `object_path`: paths and names as text, for messages.
//! - `signal`: waking the background threads.
//! - `proceed`: the callback that paces or cancels a long job.
//! - `counter`: an atomic counter for statistics.
//! - `per_thread`: a copy of some state for each thread.
//! - `maybe_mut`: a reference that may or may not allow changes.
//! - `random`: random numbers from the operating system.
//! - `sabotage`: deliberate bugs, with which the tests test the simulator.

pub(crate) mod block;
pub(crate) mod charge;
pub(crate) mod counter;
pub(crate) mod encoding;
pub(crate) mod error;
pub(crate) mod frame_vec;
pub(crate) mod frames;
pub(crate) mod maybe_mut;
pub(crate) mod node_pointer;
pub(crate) mod object_path;
pub(crate) mod per_thread;
pub(crate) mod proceed;
pub(crate) mod random;
pub(crate) mod retention;
pub(crate) mod sabotage;
pub(crate) mod signal;
pub(crate) mod unit;
pub(crate) mod units;
pub(crate) mod would_block;
