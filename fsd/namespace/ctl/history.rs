//! The commands that ask about the past, or decide what it keeps.

mod log;
mod purging;
pub mod routes;

pub use log::log;
pub use purging::{purge, purge_subjects};

use super::{reach, reach_parent};
use crate::{
    fault::{Cancel, Fault, Result, require},
    namespace::{Context, access, time},
    server::Server,
    session::gate,
};
use granta_store::{
    Instant, ObjectId, Pace, Slot, Store, Timestamp, account,
    class::{self, Class},
    history::{
        keep,
        snapshot::{self, Snapshot},
        versions,
    },
    index::{self, printable},
    object::{self, Kind},
};
use granta_wire::{
    Errno, Name,
    control::{self, Command},
    report::{self, Outcome},
    when,
};
use std::sync::Arc;

/// The commands about time that are done, and have their answer, in one step.
pub fn ask(cx: &mut Context<'_, '_>, start: ObjectId, command: &Command) -> Result<Outcome> {
    let mut outcome = Outcome::default();
    match command {
        Command::Class { path, class } => {
            let id = reach(cx, start, path, command)?.object()?;
            class.map_or(Ok(()), |class| set_class(cx, id, class))?;
            outcome.class = Some(match object::attr(cx.tx, id)?.class {
                Class::Normal | Class::Shadow(_) | Class::Portal(_) => control::Class::Normal,
                Class::Special => control::Class::Special,
                Class::Immutable | Class::Pliable => control::Class::Immutable,
                Class::Scratch { .. } => control::Class::Scratch,
            });
            return Ok(outcome);
        }
        Command::Keep { path, .. } => {
            let (index, name) = keep_subject(cx, start, path, command)?;
            return Ok(Outcome { keep: Some(keep::get(cx.tx, index, name)?), ..outcome });
        }
        _ => gate::command(&cx.attachment, command)?,
    }
    match command {
        Command::Instant { when } => {
            let asked = time::locate(cx, time::parse(when)?)?;
            let at = time::instant(cx, asked)?;
            outcome.instant = Some(time::name(&cx.server.store, at));
            outcome.time = Some(time::name(&cx.server.store, asked));
        }
        Command::SnapshotCreate { name, .. } => {
            let made = snapshot::create(cx.tx, &snapshot_name(name.as_deref()))?;
            outcome.snapshots = Some(vec![snapshot_report(&cx.server.store, &made)]);
        }
        Command::SnapshotDelete { name, .. } => {
            find_snapshot(cx, name)?;
            snapshot::delete(cx.tx, name)?;
        }
        _ => {
            let since = cx.shared_since(start)?;
            let shared = snapshot::list(cx.tx)?.into_iter().filter(|made| made.at >= since);
            outcome.snapshots =
                Some(shared.map(|made| snapshot_report(&cx.server.store, &made)).collect());
        }
    }
    Ok(outcome)
}

fn set_class(cx: &mut Context<'_, '_>, id: ObjectId, class: control::Class) -> Result<()> {
    let attr = object::attr(cx.tx, id)?;
    require(access::owns(cx, &attr), Errno::PERM)?;
    if !matches!(attr.kind, Kind::File | Kind::Index) {
        return Err(Fault::Explained(Errno::INVAL, "only files and directories have a class"));
    }
    let class = match class {
        control::Class::Normal => Class::Normal,
        control::Class::Special => Class::Special,
        control::Class::Immutable => Class::Immutable,
        control::Class::Scratch => Class::SCRATCH,
    };
    Ok(class::set(cx.tx, id, class)?)
}

/// A keep belongs to a directory, or to a name in one, which need have no file at present.
fn keep_subject<'p>(
    cx: &mut Context<'_, '_>,
    start: ObjectId,
    path: &'p [u8],
    command: &Command,
) -> Result<(ObjectId, Option<Name<'p>>)> {
    let here = Arc::clone(&cx.attachment);
    match reach(cx, start, path, command) {
        Ok(place) if place.is_directory() => return Ok((place.index()?, None)),
        Err(fault) if fault.errno() != Errno::NOENT => return Err(fault),
        _ => cx.revert(&here)?,
    }
    let (directory, name) = reach_parent(cx, start, path, command)?;
    let index = directory.index()?;
    // A name that is gone is history, and whoever may not see that must not learn of it here.
    let is_known = match cx.lookup(index, name) {
        Err(fault) if fault.errno() == Errno::NOENT => match cx.earliest(index) {
            Err(fault) if fault.errno() == Errno::ACCESS => false,
            Ok(since) if since == Instant::default() && keep::is_set(cx.tx, index, name)? => true,
            since => versions::has_had(cx.tx, index, name, since?)?,
        },
        found => found.map(|_| true)?,
    };
    require(is_known, Errno::NOENT).map(|()| (index, Some(name)))
}

/// Returns the index whose names have yet to be refreshed, if the keep is a directory's.
pub fn set_keep(
    cx: &mut Context<'_, '_>,
    start: ObjectId,
    path: &[u8],
    count: Option<u16>,
    command: &Command,
) -> Result<Option<ObjectId>> {
    let (index, name) = keep_subject(cx, start, path, command)?;
    let file = name.map(|name| index::find(cx.tx, index, name)).transpose()?.flatten();
    let attr = object::attr(cx.tx, file.map_or(index, |edge| edge.target))?;
    require(access::owns(cx, &attr), Errno::PERM)?;
    if account::of(cx.tx, index)?.is_some_and(|account| account.quota.bytes.is_some())
        && !cx.attachment.is_steward()
    {
        return Err(Fault::Explained(
            Errno::PERM,
            "kept versions are not charged to the quota, so under one only the administrator may set a keep",
        ));
    }
    keep::set(cx.tx, index, name, count)?;
    name.map_or(Ok(()), |name| keep::refresh(cx.tx, index, name))?;
    Ok(name.is_none().then_some(index))
}

pub fn snapshot_name(given: Option<&[u8]>) -> Vec<u8> {
    given.map_or_else(|| when::name(Instant::from(Timestamp::now()).0).into(), <[u8]>::to_vec)
}

pub fn find_snapshot(cx: &mut Context<'_, '_>, name: &[u8]) -> Result<Snapshot> {
    snapshot::find(cx.tx, name)?.ok_or(Fault::Explained(Errno::NOENT, "there is no such snapshot"))
}

pub fn snapshot_report(store: &Store, snapshot: &Snapshot) -> report::Snapshot {
    report::Snapshot { name: printable(&snapshot.name), time: time::name(store, snapshot.made) }
}

/// Chooses anew the kept versions of every name that a tree has or has had. This blocks.
pub fn refresh_keeps(server: &Server, top: ObjectId, cancel: &Cancel) -> Result<()> {
    let (mut pending, mut pace) = (vec![(top, Slot::default())], Pace::new(&server.store));
    while let Some((index, after)) = pending.pop() {
        pending.extend(server.store.run(|tx| {
            let Some(versions::Name { slot, last }) = versions::next_name(tx, index, after)? else {
                return Ok(Vec::new());
            };
            let mut more = vec![(index, slot)];
            if let Some((name, _)) = last {
                keep::refresh(tx, index, &name)?;
                more.extend(
                    index::find(tx, index, &name)?
                        .filter(|edge| edge.is_home)
                        .map(|edge| (edge.target, Slot::default())),
                );
            }
            Ok(more)
        })?);
        require(!cancel.is_set() && !server.stopping.is_set(), Errno::INTR)?;
        pace.give_way(&server.store);
    }
    Ok(())
}
