//! Extended attributes, which include POSIX ACLs.
//!
//! Their values are not cached. But an inode's attributes say whether it has any, so asking about
//! an inode that has none needs no request to the server.

use crate::{
    base::{
        caller::{self, User},
        error::Result,
        ino::Ino,
    },
    cache::inode::{GROUP_EXECUTE, SETGID, SETID},
    data::write_behind::WriteBehind,
    metadata::{inodes::Inodes, user_fid::UserFid},
    namespace::attributes,
    session::batch::{Batch, Retry, clone_fid},
};
use granta_wire::{
    Data, Errno, Stat,
    extension::{Info, traits},
    message::{Reply, Request},
    xattr_flag,
};

const VALUE_BYTES_MAX: u32 = 64 << 10;
const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";

/// The permission bits that an ACL gives, if it has entries only for the owner, the group and others.
fn mode_of_acl(value: &[u8]) -> Option<u32> {
    // After the version, each entry is a tag, the permissions and an id.
    match value.strip_prefix(&[2, 0, 0, 0])?.as_chunks::<8>() {
        (&[[1, 0, owner, 0, ..], [4, 0, group, 0, ..], [0x20, 0, others, 0, ..]], []) => Some(
            [owner, group, others].iter().fold(0, |mode, &bits| mode << 3 | u32::from(bits & 7)),
        ),
        _ => None,
    }
}

/// An attribute's value. For the empty name, it returns the list of names, as `listxattr` does.
pub(crate) fn get(inodes: &Inodes, ino: Ino, user: User, name: &[u8]) -> Result<Vec<u8>> {
    if !inodes.attributes(ino)?.info.has(traits::XATTRS) {
        return name.is_empty().then(Vec::new).ok_or(Errno::NODATA);
    }
    let temporary = UserFid::private(inodes, ino, user);
    let replies = inodes.session().exchange(Retry::Idempotent, |epoch| {
        let mut before = Vec::new();
        let fid = temporary.prepare(epoch, &mut before)?;
        before.push(Request::Xattrwalk { fid, newfid: fid, name });
        let main = Request::Read { fid, offset: 0, count: VALUE_BYTES_MAX };
        Ok(Batch { before, main, after: Vec::new() })
    })?;
    if let Reply::Read { data } = replies.main()? { Ok(data.0.into()) } else { Err(Errno::IO) }
}

/// Sets an attribute, or removes it if `value` is `None`. `flags` are those of `setxattr`.
pub(crate) fn set(
    writes: &WriteBehind,
    ino: Ino,
    user: User,
    name: &[u8],
    value: Option<&[u8]>,
    flags: u32,
) -> Result<()> {
    let inodes = writes.inodes();
    if matches!(name, ACCESS_ACL | DEFAULT_ACL) && flags == 0 {
        let Info { stat, traits, .. } = inodes.attributes(ino)?.info;
        // The kernel leaves this rule to us, and the server does not know the caller's groups.
        if name == ACCESS_ACL
            && value.is_some()
            && stat.mode & SETGID != 0
            && !caller::is_in_group(stat.gid)
        {
            attributes::set_mode(writes, ino, user, stat.mode & 0o7777 & !SETGID)?;
        }
        let bits =
            value.and_then(mode_of_acl).filter(|_| name == ACCESS_ACL && stat.mode & SETID == 0);
        // `cp -a` sets every mode in this way, and removes the default ACL of every directory.
        match (traits & traits::XATTRS, value, bits) {
            (0, None, _) => return Ok(()),
            (0, _, Some(bits)) => {
                return attributes::set_mode(writes, ino, user, stat.mode & 0o1000 | bits);
            }
            _ => {}
        }
    }
    // In 9P, an empty value with REPLACE removes the attribute. So to really replace a value with
    // an empty one, check here that the attribute exists, and then send no flag.
    let flags = match value {
        None => xattr_flag::REPLACE,
        Some([]) if flags == xattr_flag::REPLACE => get(inodes, ino, user, name).map(|_| 0)?,
        Some(_) => flags,
    };
    let (slot, value) = (inodes.session().new_fid(), value.unwrap_or_default());
    let fid = slot.fid();
    writes.flush(ino)?;
    // The value is first written to a fid, which changes nothing. Clunking the fid applies it.
    let staged = inodes.session().exchange(Retry::Idempotent, |epoch| {
        let before = vec![
            clone_fid(inodes.fid(ino, epoch)?, fid, user.0),
            Request::Xattrcreate { fid, name, size: value.len() as u64, flags },
        ];
        let main = Request::Write { fid, offset: 0, data: Data(value) };
        Ok(Batch { before, main, after: Vec::new() })
    })?;
    inodes.modify(ino, |epoch, _| {
        (epoch == staged.epoch).then_some(Request::Clunk { fid }).ok_or(Errno::IO)
    })?;
    slot.set_unbound();
    Ok(())
}

/// The mode with which to create a file in `parent`. POSIX ignores the umask if the directory has a
/// default ACL.
pub(crate) fn creation_mode(inodes: &Inodes, parent: Ino, mut mode: u32, umask: u32) -> u32 {
    // A setgid directory must not give the caller a program that runs in a group which it is not in.
    // Older kernels leave that rule to us.
    let is_foreign = |above: Stat| above.mode & SETGID != 0 && !caller::is_in_group(above.gid);
    if mode & (SETGID | GROUP_EXECUTE) == SETGID | GROUP_EXECUTE
        && inodes.attributes(parent).map_or(true, |above| is_foreign(above.info.stat))
    {
        mode &= !SETGID;
    }
    let default_acl = get(inodes, parent, User::mount_owner(), DEFAULT_ACL);
    if default_acl.is_ok() { mode } else { mode & !umask }
}
