//! Grafts, with the user's permissions: `clone` and `restore`, each in a transaction of its own, and
//! `attach`, in the user's.

use super::{reach, reach_parent};
use crate::{
    fault::{Cancel, Fault, Result, require},
    namespace::{
        Attachment, Context, Permission, Place, access, attributes, entries, resolve, run, time,
        txn,
    },
    server::Server,
};
use granta_store::{
    Instant, Keeper, ObjectId, Txn, View,
    draft::{Draft, Outcome},
    history::{
        graft::{Destination, Graft, Guard, Purpose, Sharing},
        snapshot, versions,
    },
    index::{self, Edge, Removal},
    object::{self, Attr, Meta},
};
use granta_wire::{
    Errno,
    control::{Command, DIRECTORY},
    report::Signature,
};
use std::sync::Arc;

/// Others may change what a restore is changing.
const ATTEMPTS_MAX: usize = 3;

/// The user on each side. They differ if the source was reached through a capability's stub.
struct Users<'a> {
    server: &'a Server,
    reader: Arc<Attachment>,
    writer: Arc<Attachment>,
}

impl Guard for Users<'_> {
    type Error = Fault;

    fn read(&mut self, tx: &mut Txn<'_>, id: ObjectId) -> Result<()> {
        self.reader.authority.confirm()?;
        let attr = object::attr(tx, id)?;
        let wanted =
            if attr.is_index() { Permission::READ | Permission::EXECUTE } else { Permission::READ };
        access::check(&mut Context::new(tx, &self.reader, self.server), id, &attr, wanted)
    }

    fn change(&mut self, tx: &mut Txn<'_>, id: ObjectId) -> Result<()> {
        let (attr, cx) = (object::attr(tx, id)?, &mut Context::new(tx, &self.writer, self.server));
        require(!attr.meta.flags.append, Errno::PERM)?;
        // An owner could give itself the permission.
        match (access::owns(cx, &attr), attr.is_index()) {
            (true, _) => Ok(()),
            (false, true) => access::entries(cx, id),
            (false, false) => access::check(cx, id, &attr, Permission::WRITE)
                .and_then(|()| attributes::drop_privileges(cx, id, &attr)),
        }
    }

    fn remove(&mut self, tx: &mut Txn<'_>, edge: &Edge) -> Result<()> {
        entries::check_removal(
            &mut Context::new(tx, &self.writer, self.server),
            edge,
            Removal::Force,
        )
    }

    /// As with `cp -p`, only root keeps owners, and privileges go when those change.
    fn meta(&mut self, source: &Attr, existing: Option<&Attr>) -> Result<Option<Meta>> {
        let (uid, users) = (self.writer.uid, &self.server.users);
        if self.writer.is_superuser() {
            return Ok(Some(source.meta));
        } else if existing.is_some_and(|existing| existing.meta.uid != uid) {
            return Ok(None);
        }
        require(source.device.is_none() || existing.is_some(), Errno::PERM)?;
        let gid = if users.is_member(uid, source.meta.gid)? {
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

    fn sharing(&self) -> Sharing {
        if !self.reader.authority.grants().eq(self.writer.authority.grants()) {
            Sharing::None
        } else if self.writer.is_administrator() {
            Sharing::All
        } else {
            Sharing::Existing
        }
    }
}

struct Plan<'a> {
    users: Users<'a>,
    source: ObjectId,
    destination: Destination,
    draft: Draft,
}

fn plan_clone<'a>(
    cx: &mut Context<'_, '_>,
    server: &'a Server,
    start: ObjectId,
    from: &[u8],
    path: &[u8],
    command: &Command,
) -> Result<Plan<'a>> {
    require(!from.is_empty(), Errno::NOENT)?;
    let here = Arc::clone(&cx.attachment);
    let (source, reader) = (resolve(cx, start, from)?.object()?, Arc::clone(&cx.attachment));
    if let View::Draft(_) = reader.view {
        return Err(Fault::Explained(
            Errno::XDEV,
            "what is in a transaction cannot be cloned until it is committed",
        ));
    }
    cx.revert(&here)?;
    let (directory, name) = reach_parent(cx, start, path, command)?;
    let index = directory.index()?;
    require(!name.is_empty(), Errno::EXIST)?;
    entries::check_vacancy(cx, index, name)?;
    let users = Users { server, reader, writer: Arc::clone(&cx.attachment) };
    Ok(Plan {
        users,
        source,
        destination: Destination::Name(index, name.into()),
        draft: Draft::transaction(cx.tx, index)?,
    })
}

