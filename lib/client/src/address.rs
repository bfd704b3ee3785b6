//! A server's address, and how people write one.

use std::{convert::Infallible, fmt, path::PathBuf, str::FromStr};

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
