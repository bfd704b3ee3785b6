//! Reads the kernel's table of mounts, `/proc/self/mountinfo`, to find Granta's mounts and the
//! server behind each.
//!
//! A store can be mounted by three clients: `granta mount` (FUSE), the kernel's 9P client (v9fs),
//! and 9pfuse. The first two can tell us their server; 9pfuse cannot.

use anyhow::Context;
use granta_client::Address;
use granta_wire::{Errno, capability::Capability, control::DIRECTORY};
use std::{
    ffi::{OsStr, OsString},
    os::unix::ffi::{OsStrExt, OsStringExt},
    path::{Path, PathBuf},
};

/// `granta mount --kernel` keeps its capability out of the mount options, which every user can
/// read. To show that there is one, it puts this prefix on the mount's source, as in
/// `capability@files.example:5640`.
pub(crate) const HIDDEN_CAPABILITY_PREFIX: &str = "capability@";
/// The port that v9fs uses when a mount has no `port` option.
const TCP_PORT_DEFAULT: &str = "564";

/// The mounts that this process sees, in the kernel's order: a later mount hides an earlier one at
/// the same point.
pub(crate) struct MountTable(Vec<Mount>);

/// One line of `/proc/self/mountinfo`.
#[derive(Clone, PartialEq)]
pub(crate) struct Mount {
    pub point: PathBuf,
    /// The directory of the mounted file system that appears at `point`. It is `/` except for a
    /// bind mount.
    pub root: PathBuf,
    fs_type: OsString,
    source: OsString,
    options: OsString,
}

/// The server and the directory that a mount shows.
pub(crate) struct Origin {
    pub server: Address,
    pub credential: Credential,
    /// The directory that was mounted, as a path from the store's root, or from the capability's
    /// directory if the mount uses a capability.
    pub path: PathBuf,
}

/// The capability with which a mount is attached to its server, as far as we can learn it.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Credential {
    None,
    Capability(Capability),
    /// The mount has a capability, but does not reveal it to this process.
    Withheld,
    /// The mount's FUSE process has died, and only that process knew whether it had a capability.
    Unknown,
}

impl MountTable {
    /// Reads the table. It is empty if `/proc` is not mounted.
    pub(crate) fn read() -> Self {
        let text = std::fs::read("/proc/self/mountinfo").unwrap_or_default();
        Self(text.split(|&byte| byte == b'\n').filter_map(Mount::parse).collect())
    }

    /// Whether any mount has a type that Granta's mounts can have. This does no I/O on them, so a
    /// hung mount cannot block it.
    pub(crate) fn may_have_granta(&self) -> bool {
        self.0.iter().any(Mount::may_be_granta)
    }

    /// The mount points of all mounts that could be Granta's.
    pub(crate) fn points(&self) -> impl Iterator<Item = &Path> {
        self.0.iter().filter(|mount| mount.may_be_granta()).map(|mount| &*mount.point)
    }

    /// The points at which `granta run` has bind-mounted a transaction's root,
    /// `DIR/.granta/txn/NAME/root`.
    pub(crate) fn transaction_points(&self) -> impl Iterator<Item = &Path> {
        let txn_directory = Path::new(OsStr::from_bytes(DIRECTORY)).join("txn");
        let is_bound = move |mount: &&Mount| {
            let above = mount.root.ancestors().nth(2);
            mount.may_be_granta() && above.is_some_and(|above| above.ends_with(&txn_directory))
        };
        self.0.iter().filter(is_bound).map(|mount| &*mount.point)
    }

    /// How many mounts are stacked on `point`.
    pub(crate) fn count_at(&self, point: &Path) -> usize {
        self.0.iter().filter(|mount| mount.point == point).count()
    }

    /// The mount that `path` lies on, if that is a Granta mount. `path` must be absolute and have
    /// no symlinks.
    pub(crate) fn find(&self, path: &Path) -> Option<&Mount> {
        let above = self.0.iter().filter(|mount| path.starts_with(&mount.point));
        above.max_by_key(|mount| mount.point.as_os_str().len()).filter(|mount| mount.is_granta())
    }
}

/// Decodes a field of the table, in which the kernel writes spaces, tabs, newlines and backslashes
/// in octal: a space is `\040`.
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
            fs_type: rest.next()?,
            source: rest.next()?,
            options: rest.next()?,
        })
    }

    fn is_granta_fuse(&self) -> bool {
        self.fs_type == "fuse.granta"
    }

    fn may_be_granta(&self) -> bool {
        self.is_granta_fuse()
            || ["9p", "fuse", "fuse.9pfuse"].iter().any(|fs_type| self.fs_type == *fs_type)
    }

    /// Other 9P servers are mounted with the same types, so this looks for the control file that
    /// only a Granta server has.
    fn is_granta(&self) -> bool {
        let ctl = || self.point.join(OsStr::from_bytes(DIRECTORY)).join("ctl");
        self.is_granta_fuse() || (self.may_be_granta() && ctl().exists())
    }

    fn option(&self, key: &str) -> Option<&[u8]> {
        let mut options = self.options.as_bytes().split(|&byte| byte == b',');
        options.find_map(|option| option.strip_prefix(key.as_bytes())?.strip_prefix(b"="))
    }

    /// Finds the mount's server. Returns `None` if its client has no way to tell us, as with
    /// 9pfuse.
    pub(crate) fn origin(&self) -> anyhow::Result<Option<Origin>> {
        if self.fs_type == "9p" {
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

    /// Works out the origin from the source and options in the mount table, without asking the
    /// mount itself.
    fn origin_in_table(&self) -> Option<Origin> {
        let source = self.source.to_str()?;
        let hidden = source.strip_prefix(HIDDEN_CAPABILITY_PREFIX);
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