fn plan_restore<'a>(
    cx: &mut Context<'_, '_>,
    server: &'a Server,
    start: ObjectId,
    path: &[u8],
    when: &[u8],
    command: &Command,
) -> Result<Plan<'a>> {
    let here = Arc::clone(&cx.attachment);
    let (directory, name) =
        reach_parent(cx, start, path, command).map_err(|fault| match fault.errno() {
            Errno::NOENT => Fault::Explained(
                Errno::NOENT,
                "the directory above it is gone; restore that, or make it",
            ),
            _ => fault,
        })?;
    require(name != DIRECTORY, Errno::PERM)?;
    let is_own_name = !matches!(name, b"" | b"." | b"..");
    let (index, name) = if is_own_name {
        (directory.index()?, name)
    } else {
        cx.revert(&here)?;
        (reach(cx, start, path, command)?.index()?, &b""[..])
    };
    access::directory(cx, index, Permission::EXECUTE)?;
    let writer = Arc::clone(&cx.attachment);
    let source = match find_source(cx, index, name, when) {
        // The directory may have been made anew since.
        Err(fault)
            if fault.errno() == Errno::NOENT
                && path.starts_with(b"/")
                && Arc::ptr_eq(&writer, here.top()) =>
        {
            cx.revert(&writer)?;
            find_source(cx, writer.root, path, when)
                .map_err(|other| if other.errno() == Errno::NOENT { fault } else { other })
        }
        found => found,
    };
    let (source, reader) = (source?.object()?, Arc::clone(&cx.attachment));
    cx.revert(&writer)?;
    let destination =
        if is_own_name { Destination::Name(index, name.into()) } else { Destination::Index(index) };
    Ok(Plan {
        users: Users { server, reader, writer },
        source,
        destination,
        draft: Draft::transaction(cx.tx, index)?,
    })
}

/// Goes to what a path below an index was at a time, or in the snapshot of that name.
fn find_source(
    cx: &mut Context<'_, '_>,
    index: ObjectId,
    path: &[u8],
    when: &[u8],
) -> Result<Place> {
    let snapshot =
        if when.contains(&b'/') || when.is_empty() { None } else { snapshot::find(cx.tx, when)? };
    let view = if let Some(snapshot) = snapshot {
        View::Past(snapshot.at, Keeper::Snapshot)
    } else {
        let time = time::parse(when).map_err(|fault| {
            Fault::Described(Errno::INVAL, fault.explanation() + ", nor is it a snapshot")
        })?;
        let time = time::locate(cx, time)?;
        let is_name = !path.is_empty() && !path.contains(&b'/');
        let version = if is_name { versions::covering(cx.tx, index, path, time)? } else { None };
        // A kept version may be all that is left of its time, and is never further from it.
        match version.filter(|version| !version.attr.is_index() || version.at == time) {
            Some(version) if version.at >= time::earliest(cx, index)? => {
                return time::enter_version(cx, index, &version);
            }
            _ => View::Past(time::instant(cx, time)?, Keeper::History),
        }
    };
    time::enter(cx, index, view, index)?;
    resolve(cx, index, path).map_err(|fault| match fault {
        Fault::Store(_) | Fault::Refused(_) if fault.errno() == Errno::NOENT => {
            Fault::Explained(Errno::NOENT, "it did not exist then, or has no history")
        }
        fault => fault,
    })
}

/// The directory that the last path of a series was in.
#[derive(Default)]
pub struct Recent<'p>(Option<(&'p [u8], ObjectId)>);

impl<'p> Recent<'p> {
    /// An index and a path from it that lead where `path` does from `start`.
    fn shorten(
        &mut self,
        cx: &mut Context<'_, '_>,
        start: ObjectId,
        path: &'p [u8],
    ) -> Result<(ObjectId, &'p [u8])> {
        let (directory, name) =
            path.split_at(path.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1));
        if self.0.is_none_or(|(known, _)| known != directory) {
            let here = Arc::clone(&cx.attachment);
            let found = resolve(cx, start, directory)?.index().ok();
            self.0 = found
                .filter(|_| Arc::ptr_eq(&here, &cx.attachment))
                .map(|index| (directory, index));
            cx.revert(&here)?;
        }
        Ok(self.0.map_or((start, path), |(_, index)| (index, name)))
    }
}

