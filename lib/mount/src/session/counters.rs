//! The three counters that order a mount's sessions, batches and changes.

/// Numbers the sessions that the mount has had, from 1.
///
/// A session survives a short disconnection. After a long one, or a restart of the server, a new
/// epoch begins, in which the server has none of the earlier fids, open files or locks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Epoch(pub(super) u64);

/// Numbers batches in the order in which they are sent.
///
/// The server runs them in that order, so the replies with the higher number show the later state,
/// whichever thread happens to handle its replies first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct BatchSeq(pub(super) u64);

/// Numbers the mount's changes, from 1. The default, 0, stands for no change.
///
/// The server stores the stamp atomically with its change, and reports the last one when the mount
/// reconnects.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Stamp(pub(super) u64);
