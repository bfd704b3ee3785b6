//! The ways in which a request, or a connection, can fail.

use crate::address::Address;
use granta_wire::{Errno, Malformed};
use std::io;

/// The result of anything that talks to a server.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a request or a connection failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// No connection could be opened.
    #[error("cannot connect to {address}: {cause}{}", advice(cause))]
    Connect {
        /// The address that was tried.
        address: Address,
        /// The error from the socket, or from the TLS handshake.
        cause: io::Error,
    },
    /// The key that this server showed in TLS does not match the capability's fingerprint. The
    /// capability was not sent.
    #[error("the server at {0} is not the one that made this capability; check the address")]
    WrongServer(Address),
    /// The connection closed. A request that was in flight may or may not have been carried out.
    #[error(
        "the connection to the server was lost; check that fsd is still running, and try again"
    )]
    Disconnected,
    /// The server did not agree to the dialect that was offered, or to a usable message size.
    #[error(
        "the server does not speak 9P2000.L, the protocol that this client needs; check the address"
    )]
    Dialect,
    /// A reply could not be decoded.
    #[error("the server's reply is not valid 9P: {0}")]
    Malformed(#[from] Malformed),
    /// A reply was decoded, but is not a possible answer to its request.
    #[error(
        "the server sent a reply that does not fit the request; check that the address is that of fsd"
    )]
    Unexpected,
    /// The server refused the request with this error number. The client also uses it for a few
    /// errors that it finds itself, such as EAGAIN when too many requests are in flight.
    #[error("{}", granta_wire::explain(*.0))]
    Refused(Errno),
}

/// Why a connection failed, if fsd answered but does not serve.
#[derive(Debug, thiserror::Error)]
#[error("it is a standby, or is waiting to serve; `granta status` on its Unix socket says which")]
pub(crate) struct NotActive;

fn is_not_active(cause: &io::Error) -> bool {
    cause.get_ref().is_some_and(|cause| cause.is::<NotActive>())
}

fn advice(cause: &io::Error) -> &'static str {
    if is_not_active(cause) { "" } else { "; is fsd running there?" }
}

impl Error {
    /// Whether the server is one of a pair, and is not the one that serves.
    pub fn is_inactive(&self) -> bool {
        matches!(self, Self::Connect { cause, .. } if is_not_active(cause))
    }

    /// The error number of a refusal. `None` for any other failure.
    pub fn errno(&self) -> Option<Errno> {
        if let Self::Refused(errno) = self { Some(*errno) } else { None }
    }
}
