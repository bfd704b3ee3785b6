//! Tallocate, Tseek and Tcopy: the extension messages that act on a range of an open file.

use crate::{base::fault::Result, namespace::call::Call, protocol::session::Session};
use granta_wire::{
    Errno,
    message::{Reply, Request},
};

/// Carries out one of the three messages.
pub(super) fn handle(_: &mut Session, _: &mut Call<'_>, _: &Request<'_>) -> Result<Reply<'static>> {
    Err(Errno::OPNOTSUPP.into())
}
