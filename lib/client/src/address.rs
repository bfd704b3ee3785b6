//! A server's address, and opening a byte stream to it: a Unix socket, TCP, or TLS over TCP.

use crate::{
    error::{Error, Result},
    tls,
};
use granta_wire::capability::Fingerprint;
use std::{convert::Infallible, fmt, io, path::PathBuf, str::FromStr, time::Duration};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpStream, UnixStream},
};

const HANDSHAKE_TIME_MAX: Duration = Duration::from_secs(30);

/// Any byte stream that a connection can run over.
pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

/// Where a server listens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    /// The path of a Unix socket.
    Unix(PathBuf),
    /// `HOST:PORT`.
    Tcp(String),
}

impl FromStr for Address {
    type Err = Infallible;

    /// Text that ends in `:PORT` and has no slash is a TCP address. Anything else is a socket's
    /// path.
    fn from_str(text: &str) -> Result<Self, Infallible> {
        let has_port = text.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
        Ok(if has_port && !text.contains('/') {
            Self::Tcp(text.into())
        } else {
            Self::Unix(text.into())
        })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unix(path) => path.display().fmt(f),
            Self::Tcp(address) => address.fmt(f),
        }
    }
}

impl Address {
    /// Opens a stream to this address. If it is TCP and `server` is given, the stream uses TLS, and
    /// the server must prove that it has the key with that fingerprint. A Unix socket ignores
    /// `server`.
    pub async fn dial(&self, server: Option<Fingerprint>) -> Result<Box<dyn Stream>> {
        let failed = |cause| Error::Connect { address: self.clone(), cause };
        let stream = match self {
            Self::Unix(path) => {
                return Ok(Box::new(UnixStream::connect(path).await.map_err(failed)?));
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
