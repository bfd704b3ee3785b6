//! The kernel's table of mounts, and what a Granta mount in it says about its server.

use anyhow::Context;
use granta_client::Address;
use granta_wire::{Errno, capability::Capability, control::DIRECTORY};
use std::{
    ffi::{OsStr, OsString},
    os::unix::ffi::{OsStrExt, OsStringExt},
    path::{Path, PathBuf},
};

/// Comes before the server in the source of a v9fs mount whose capability the kernel is not told.
pub const HIDDEN_CAPABILITY: &str = "capability@";
const TCP_PORT_DEFAULT: &str = "564";

/// The mounts that this process sees, later ones over earlier ones.
pub struct Table(Vec<Mount>);

/// One line of `/proc/self/mountinfo`.
#[derive(Clone, PartialEq)]
pub struct Mount {
    pub point: PathBuf,
    /// The directory of the file system that appears at `point`. It is `/` but for a bind mount.
    pub root: PathBuf,
    kind: OsString,
    source: OsString,
    options: OsString,
}

/// Where a mount's files come from.
pub struct Origin {
    pub server: Address,
    pub credential: Credential,
    /// The directory that was mounted, from the root of the store or of the capability.
    pub path: PathBuf,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Credential {
    None,
    Capability(Capability),
    /// The mount has a capability, and does not give it to this process.
    Withheld,
    /// The mount's process has died, and nobody else knew.
    Unknown,
}

impl Table {
    /// Without `/proc` it is empty.
    pub fn read() -> Self {
        let text = std::fs::read("/proc/self/mountinfo").unwrap_or_default();
        Self(text.split(|&byte| byte == b'\n').filter_map(Mount::parse).collect())
    }

    /// Whether any mount could be Granta's. This touches none of them.
    pub fn may_have_granta(&self) -> bool {
        self.0.iter().any(Mount::may_be_granta)
    }

    /// Where those are that could be Granta's.
    pub fn points(&self) -> impl Iterator<Item = &Path> {
        self.0.iter().filter(|mount| mount.may_be_granta()).map(|mount| &*mount.point)
    }

    /// Where a transaction's root has been bound.
    pub fn transactions(&self) -> impl Iterator<Item = &Path> {
        let folder = Path::new(OsStr::from_bytes(DIRECTORY)).join("txn");
        let is_bound = move |mount: &&Mount| {
            let above = mount.root.ancestors().nth(2);
            mount.may_be_granta() && above.is_some_and(|above| above.ends_with(&folder))
        };
        self.0.iter().filter(is_bound).map(|mount| &*mount.point)
    }

    pub fn count_at(&self, point: &Path) -> usize {
        self.0.iter().filter(|mount| mount.point == point).count()
    }

    /// The Granta mount that a path lies on. The path is absolute and has no symlinks.
    pub fn find(&self, path: &Path) -> Option<&Mount> {
        let above = self.0.iter().filter(|mount| path.starts_with(&mount.point));
        above.max_by_key(|mount| mount.point.as_os_str().len()).filter(|mount| mount.is_granta())
    }
}

/// The table spells a space, a tab, a newline and a backslash in octal, as `\040`.
fn unescape(field: &[u8]) -> OsString {
    let mut parts = field.split(|&byte| byte == b'\\');
    let mut bytes = parts.next().unwrap_or_default().to_vec();
    for part in parts {
        let octal = |digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok();
        match part.split_at_checked(3).and_then(|(digits, rest)| Some((octal(digits)?, rest))) {
            Some((byte, rest)) => bytes.extend([&[byte], rest].concat()),
            None => bytes.extend([b"\\", part].concat()),
        }
    }
    OsString::from_vec(bytes)
}

impl Mount {
    fn parse(line: &[u8]) -> Option<Self> {
        let mut fields = line.split(|&byte| byte == b' ');
        let (root, point) = (fields.nth(3)?, fields.next()?);
        let mut rest = fields.skip_while(|field| *field != b"-").skip(1).map(unescape);
        Some(Self {
            point: unescape(point).into(),
            root: unescape(root.strip_suffix(b"//deleted").unwrap_or(root)).into(),
            kind: rest.next()?,
            source: rest.next()?,
            options: rest.next()?,
        })
    }

    fn is_own_client(&self) -> bool {
        self.kind == "fuse.granta"
    }

    fn may_be_granta(&self) -> bool {
        self.is_own_client() || ["9p", "fuse", "fuse.9pfuse"].iter().any(|kind| self.kind == *kind)
    }

    fn is_granta(&self) -> bool {
        let ctl = || self.point.join(OsStr::from_bytes(DIRECTORY)).join("ctl");
        self.is_own_client() || (self.may_be_granta() && ctl().exists())
    }

    fn option(&self, key: &str) -> Option<&[u8]> {
        let mut options = self.options.as_bytes().split(|&byte| byte == b',');
        options.find_map(|option| option.strip_prefix(key.as_bytes())?.strip_prefix(b"="))
    }

    /// `None` if the client does not say, as 9pfuse does not.
    pub fn origin(&self) -> anyhow::Result<Option<Origin>> {
        if self.kind == "9p" {
            return Ok(self.origin_in_table());
        }
        let description = match granta_mount::describe(&self.point) {
            // The mount's process has died, but the table still names its server.
            Err(error) if Errno::from_io_error(&error) == Some(Errno::NOTCONN) => {
                let origin = self.origin_in_table();
                return Ok(
                    origin.map(|origin| Origin { credential: Credential::Unknown, ..origin })
                );
            }
            described => described.with_context(|| self.point.display().to_string())?,
        };
        Ok(description.map(|description| Origin {
            credential: match description.capability {
                Some(capability) => Credential::Capability(capability),
                None if description.uses_capability => Credential::Withheld,
                None => Credential::None,
            },
            server: description.server,
            path: OsString::from_vec(description.path).into(),
        }))
    }

    fn origin_in_table(&self) -> Option<Origin> {
        let source = self.source.to_str()?;
        let hidden = source.strip_prefix(HIDDEN_CAPABILITY);
        let server = match hidden.unwrap_or(source).parse().ok()? {
            Address::Unix(_) if self.option("trans") == Some(b"tcp") => {
                let port = self.option("port").and_then(|port| str::from_utf8(port).ok());
                Address::Tcp(format!("{source}:{}", port.unwrap_or(TCP_PORT_DEFAULT)))
            }
            Address::Unix(socket) if socket.is_relative() || socket == Path::new("/dev/fuse") => {
                return None;
            }
            address => address,
        };
        let (capability, path) =
            Capability::split(self.option("aname").unwrap_or_default()).ok()?;
        Some(Origin {
            server,
            credential: match capability {
                Some(capability) => Credential::Capability(capability),
                None if hidden.is_some() => Credential::Withheld,
                None => Credential::None,
            },
            path: OsStr::from_bytes(path).into(),
        })
    }
}
