//! The ways into the past, `at/`, `snap/` and `versions/`, and the commands that ask about it or
//! decide what it keeps.

use super::{
    Attachment, Context, Control, Permission, Place, access,
    listing::{Item, Visit},
    place::hash,
    run,
};
use crate::{
    fault::{Cancel, Fault, Result, require},
    server::Server,
    session::gate,
};
use granta_store::{
    Health, Instant, Keeper, ObjectId, Pace, Slot, View,
    history::{
        self, keep,
        purge::{self, Obstacle},
        snapshot::{self, Snapshot},
        versions::{self, Version},
    },
    index::{self, printable},
    object,
};
use granta_wire::{Errno, Name, report, when};
use std::sync::Arc;

const VERSIONS_PER_STEP: usize = 64;
const NOT_THEN: Fault =
    Fault::Explained(Errno::NOENT, "that did not exist then, or the capability could not reach it");

/// From when on the user may see the past of an index. Before it was moved into a granted tree, its
/// contents were not the holder's.
pub fn earliest(cx: &mut Context<'_, '_>, index: ObjectId) -> Result<Instant> {
    gate::history(&cx.attachment)?;
    let mut since = Instant::default();
    for &fence in cx.attachment.fences.clone().iter() {
        since = since.max(index::within_since(cx.tx, index, fence)?.ok_or(Errno::ACCESS)?);
    }
    Ok(since)
}

pub fn parse(text: &[u8]) -> Result<Instant> {
    let time = when::parse(text, &jiff::ZonedDateTime::now())
        .map_err(|bad| Fault::Described(Errno::NOENT, bad.to_string()))?;
    Ok(Instant(when::nanos(time)))
}

/// The instant that a time stands for.
pub fn instant(cx: &mut Context<'_, '_>, time: Instant) -> Result<Instant> {
    history::at(cx.tx, time).map_err(Fault::from).or_else(|fault| match history::oldest(cx.tx)? {
        Some(oldest) if fault.errno() == Errno::NOENT => Err(Fault::Described(
            Errno::NOENT,
            format!("that time is before all history, which begins at {}", when::name(oldest.0)),
        )),
        _ => Err(fault),
    })
}

/// Goes on in `root` as it was in a view, which was reached from `index`.
pub fn enter(
    cx: &mut Context<'_, '_>,
    index: ObjectId,
    view: View,
    root: ObjectId,
) -> Result<Place> {
    let since = earliest(cx, index)?;
    if !matches!(view, View::Past(at, _) if at >= since)
        || cx.within(view, |cx| Ok(object::find(cx.tx, root)?))?.is_none()
    {
        return Err(NOT_THEN);
    }
    cx.enter_view(view, root)
}

fn versions_place(index: ObjectId, name: &[u8]) -> Place {
    Place::Control { index, file: Control::VersionsOf(hash(&[&index.0.to_le_bytes(), name])) }
}

pub fn step(
    cx: &mut Context<'_, '_>,
    index: ObjectId,
    from: Control,
    name: Name<'_>,
) -> Result<Place> {
    let since = earliest(cx, index)?;
    match from {
        Control::At => {
            let at = instant(cx, parse(name)?)?;
            enter(cx, index, View::Past(at, Keeper::History), index)
        }
        Control::Snap => {
            let snapshot = snapshot::find(cx.tx, name)?
                .ok_or(Fault::Explained(Errno::NOENT, "there is no such snapshot"))?;
            enter(cx, index, View::Past(snapshot.at, Keeper::Snapshot), index)
        }
        Control::Versions => {
            require(versions::has_had(cx.tx, index, name, since)?, Errno::NOENT)?;
            cx.enter_versions(name);
            Ok(versions_place(index, name))
        }
        _ => {
            let of = cx.attachment.versions_of.clone().ok_or(Errno::NOENT)?;
            let version = versions::find(cx.tx, index, &of, parse(name)?)?.ok_or(Errno::NOENT)?;
            enter_version(cx, index, &version)
        }
    }
}

/// A version that began before the user could reach it may still have been there afterwards, but
/// only the present one is known to have been.
pub fn enter_version(
    cx: &mut Context<'_, '_>,
    index: ObjectId,
    version: &Version,
) -> Result<Place> {
    require(may_see_version(cx, index, version)?, Errno::NOENT)?;
    cx.enter_view(version.view, version.object)
}

fn may_see_version(cx: &mut Context<'_, '_>, index: ObjectId, version: &Version) -> Result<bool> {
    let since = earliest(cx, index)?;
    Ok(version.at >= since || (!version.attr.is_index() && is_current(cx, version)?))
}

fn is_current(cx: &mut Context<'_, '_>, version: &Version) -> Result<bool> {
    Ok(version.unlinked.is_none()
        && object::attr(cx.tx, version.object)?.version == version.attr.version)
}

/// `at/` lists nothing: every time is a name in it.
pub fn list(
    cx: &mut Context<'_, '_>,
    index: ObjectId,
    directory: Control,
    mut after: Slot,
    visit: Visit<'_>,
) -> Result<()> {
    let since = earliest(cx, index)?;
    match (directory, cx.attachment.versions_of.clone()) {
        (Control::Snap, _) => {
            for Snapshot { name, at, made } in
                snapshot::list(cx.tx)?.into_iter().filter(|s| s.made.0 > after.0 && s.at >= since)
            {
                let view = View::Past(at, Keeper::Snapshot);
                let existed = cx.within(view, |cx| Ok(object::find(cx.tx, index)?))?.is_some();
                if existed
                    && visit(Item {
                        slot: Slot(made.0),
                        name: &name,
                        place: Place::directory(index),
                        view,
                    })
                    .is_break()
                {
                    break;
                }
            }
        }
        (Control::Versions, _) => {
            while let Some(versions::Name { slot, last }) =
                versions::next_name(cx.tx, index, after)?
            {
                after = slot;
                if let Some((name, _)) = last.filter(|(_, ended)| *ended > since)
                    && visit(Item {
                        slot,
                        name: &name,
                        place: versions_place(index, &name),
                        view: View::Present,
                    })
                    .is_break()
                {
                    break;
                }
            }
        }
        (Control::VersionsOf(_), Some(of)) => loop {
            let batch = versions::list(cx.tx, index, &of, Instant(after.0), VERSIONS_PER_STEP)?;
            for version @ &Version { at, object, attr, view, .. } in &batch {
                after = Slot(at.0);
                let (name, place) = (when::name(at.0), Place::nameless(object, attr.kind));
                if may_see_version(cx, index, version)?
                    && visit(Item { slot: after, name: name.as_bytes(), place, view }).is_break()
                {
                    return Ok(());
                }
            }
            if batch.len() < VERSIONS_PER_STEP {
                break;
            }
        },
        _ => {}
    }
    Ok(())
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
