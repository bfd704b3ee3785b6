//! Checks the user's permissions while the store copies a tree for `clone`, `restore` or `attach`.
//!
//! The store calls the [`Guard`] for each object that it reads, changes or removes.

use crate::{
    base::fault::{Fault, Result, require},
    namespace::{
        access, attachment::Attachment, attributes, context::Context, entries,
        permission::Permission,
    },
    services::server::Server,
};
use granta_store::{
    ObjectId, Step, View,
    history::tree_copy::{Guard, Sharing},
    index::{self, Edge, Removal},
    object::{self, Attr, Meta},
};
use granta_wire::Errno;
use std::sync::Arc;

/// The user at the source (`reader`) and at the destination (`writer`). Their authority differs if
/// only one of the paths crosses a stub that was made from a capability.
pub(crate) struct CopyGuard<'a> {
    pub server: &'a Server,
    pub reader: Arc<Attachment>,
    pub writer: Arc<Attachment>,
}

impl CopyGuard<'_> {
    /// Whether the source and the destination rely on the same grants.
    fn has_one_authority(&self) -> bool {
        self.reader.authority.grants().eq(self.writer.authority.grants())
    }
}

impl Guard for CopyGuard<'_> {
    type Error = Fault;

    fn read(&mut self, step: &mut Step<'_>, id: ObjectId) -> Result<()> {
        self.reader.authority.confirm()?;
        let attr = object::attr(step, id)?;
        let wanted =
            if attr.is_index() { Permission::READ | Permission::EXECUTE } else { Permission::READ };
        let cx = &mut Context::new(step, &self.reader, self.server);
        // An owner could have given itself permission with `chmod`, which the past does not allow.
        // That took the right to write, which the source has only if it has the destination's grants.
        let is_past = matches!(self.reader.view, View::Past(..));
        if is_past && access::owns(cx, &attr) && self.has_one_authority() {
            return Ok(());
        }
        access::check(cx, id, &attr, wanted)
    }

    fn change(&mut self, step: &mut Step<'_>, id: ObjectId) -> Result<()> {
        let (attr, cx) =
            (object::attr(step, id)?, &mut Context::new(step, &self.writer, self.server));
        require(!attr.meta.flags.append, Errno::PERM)?;
        // An owner needs no write permission, since it could give itself that with `chmod`.
        match (access::owns(cx, &attr), attr.is_index()) {
            (true, true) => Ok(()),
            (false, true) => access::entries(cx, id),
            (is_own, false) => {
                require(
                    is_own || access::allows(cx, id, &attr, Permission::WRITE)?,
                    Errno::ACCESS,
                )?;
                attributes::drop_privileges(cx, id, &attr)
            }
        }
    }

    fn remove(&mut self, step: &mut Step<'_>, edge: &Edge) -> Result<()> {
        entries::check_removal(
            &mut Context::new(step, &self.writer, self.server),
            edge,
            Removal::Force,
        )
    }

    /// Chooses the copy's owner, group and mode, or with `None` leaves those of another user's
    /// existing file. As with `cp -p`, only root keeps the source's owner, and the setuid and
    /// setgid bits are dropped if the owner or the group changes.
    fn meta(&mut self, source: &Attr, existing: Option<&Attr>) -> Result<Option<Meta>> {
        let (uid, users) = (self.writer.uid, self.server.users());
        if self.writer.is_superuser() {
            return Ok(Some(source.meta));
        } else if existing.is_some_and(|existing| existing.meta.uid != uid) {
            return Ok(None);
        }
        require(source.device.is_none() || existing.is_some(), Errno::PERM)?;
        let has_group = existing.is_some_and(|existing| existing.meta.gid == source.meta.gid);
        let gid = if has_group || users.is_member(uid, source.meta.gid)? {
            source.meta.gid
        } else {
            users.account(uid)?.primary
        };
        let is_same = (uid, gid) == (source.meta.uid, source.meta.gid);
        let mode = if is_same {
            source.meta.mode
        } else {
            source.meta.mode & !(access::SETUID | access::SETGID)
        };
        Ok(Some(Meta { uid, gid, mode, ..source.meta }))
    }

    fn may_set_xattr(&self, name: &[u8]) -> bool {
        self.writer.is_superuser() || name.starts_with(b"user.") || name.starts_with(b"system.")
    }

    /// Which stubs may be copied as stubs, still leading to the original directory. None may if the
    /// two sides rely on different grants, since the new stub would give access after a grant was
    /// revoked.
    fn sharing(&self) -> Sharing {
        if !self.has_one_authority() {
            Sharing::None
        } else if self.writer.is_administrator() {
            Sharing::All
        } else {
            Sharing::Existing
        }
    }

    /// Whether the user could walk to the directory `id` anyway, so that a stub for it gives no new
    /// access.
    fn may_reach(&mut self, step: &mut Step<'_>, mut id: ObjectId) -> Result<bool> {
        let root = self.writer.root();
        match self.sharing() {
            Sharing::All => return Ok(true),
            Sharing::Existing if index::is_within(step, id, root)? => {}
            _ => return Ok(false),
        }
        let cx = &mut Context::new(step, &self.writer, self.server);
        loop {
            let attr = object::attr(cx.step, id)?;
            let is_allowed = access::allows(cx, id, &attr, Permission::EXECUTE)?;
            match attr.home() {
                Some(home) if is_allowed && id != root => id = home.index,
                _ => return Ok(is_allowed),
            }
        }
    }

    fn is_administrator(&self) -> bool {
        self.writer.is_tree_administrator()
    }
}
