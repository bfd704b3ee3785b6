//! The variants of 9P, and how a server chooses one in answer to Tversion.

/// The two variants of 9P that Granta speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    /// 9P2000, the original protocol, which names users and errors by strings.
    Plain,
    /// 9P2000.L, whose messages mirror Linux's system calls.
    Linux,
}

impl Dialect {
    /// The dialect with which to answer a client that offers `version`, or `None` to refuse it. A
    /// variant that we do not speak, such as `9P2000.u`, is answered with plain 9P2000.
    pub fn for_offer(version: &[u8]) -> Option<Self> {
        match version {
            b"9P2000.L" => Some(Self::Linux),
            b"9P2000" | [b'9', b'P', b'2', b'0', b'0', b'0', b'.', ..] => Some(Self::Plain),
            _ => None,
        }
    }

    /// The version string that stands for this dialect in Tversion and Rversion.
    pub fn name(self) -> &'static [u8] {
        match self {
            Self::Plain => rs9p::P92000.as_bytes(),
            Self::Linux => rs9p::P92000L.as_bytes(),
        }
    }
}
