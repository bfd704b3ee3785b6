//! An asynchronous 9P2000.L client. Any number of tasks may use one connection at once, and their
//! requests are pipelined.

mod address;
mod connection;
mod node;
pub mod tls;

pub use address::{Address, Stream};
pub use connection::{Connection, Frame};
pub use node::{Attr, Entry, Node};

use granta_wire::{Errno, Malformed};
use std::io;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot connect to {address}: {cause}; is fsd running there?")]
    Connect { address: Address, cause: io::Error },
    #[error("the server at {0} is not the one that made this capability")]
    WrongServer(Address),
    #[error("the connection to the server was lost")]
    Disconnected,
    #[error("the server does not speak 9P2000.L")]
    Dialect,
    #[error("the server's reply makes no sense: {0}")]
    Malformed(#[from] Malformed),
    #[error("the server gave the wrong kind of reply")]
    Unexpected,
    /// The server refused the request.
    #[error("{}", granta_wire::explain(*.0))]
    Refused(Errno),
}

impl Error {
    pub fn errno(&self) -> Option<Errno> {
        if let Self::Refused(errno) = self { Some(*errno) } else { None }
    }
}
