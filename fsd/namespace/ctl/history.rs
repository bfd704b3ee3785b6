//! The commands that ask about the past, or decide what it keeps.

use super::{reach, reach_parent};
use crate::{
    fault::{Cancel, Fault, Result, require},
    namespace::{
        Attachment, Context, Permission, access, run,
        time::{self, VERSIONS_PER_STEP, earliest, is_current, may_see_version},
    },
    server::Server,
    session::gate,
};
use granta_store::{
    Health, Instant, ObjectId, Pace, Slot, Timestamp, account,
    class::{self, Class},
    history::{
        keep,
        purge::{self, Obstacle},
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
            outcome.snapshots = Some(vec![describe_snapshot(&made)]);
        }
        Command::SnapshotDelete { name, .. } => {
            find_snapshot(cx, name)?;
            snapshot::delete(cx.tx, name)?;
        }
        _ => {
            outcome.snapshots = Some(snapshot::list(cx.tx)?.iter().map(describe_snapshot).collect())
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
    require(versions::has_had(cx.tx, directory.index()?, name, Default::default())?, Errno::NOENT)?;
    Ok((directory.index()?, Some(name)))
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

pub fn describe_snapshot(snapshot: &Snapshot) -> report::Snapshot {
    report::Snapshot { name: printable(&snapshot.name), time: when::name(snapshot.made.0) }
}

/// The versions of a name. This blocks.
pub fn log(
    server: &Server,
    viewer: &Arc<Attachment>,
    index: ObjectId,
    name: &[u8],
) -> Result<Vec<report::Version>> {
    let (mut found, mut after) = (Vec::new(), Some(Instant::default()));
    while let Some(from) = after {
        let more;
        (more, after) = run(server, viewer, |cx| {
            access::directory(cx, index, Permission::EXECUTE)?;
            let since = earliest(cx, index)?;
            require(
                from > Instant::default() || versions::has_had(cx.tx, index, name, since)?,
                Errno::NOENT,
            )?;
            let (batch, mut more) =
                (versions::list(cx.tx, index, name, from, VERSIONS_PER_STEP)?, Vec::new());
            for version in &batch {
                let (is_seen, current) =
                    (may_see_version(cx, index, version)?, is_current(cx, version)?);
                more.extend(is_seen.then(|| report::Version {
                    time: when::name(version.at.0),
                    object: version.object.0,
                    directory: version.attr.is_index(),
                    size: version.attr.size,
                    current,
                    unlinked: version.unlinked.map(|at| when::name(at.0)),
                }));
            }
            Ok((more, batch.get(VERSIONS_PER_STEP - 1).map(|last| last.at)))
        })?;
        found.extend(more);
    }
    Ok(found)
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

/// Erases a name's files from history, and their bytes from the image. This blocks.
pub fn purge(
    server: &Server,
    index: ObjectId,
    name: &[u8],
    cancel: &Cancel,
) -> Result<report::Purge> {
    let proceed = &mut || !cancel.is_set() && !server.stopping.is_set();
    let report = purge::run(&server.store, index, name, proceed)?;
    let mut obstacles = Vec::from_iter(report.obstacles.iter().map(|obstacle| match obstacle {
        Obstacle::Snapshot(name) => format!("snapshot {} has it", printable(name)),
        Obstacle::Transaction => "an open transaction can see it".into(),
        Obstacle::Name(path) => format!("it still exists, as {path}"),
        Obstacle::Open => "it is still open".into(),
        Obstacle::Clone(path) => format!("{path}, or its history, is a clone of it"),
    }));
    if obstacles.is_empty() {
        granta_store::wipe(&server.store, proceed)?;
        let stats = server.store.stats();
        let stale = stats.replicas.iter().filter(|(_, health)| *health != Health::Current);
        obstacles.extend(
            stale.map(|(name, _)| format!("the replica {name} is not current, and was not wiped")),
        );
        obstacles.extend(
            (stats.missing_replicas > 0).then(|| "a replica is missing, and was not wiped".into()),
        );
    }
    let origins = report
        .origins
        .iter()
        .map(|origin| format!("it was cloned from {origin}, which has its own history"));
    let present = report.is_present.then(|| {
        "its present contents remain; to erase them too, delete it and purge again".into()
    });
    Ok(report::Purge {
        files: report.files,
        obstacles,
        notes: present.into_iter().chain(origins).collect(),
    })
}
