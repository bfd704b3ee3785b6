//! A connection to a server of a pair that does not serve. [`granta_wire::pair`] has the protocol.

use crate::{
    address::Address,
    connection::Connection,
    error::{Error, Result},
};
use granta_wire::{Data, Fid, MSIZE_MAX, Reply, Request, capability::Fingerprint, pair};

/// A standby, or an active server that may not serve just now.
pub struct Inactive(Connection);

impl Inactive {
    /// Connects to a single address. Returns `None` if the server there is serving.
    pub async fn open(address: &Address, server: Option<Fingerprint>) -> Result<Option<Self>> {
        let stream = address.dial_one(server).await?;
        let (connection, agreed) = Connection::offer(stream, pair::INACTIVE, MSIZE_MAX).await?;
        Ok((agreed == pair::INACTIVE).then_some(Self(connection)))
    }

    /// The server's [`pair::Status`] as JSON, or its reason for refusing.
    pub async fn status(&self) -> Result<Result<String, String>> {
        self.ask(&Request::Read { fid: Fid::NONE, offset: 0, count: self.0.msize() }).await
    }

    /// Sends [`pair::TAKE_OVER`] or [`pair::FORCE`]. Returns what is lost, or the reason for refusing.
    pub async fn command(&self, command: &[u8]) -> Result<Result<String, String>> {
        self.ask(&Request::Write { fid: Fid::NONE, offset: 0, data: Data(command) }).await
    }

    async fn ask(&self, request: &Request<'_>) -> Result<Result<String, String>> {
        match self.0.call(request).await?.reply()? {
            Reply::Read { data } => Ok(Ok(String::from_utf8_lossy(data.0).into())),
            Reply::Error { ename } => Ok(Err(String::from_utf8_lossy(ename).into())),
            _ => Err(Error::Unexpected),
        }
    }
}
