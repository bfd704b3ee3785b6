//! Opening a byte stream to a server: a Unix socket, a vsock, TCP, or TLS over TCP.

use crate::{
    address::Address,
    error::{Error, Result},
    tls,
};
use granta_wire::capability::Fingerprint;
use socket2::{Domain, SockAddr, Socket, Type};
use std::{io, os::fd::OwnedFd, time::Duration};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpStream, UnixStream},
};

const HANDSHAKE_TIME_MAX: Duration = Duration::from_secs(30);

/// Any byte stream that a connection can run over.
pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

/// Tokio's `UnixStream` reads and writes any connected stream socket.
async fn connect_vsock(address: &Address) -> io::Result<UnixStream> {
    let (cid, port) = address.vsock().ok_or(io::Error::new(
        io::ErrorKind::InvalidInput,
        "a vsock address is vsock:CID:PORT, with two numbers; the host's CID is 2",
    ))?;
    let connect = move || {
        let socket = Socket::new(Domain::VSOCK, Type::STREAM, None)?;
        socket.connect(&SockAddr::vsock(cid, port))?;
        socket.set_nonblocking(true).map(|()| OwnedFd::from(socket))
    };
    UnixStream::from_std(tokio::task::spawn_blocking(connect).await??.into())
}

impl Address {
    /// Like [`Self::dial`], for an address that is not a list.
    pub(crate) async fn dial_one(&self, server: Option<Fingerprint>) -> Result<Box<dyn Stream>> {
        let failed = |cause| Error::Connect { address: self.clone(), cause };
        let stream = match self {
            Self::Unix(path) => {
                return Ok(Box::new(UnixStream::connect(path).await.map_err(failed)?));
            }
            _ if self.is_vsock() => {
                return Ok(Box::new(connect_vsock(self).await.map_err(failed)?));
            }
            Self::Tcp(host) => TcpStream::connect(host).await.map_err(failed)?,
        };
        stream.set_nodelay(true).map_err(failed)?;
        let Some(server) = server else { return Ok(Box::new(stream)) };
        let handshake =
            tokio::time::timeout(HANDSHAKE_TIME_MAX, tls::connect(stream, server, None)).await;
        match handshake.unwrap_or(Err(io::ErrorKind::TimedOut.into())) {
            Ok(stream) => Ok(Box::new(stream)),
            Err(cause) if tls::is_wrong_key(&cause) => Err(Error::WrongServer(self.clone())),
            Err(cause) => Err(failed(cause)),
        }
    }
}
