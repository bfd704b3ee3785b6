//! Extended attributes.

use crate::{
    Mount, Result,
    callers::User,
    link::{Kind, Plan},
    table::Ino,
};
use granta_wire::{Data, Errno, Reply, Request, extension::traits, xattr_flag};

const VALUE_BYTES_MAX: u32 = 64 << 10;

impl Mount {
    /// For the empty name, the names of all.
    pub fn xattr(&self, ino: Ino, user: User, name: &[u8]) -> Result<Vec<u8>> {
        if !self.attributes(ino)?.info.has(traits::XATTRS) {
            return name.is_empty().then(Vec::new).ok_or(Errno::NODATA);
        }
        let own = self.duplicate(ino, user);
        let answer = self.link.exchange(Kind::Question, |generation| {
            let mut before = Vec::new();
            let fid = self.lend(&own, generation, &mut before)?;
            before.push(Request::Xattrwalk { fid, newfid: fid, name });
            Ok(Plan {
                before,
                main: Request::Read { fid, offset: 0, count: VALUE_BYTES_MAX },
                after: Vec::new(),
            })
        })?;
        if let Reply::Read { data } = answer.reply()? { Ok(data.0.into()) } else { Err(Errno::IO) }
    }

    /// `None` removes it.
    pub fn set_xattr(
        &self,
        ino: Ino,
        user: User,
        name: &[u8],
        value: Option<&[u8]>,
        flags: u32,
    ) -> Result<()> {
        // On the wire, replacing it with nothing is what removes it.
        let flags = match value {
            None => xattr_flag::REPLACE,
            Some([]) if flags == xattr_flag::REPLACE => self.xattr(ino, user, name).map(|_| 0)?,
            Some(_) => flags,
        };
        let (slot, value) = (self.link.slot(), value.unwrap_or_default());
        let fid = slot.fid;
        self.drain(ino)?;
        let begun = self.link.exchange(Kind::Question, |generation| {
            let look = Request::Look {
                fid: self.fid(ino, generation)?,
                newfid: fid,
                uid: user.0,
                name: b"",
            };
            let before =
                vec![look, Request::Xattrcreate { fid, name, size: value.len() as u64, flags }];
            Ok(Plan {
                before,
                main: Request::Write { fid, offset: 0, data: Data(value) },
                after: Vec::new(),
            })
        })?;
        self.alter(ino, |generation, _| {
            (generation == begun.generation).then_some(Request::Clunk { fid }).ok_or(Errno::IO)
        })?;
        slot.unbind();
        Ok(())
    }

    /// A directory's default ACL takes the place of the umask.
    pub fn masked(&self, parent: Ino, mode: u32, umask: u32) -> u32 {
        if self.xattr(parent, User::own(), b"system.posix_acl_default").is_ok() {
            mode
        } else {
            mode & !umask
        }
    }
}
