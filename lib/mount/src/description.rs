//! What a mount tells of itself, so that a command typed inside it can reach the same server.
//!
//! It is an extended attribute of every inode, which the mount answers itself and never lists. The value is
//! `key=value` fields, each ended by a zero byte, since paths need not be text.

use crate::{Options, callers::User};
use granta_client::Address;
use granta_wire::{Errno, capability::Capability};
use rustix::fs::{AtFlags, CWD, StatxFlags, statx};
use std::{ffi::OsStr, io, os::unix::ffi::OsStrExt, path::Path};

/// For a name in `system`, the kernel does not ask for permission to read the directory.
pub const ATTRIBUTE: &[u8] = b"system.granta.mount";
const VALUE_BYTES_MAX: usize = 64 << 10;

#[derive(Clone)]
#[non_exhaustive]
pub struct Description {
    pub server: Address,
    /// The mount's root, as an absolute path from the root of the store or of the capability.
    pub path: Vec<u8>,
    pub is_read_only: bool,
    pub uses_capability: bool,
    /// Only the mount's owner and root are given it, and not in a container.
    pub capability: Option<Capability>,
}

/// Describes the mount that a directory is on. `None` if that is not one of [`crate::mount`]'s.
/// It does not wait for the server, unless finding the directory does.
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

/// Whether a thread has our root directory. One in a container may have been given only a part of the mount.
fn shares_root(thread: u32) -> bool {
    // Its root may be on this very mount, which must not wait for itself.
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
            server: match &options.server {
                Address::Unix(socket) => Address::Unix(std::path::absolute(socket)?),
                other => other.clone(),
            },
            path: [b"/", path.strip_prefix(b"/").unwrap_or(path)].concat(),
            is_read_only: options.is_read_only,
            uses_capability: capability.is_some(),
            capability,
        })
    }

    pub(crate) fn encode(&self, reader: User, thread: u32) -> Vec<u8> {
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
            let is_owner = (reader == User::own() || reader == User::ROOT) && shares_root(thread);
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
