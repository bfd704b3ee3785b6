//! The one trait through which the layers below `pair` reach this server's standby.

use crate::base::fault::{Cancel, Fault, Result};
use granta_wire::{Errno, pair::Status};
use std::any::Any;

/// The refusal of a command that needs a standby.
pub(crate) const NO_STANDBY: Fault = Fault::Explained(
    Errno::NOENT,
    "this server has no standby; start one on another machine with `fsd --standby`",
);

/// The active server's side of a pair. Every member of a cluster has one, since a standby may join it.
pub(crate) trait Pair: Any + Send + Sync {
    /// `None` if the server has no standby.
    fn status(&self) -> Option<Status>;

    /// Makes the standby the active server, and this one its standby. It returns only if that fails.
    /// With `is_forced`, what cannot be handed over is ended. This blocks.
    fn switch(&self, is_forced: bool, cancel: &Cancel) -> Fault;

    /// Stops having the standby at this address. This blocks.
    fn remove(&self, address: &str) -> Result<()>;
}
