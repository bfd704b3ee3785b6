//! The mount's session with the server, which outlives any one connection.
//!
//! Higher layers describe a [`batch::Batch`] of 9P requests and give it to
//! [`exchange::Session::exchange`], which reconnects and retries as needed. Under a delegation they
//! may instead add an edit to the [`change_log`], which is sent ahead of the next batch. Nothing here
//! knows of inodes or of the cache.

pub(crate) mod batch;
pub(crate) mod change_log;
pub(crate) mod connector;
pub(crate) mod counters;
mod deferring;
pub(crate) mod exchange;
pub(crate) mod fid;
mod ledger;
pub(crate) mod status;
pub(crate) mod tenure;
