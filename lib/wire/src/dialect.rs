//! The variants of 9P, and how a server chooses one in answer to Tversion.

/// The two dialects that Granta speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Plain,
    Linux,
}

impl Dialect {
    /// The dialect with which to answer an offer. Any unknown extension gets the plain one.
    pub fn for_offer(version: &[u8]) -> Option<Self> {
        match version {
            b"9P2000.L" => Some(Self::Linux),
            b"9P2000" | [b'9', b'P', b'2', b'0', b'0', b'0', b'.', ..] => Some(Self::Plain),
            _ => None,
        }
    }

    pub fn name(self) -> &'static [u8] {
        match self {
            Self::Plain => rs9p::P92000.as_bytes(),
            Self::Linux => rs9p::P92000L.as_bytes(),
        }
    }
}
