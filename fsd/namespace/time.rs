//! The ways into the past: `at/`, `snap/` and `versions/`.

use super::{
    context::Context,
    item::{Item, Visit},
    place::{Control, Place, hash},
};
use crate::base::fault::{Fault, Result, require};
use granta_store::{
    Instant, ObjectId, RetainedBy, Slot, Store, View,
    history::{
        self, calendar,
        snapshot::{self, Snapshot},
        versions::{self, Version},
    },
    object,
};
use granta_wire::{Errno, Name, when};

pub(crate) const VERSIONS_PER_STEP: usize = 64;
const NOT_THEN: Fault =
    Fault::Explained(Errno::NOENT, "that did not exist then, or the capability could not reach it");

/// From when on the user may see the past of an index.
pub(crate) fn earliest(cx: &mut Context<'_, '_>, index: ObjectId) -> Result<Instant> {
    cx.earliest(index)
}

/// An instant, as the time that the host's clock then showed.
pub(crate) fn name(store: &Store, at: Instant) -> String {
    when::name(calendar::time_of(store, at).0)
}

/// Reads a time of the host's clock.
pub(crate) fn parse(text: &[u8]) -> Result<Instant> {
    let time = when::parse(text, &jiff::ZonedDateTime::now())
        .map_err(|bad| Fault::Described(Errno::NOENT, bad.to_string()))?;
    Ok(Instant(when::nanos(time)))
}

/// Where a time of the host's clock lies among the store's instants. It must have come.
pub(crate) fn locate(cx: &mut Context<'_, '_>, time: Instant) -> Result<Instant> {
    let now = calendar::now(cx.step)?;
    calendar::instant_of(cx.step, time)?.ok_or_else(|| {
        let [time, now] = [time, now].map(|time| when::name(time.0));
        Fault::Described(
            Errno::NOENT,
            format!("{time} is in the future; the server's time is {now}"),
        )
    })
}

/// The nearest retained instant that is no later than `at`.
pub(crate) fn instant(cx: &mut Context<'_, '_>, at: Instant) -> Result<Instant> {
    history::at(cx.step, at).map_err(Fault::from).or_else(|fault| match history::oldest(cx.step)? {
        Some(oldest) if fault.errno() == Errno::NOENT => Err(Fault::Described(
            Errno::NOENT,
            format!(
                "that time is before all history, which begins at {}",
                name(cx.server.store(), oldest)
            ),
        )),
        _ => Err(fault),
    })
}

/// Whether `time` is that of a name's deletion, which the earlier `instant` does not show yet.
pub(crate) fn was_deleted(
    cx: &mut Context<'_, '_>,
    index: ObjectId,
    name: Name<'_>,
    instant: Instant,
    time: Instant,
) -> Result<bool> {
    Ok(instant < time && versions::ended_at(cx.step, index, name, time)?)
}

/// Goes on in `root` as it was in a view, which was reached from `index`.
pub(crate) fn enter(
    cx: &mut Context<'_, '_>,
    index: ObjectId,
    view: View,
    root: ObjectId,
) -> Result<Place> {
    let since = earliest(cx, index)?;
    if !matches!(view, View::Past(at, _) if at >= since)
        || cx.within(view, |cx| Ok(object::find(cx.step, root)?))?.is_none()
    {
        return Err(NOT_THEN);
    }
    enter_dated(cx, view, root)
}

/// Other servers are told the time of an instant, since their instants need not be ours.
fn enter_dated(cx: &mut Context<'_, '_>, view: View, root: ObjectId) -> Result<Place> {
    let place = cx.enter_view(view, root)?;
    if let View::Past(at, RetainedBy::History | RetainedBy::Version(_)) = view {
        cx.set_view_time(Some(calendar::time_of(cx.server.store(), at)));
    }
    Ok(place)
}

fn versions_place(index: ObjectId, name: &[u8]) -> Place {
    Place::Control { index, file: Control::VersionsOf(hash(&[&index.0.to_le_bytes(), name])) }
}

pub(crate) fn step(
    cx: &mut Context<'_, '_>,
    index: ObjectId,
    from: Control,
    name: Name<'_>,
) -> Result<Place> {
    let since = earliest(cx, index)?;
    match from {
        Control::At => {
            let asked = locate(cx, parse(name)?)?;
            let (at, time) = (instant(cx, asked)?, calendar::time_of(cx.server.store(), asked));
            enter(cx, index, View::Past(at, RetainedBy::History), index)
                .inspect(|_| cx.set_view_time(Some(time)))
        }
        Control::Snap => {
            let snapshot = snapshot::find(cx.step, name)?
                .ok_or(Fault::Explained(Errno::NOENT, "there is no such snapshot"))?;
            enter(cx, index, View::Past(snapshot.at, RetainedBy::Snapshot), index)
                .inspect(|_| cx.set_view_time(Some(snapshot.made)))
        }
        Control::Versions => {
            require(versions::has_had(cx.step, index, name, since)?, Errno::NOENT)?;
            cx.enter_versions(name);
            Ok(versions_place(index, name))
        }
        _ => {
            let of = cx.attachment.versions_of.clone().ok_or(Errno::NOENT)?;
            for at in calendar::instants_of(cx.server.store(), parse(name)?) {
                if let Some(version) = versions::find(cx.step, index, &of, at)? {
                    return enter_version(cx, index, &version);
                }
            }
            Err(Errno::NOENT.into())
        }
    }
}

/// A version that began before the user could reach it may still have been there afterwards, but
/// only the present one is known to have been.
pub(crate) fn enter_version(
    cx: &mut Context<'_, '_>,
    index: ObjectId,
    version: &Version,
) -> Result<Place> {
    require(may_see_version(cx, index, version)?, Errno::NOENT)?;
    enter_dated(cx, version.view, version.object)
}

pub(crate) fn may_see_version(
    cx: &mut Context<'_, '_>,
    index: ObjectId,
    version: &Version,
) -> Result<bool> {
    let since = earliest(cx, index)?;
    Ok(version.at >= since || (!version.attr.is_index() && is_current(cx, version)?))
}

pub(crate) fn is_current(cx: &mut Context<'_, '_>, version: &Version) -> Result<bool> {
    Ok(version.unlinked.is_none()
        && object::attr(cx.step, version.object)?.version == version.attr.version)
}

/// `at/` lists nothing: every time is a name in it.
pub(crate) fn list(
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
                snapshot::list(cx.step)?.into_iter().filter(|s| s.made.0 > after.0 && s.at >= since)
            {
                let view = View::Past(at, RetainedBy::Snapshot);
                let existed = cx.within(view, |cx| Ok(object::find(cx.step, index)?))?.is_some();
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
                versions::next_name(cx.step, index, after)?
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
            let batch = versions::list(cx.step, index, &of, Instant(after.0), VERSIONS_PER_STEP)?;
            for version @ &Version { at, object, attr, view, .. } in &batch {
                after = Slot(at.0);
                let (name, place) =
                    (name(cx.server.store(), at), Place::nameless(object, attr.kind));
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
