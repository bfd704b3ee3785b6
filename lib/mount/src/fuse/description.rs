//! A mount's description of itself, by which a command run inside it finds the same server.
//!
//! The description is an extended attribute of every inode. The mount answers for it without asking
//! the server, and leaves it out of `listxattr`. The value is a series of `key=value` fields. Each
//! ends with a zero byte, because a path may contain any other byte.
//!
//! Invariants:
//! - The capability is a secret. Only the mount's owner and root can read it, and only from a
//!   process that has the same root directory as this one.

use crate::base::{caller::User, options::Options};
use granta_client::Address;
use granta_wire::{Errno, capability::Capability};
use rustix::fs::{AtFlags, CWD, StatxFlags, statx};
use std::{ffi::OsStr, io, os::unix::ffi::OsStrExt, path::Path};

/// The attribute's name. For names under `system.`, unlike `user.`, the kernel does not require
/// permission to read the directory.
pub(super) const ATTRIBUTE: &[u8] = b"system.granta.mount";
const VALUE_BYTES_MAX: usize = 64 << 10;

/// Which server and directory a mount shows. [`describe`] returns it.
#[derive(Clone)]
#[non_exhaustive]
pub struct Description {
    /// Where the server listens. The path of a Unix socket is absolute.
    pub server: Address,
    /// The mount's root, as an absolute path from the root of the store or of the capability.
    pub path: Vec<u8>,
    /// Whether it was mounted read-only.
    pub is_read_only: bool,
    /// Whether it was mounted with a capability, even if `capability` is withheld.
    pub uses_capability: bool,
    /// The capability that it was mounted with. This is withheld from all but the mount's owner and
    /// root, and from any process in a container.
    pub capability: Option<Capability>,
}

/// Describes the mount that a directory is on, or returns `None` if that is not a Granta FUSE
/// mount.
///
/// It needs the server only if the kernel does, to resolve the path `dir`.
pub fn describe(dir: &Path) -> io::Result<Option<Description>> {
    let mut value = vec![0; VALUE_BYTES_MAX];
    match rustix::fs::getxattr(dir, ATTRIBUTE, &mut value[..]) {
        Ok(len) => Description::decode(&value[..len]).map(Some).ok_or_else(|| {
            io::Error::new(io::ErrorKind::InvalidData, "the mount's description makes no sense")
        }),
        Err(Errno::NODATA | Errno::OPNOTSUPP) => Ok(None),
        Err(errno) => Err(errno.into()),
    }
}

/// Whether a thread has the same root directory as this process. A container may have been given
/// only a part of the mount, and the capability would let it reach the rest.
fn shares_root(thread: u32) -> bool {
    // The thread's root may be on this mount. DONT_SYNC stops the kernel from sending us a request
    // about it while we are serving this one.
    let root = |path: &str| {
        let found = statx(CWD, path, AtFlags::STATX_DONT_SYNC, StatxFlags::INO).ok()?;
        Some((found.stx_dev_major, found.stx_dev_minor, found.stx_ino))
    };
    root(&format!("/proc/{thread}/root")).is_some_and(|theirs| Some(theirs) == root("/"))
}

impl Description {
    pub(crate) fn new(options: &Options) -> io::Result<Self> {
        let (capability, path) = Capability::split(&options.aname).map_err(io::Error::other)?;
        Ok(Self {
            server: options.server.absolute()?,
            path: [b"/", path.strip_prefix(b"/").unwrap_or(path)].concat(),
            is_read_only: options.is_read_only,
            uses_capability: capability.is_some(),
            capability,
        })
    }

    /// The attribute's value, as the given user and thread may see it.
    pub(super) fn encode(&self, reader: User, thread: u32) -> Vec<u8> {
        let mut value = Vec::new();
        let mut put = |key: &str, text: &[u8]| value.extend([key.as_bytes(), text, b"\0"].concat());
        match &self.server {
            Address::Unix(socket) => put("socket=", socket.as_os_str().as_bytes()),
            Address::Tcp(address) => put("address=", address.as_bytes()),
        }
        put("path=", &self.path);
        if self.is_read_only {
            put("read-only=", b"1");
        }
        if let Some(capability) = self.capability {
            let is_owner =
                (reader == User::mount_owner() || reader == User::ROOT) && shares_root(thread);
            put("capability=", if is_owner { capability.reveal() } else { "".into() }.as_bytes());
        }
        value
    }

    fn decode(value: &[u8]) -> Option<Self> {
        let field = |key: &str| {
            value.split(|&byte| byte == 0).find_map(|field| field.strip_prefix(key.as_bytes()))
        };
        let secret = field("capability=");
        Some(Self {
            server: match field("socket=") {
                Some(socket) => Address::Unix(OsStr::from_bytes(socket).into()),
                None => Address::Tcp(str::from_utf8(field("address=")?).ok()?.into()),
            },
            path: field("path=")?.into(),
            is_read_only: field("read-only=").is_some(),
            uses_capability: secret.is_some(),
            capability: secret.and_then(|text| Capability::parse(text).ok()),
        })
    }
}
