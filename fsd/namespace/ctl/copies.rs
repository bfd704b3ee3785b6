//! Grafts, with the user's permissions: `clone` and `restore`, each in a transaction of its own, and
//! `attach`, in the user's.

mod restore;
mod users;

use super::reach_parent;
use crate::{
    fault::{Cancel, Fault, Result, require},
    namespace::{Attachment, Context, entries, resolve, run, txn},
    server::Server,
};
use granta_store::{
    Instant, ObjectId, View,
    draft::{Draft, Outcome},
    history::graft::{Destination, Graft, Purpose},
    index::{self, Edge},
    object::{self, Attr},
};
use granta_wire::{Errno, control::Command, report::Signature};
use std::sync::Arc;
use users::Users;

/// Others may change what a restore is changing.
const ATTEMPTS_MAX: usize = 3;

#[derive(Default)]
struct Source {
    object: ObjectId,
    /// The stub that leads to it, if that is what is to be copied.
    stub: Option<Edge>,
    /// The directories above it that the destination lacks, each with the name that leads on.
    parents: Vec<(ObjectId, Vec<u8>)>,
}

struct Plan<'a> {
    users: Users<'a>,
    source: Source,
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
        source: Source { object: source, ..Source::default() },
        destination: Destination::Name(index, name.into()),
        draft: Draft::transaction(cx.tx, index)?,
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
            if attr.is_index() {
                return Err(Fault::Explained(
                    Errno::ISDIR,
                    "it is a directory or a stub, not a file",
                ));
            } else if cx.within(basis, |cx| Ok(object::find(cx.tx, source)?))? != Some(attr) {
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
                    Ok((restore::plan(cx, server, start, path, when, command)?, Purpose::Restore))
                }
                _ => Err(Errno::INVAL.into()),
            })?;
        let Source { object: source, stub, parents } = source;
        let (Destination::Name(top, _) | Destination::Index(top)) = destination;
        let view =
            Some(users.reader.view).filter(|view| *view != View::Present).unwrap_or(draft.basis());
        let (mut graft, writer) =
            (Graft::new(view, source, draft.view(), destination, purpose), users.writer.clone());
        graft = stub.into_iter().fold(graft.through(parents), Graft::of_stub);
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
            Outcome::Conflict(trail) => {
                conflict = txn::path_from(top, &trail);
                // It may have been the freeing of a deleted tree that changed a file's links.
                server.store.reclaim()?;
            }
            Outcome::Committed => {
                server.store.sync()?;
                return Ok(if let View::Past(at, _) = view { Some(at) } else { None });
            }
        }
    }
    Err(Fault::Described(
        Errno::BUSY,
        format!("{conflict} keeps being changed by others, or is locked; nothing was done"),
    ))
}
