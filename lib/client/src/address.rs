//! A server's address, and how people write one.

use std::{convert::Infallible, fmt, io, path::PathBuf, str::FromStr};

/// Where a server listens. Either variant may hold several addresses with commas between, which
/// stand for whichever of those servers is active.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    /// The path of a Unix socket.
    Unix(PathBuf),
    /// `HOST:PORT`, or `vsock:CID:PORT` for a socket between a virtual machine and its host.
    Tcp(String),
}

const VSOCK_PREFIX: &str = "vsock:";

/// The context id and the port in what follows [`VSOCK_PREFIX`].
fn parse_vsock(text: &str) -> Option<(u32, u32)> {
    let (cid, port) = text.split_once(':')?;
    Some((cid.parse().ok()?, port.parse().ok()?))
}

impl Address {
    /// The single addresses that this one lists. The path of an existing file is never a list.
    pub fn choices(&self) -> Vec<Self> {
        let text = match self {
            Self::Unix(path) => path.to_str().filter(|text| text.contains(',') && !path.exists()),
            Self::Tcp(text) => Some(&**text).filter(|text| text.contains(',')),
        };
        let parts = text.into_iter().flat_map(|text| text.split(',')).map(str::trim);
        let choices = Vec::from_iter(parts.filter(|part| !part.is_empty()).flat_map(str::parse));
        if choices.is_empty() { vec![self.clone()] } else { choices }
    }

    /// The same address, in a form that does not depend on the working directory.
    pub fn absolute(&self) -> io::Result<Self> {
        let mut choices = self.choices();
        for choice in &mut choices {
            if let Self::Unix(path) = choice {
                *path = std::path::absolute(&path)?;
            }
        }
        if choices.len() == 1 {
            return Ok(choices.remove(0));
        }
        let Ok(list) = Vec::from_iter(choices.iter().map(Self::to_string)).join(",").parse();
        Ok(list)
    }

    /// Whether it has the form `vsock:CID:PORT`, even if those are not numbers.
    pub fn is_vsock(&self) -> bool {
        matches!(self, Self::Tcp(text) if text.starts_with(VSOCK_PREFIX))
    }

    /// The context id and the port of a well-formed vsock address.
    pub(crate) fn vsock(&self) -> Option<(u32, u32)> {
        let Self::Tcp(text) = self else { return None };
        parse_vsock(text.strip_prefix(VSOCK_PREFIX)?)
    }
}

impl FromStr for Address {
    type Err = Infallible;

    /// Text that ends in `:PORT` and has no slash is a TCP address. Text that starts with `vsock:`
    /// is a vsock address. Anything else is a socket's path.
    fn from_str(text: &str) -> Result<Self, Infallible> {
        let has_port = text.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
        Ok(if (has_port || text.starts_with(VSOCK_PREFIX)) && !text.contains('/') {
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