/// Copies one file within a transaction. This blocks. After a failure, part of the copy may be there.
pub fn attach<'p>(
    server: &Server,
    attachment: &Arc<Attachment>,
    start: ObjectId,
    [from, path]: &'p [Vec<u8>; 2],
    recent: &mut [Recent<'p>; 2],
    command: &Command,
    cancel: &Cancel,
) -> Result<Signature> {
    let mut attached = || {
        let (mut users, mut graft, index, name) = run(server, attachment, |cx| {
            let View::Draft(draft) = attachment.view else {
                return Err(Fault::Explained(
                    Errno::INVAL,
                    "that is for a transaction; outside one, use clone",
                ));
            };
            let [(from_index, from), (start, path)] =
                [recent[0].shorten(cx, start, from)?, recent[1].shorten(cx, start, path)?];
            let (source, reader) =
                (resolve(cx, from_index, from)?.object()?, Arc::clone(&cx.attachment));
            let (attr, basis) = (object::attr(cx.tx, source)?, cx.tx.basis(draft)?);
            require(!attr.is_index(), Errno::ISDIR)?;
            if cx.within(basis, |cx| Ok(object::find(cx.tx, source)?))? != Some(attr) {
                return Err(Fault::Explained(Errno::XDEV, "the transaction has changed it"));
            }
            cx.revert(attachment)?;
            let (directory, name) = reach_parent(cx, start, path, command)?;
            let index = directory.index()?;
            entries::check_vacancy(cx, index, name)?;
            let graft = Graft::new(
                basis,
                source,
                attachment.view,
                Destination::Name(index, name.into()),
                Purpose::Attach,
            );
            Ok((Users { server, reader, writer: Arc::clone(&cx.attachment) }, graft, index, name))
        })?;
        let writer = users.writer.clone();
        while graft.subject().is_some() {
            require(!cancel.is_set(), Errno::INTR)?;
            let progress = run(server, &writer, |cx| graft.step(cx.tx, &mut users))?;
            graft.absorb(progress);
        }
        let Attr { version, meta, size, .. } = run(server, &writer, |cx| {
            Ok(index::lookup(cx.tx, index, name)
                .and_then(|edge| object::attr(cx.tx, edge.target))?)
        })?;
        Ok(Signature {
            version,
            mode: meta.mode,
            size,
            mtime: (meta.mtime.seconds, meta.mtime.nanos),
        })
    };
    attached().map_err(|fault: Fault| {
        Fault::Described(
            fault.errno(),
            format!(
                "{} from {}: {}",
                index::printable(path),
                index::printable(from),
                fault.explanation()
            ),
        )
    })
}

/// Carries out a `clone` or a `restore`, and returns the instant that it copied. This blocks.
pub fn copy(
    server: &Server,
    attachment: &Arc<Attachment>,
    start: ObjectId,
    command: &Command,
    cancel: &Cancel,
) -> Result<Option<Instant>> {
    let mut conflict = String::new();
    for _ in 0..ATTEMPTS_MAX {
        let (Plan { mut users, source, destination, draft }, purpose) =
            run(server, attachment, |cx| match command {
                Command::Clone { from, path } => {
                    Ok((plan_clone(cx, server, start, from, path, command)?, Purpose::Clone))
                }
                Command::Restore { path, when } => {
                    Ok((plan_restore(cx, server, start, path, when, command)?, Purpose::Restore))
                }
                _ => Err(Errno::INVAL.into()),
            })?;
        let (Destination::Name(top, _) | Destination::Index(top)) = destination;
        let view =
            Some(users.reader.view).filter(|view| *view != View::Present).unwrap_or(draft.basis());
        let (mut graft, writer) =
            (Graft::new(view, source, draft.view(), destination, purpose), users.writer.clone());
        while let Some(subject) = graft.subject() {
            require(!cancel.is_set() && !server.stopping.is_set(), Errno::INTR)?;
            let progress =
                run(server, &writer, |cx| graft.step(cx.tx, &mut users)).map_err(|fault| {
                    let trail = server
                        .store
                        .run(|tx| tx.within(view, |tx| index::trail(tx, source, subject)));
                    match trail.ok().filter(|trail| trail.start == source && subject != source) {
                        Some(trail) => Fault::Described(
                            fault.errno(),
                            format!("{}: {}", txn::path_from(source, &trail), fault.explanation()),
                        ),
                        None => fault,
                    }
                })?;
            graft.absorb(progress);
        }
        match draft.commit(&server.store)? {
            Outcome::Conflict(trail) => conflict = txn::path_from(top, &trail),
            Outcome::Committed => {
                server.store.sync()?;
                return Ok(if let View::Past(at, _) = view { Some(at) } else { None });
            }
        }
    }
    Err(Fault::Described(
        Errno::BUSY,
        format!("{conflict} keeps being changed by others; nothing was done"),
    ))
}
