//! The directories of `.granta` that show the past: `at/`, `snap/` and `versions/`.
//!
//! Users give wall-clock times. The store orders its history by instants, which never go backwards
//! even if the clock does. Both have the type `Instant`, and the store's `calendar` converts them.
//!
//! Invariants: every way into the past checks [`earliest`], so that a capability does not show what
//! a directory held before it was shared.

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

/// How many versions of a name are fetched from the store at a time.
pub(crate) const VERSIONS_PER_STEP: usize = 64;
/// One error for both causes, so that it does not reveal what existed before a capability's time.
const ABSENT_AT_THAT_TIME: Fault = Fault::Explained(
    Errno::NOENT,
    "that did not exist then, or the capability did not cover it yet; try another time",
);
const NO_SNAPSHOT: Fault = Fault::Explained(
    Errno::NOENT,
    "there is no such snapshot; `.granta/snap` lists those that exist",
);

/// The earliest instant at which the user may see a directory. Fails if it may see no history.
pub(crate) fn earliest(cx: &mut Context<'_, '_>, index: ObjectId) -> Result<Instant> {
    cx.earliest(index)
}

/// Formats an instant as the time that the host's clock showed then.
pub(crate) fn name(store: &Store, at: Instant) -> String {
    when::name(calendar::time_of(store, at).0)
}

/// Parses a wall-clock time such as `1999-12-31 23:59`, or an age such as `30d`. The text is
/// usually a file name, so a bad one gives ENOENT.
pub(crate) fn parse(text: &[u8]) -> Result<Instant> {
    let time = when::parse(text, &jiff::ZonedDateTime::now())
        .map_err(|bad| Fault::Described(Errno::NOENT, bad.to_string()))?;
    Ok(Instant(when::nanos(time)))
}

/// Converts a wall-clock time to an instant of the store. Fails if the time is in the future.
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

/// The latest instant that history still has, at or before `at`.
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

/// Whether `name` was deleted at exactly `time`. `instant` is the retained instant that stands for
/// `time`. If it is earlier, it still shows the name, so the caller cannot tell by looking.
pub(crate) fn was_deleted(
    cx: &mut Context<'_, '_>,
    index: ObjectId,
    name: Name<'_>,
    instant: Instant,
    time: Instant,
) -> Result<bool> {
    Ok(instant < time && versions::ended_at(cx.step, index, name, time)?)
}

/// Switches the step to a view of the past, with `root` as its root. `index` is the directory
/// through which it was reached, whose history the user must be allowed to see at that instant.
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
        return Err(ABSENT_AT_THAT_TIME);
    }
    enter_dated(cx, view, root)
}

/// Enters a view and records its wall-clock time, because other members have their own instants and
/// can only be told a time.
fn enter_dated(cx: &mut Context<'_, '_>, view: View, root: ObjectId) -> Result<Place> {
    let place = cx.enter_view(view, root)?;
    if let View::Past(at, RetainedBy::History | RetainedBy::Version(_)) = view {
        cx.set_view_time(Some(calendar::time_of(cx.server.store(), at)));
    }
    Ok(place)
}

/// The place of `.granta/versions/NAME/`.
fn versions_place(index: ObjectId, name: &[u8]) -> Place {
    Place::Control { index, file: Control::VersionsOf(hash(&[&index.0.to_le_bytes(), name])) }
}

/// Looks up `name` in `from`, which is `at/`, `snap/`, `versions/` or `versions/NAME/`.
pub(crate) fn walk_name(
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
            let snapshot = snapshot::find(cx.step, name)?.ok_or(NO_SNAPSHOT)?;
            enter(cx, index, View::Past(snapshot.at, RetainedBy::Snapshot), index)
                .inspect(|_| cx.set_view_time(Some(snapshot.made)))
        }
        Control::Versions => {
            require(versions::has_had(cx.step, index, name, since)?, Errno::NOENT)?;
            cx.enter_versions(name);
            Ok(versions_place(index, name))
        }
        _ => {
            let versioned_name = cx.attachment.versions_of.clone().ok_or(Errno::NOENT)?;
            for at in calendar::instants_of(cx.server.store(), parse(name)?) {
                if let Some(version) = versions::find(cx.step, index, &versioned_name, at)? {
                    return enter_version(cx, index, &version);
                }
            }
            Err(Errno::NOENT.into())
        }
    }
}

/// Switches the step to the view that holds one version of a name, if the user may see that.
pub(crate) fn enter_version(
    cx: &mut Context<'_, '_>,
    index: ObjectId,
    version: &Version,
) -> Result<Place> {
    require(may_see_version(cx, index, version)?, Errno::NOENT)?;
    enter_dated(cx, version.view, version.object)
}

/// Whether the user may see a version. One from before the directory was shared is hidden, unless
/// it is still the file's current contents, which the user can read anyway.
pub(crate) fn may_see_version(
    cx: &mut Context<'_, '_>,
    index: ObjectId,
    version: &Version,
) -> Result<bool> {
    let since = earliest(cx, index)?;
    Ok(version.at >= since || (!version.attr.is_index() && is_current(cx, version)?))
}

/// Whether a version still has its name, and has not been changed since.
pub(crate) fn is_current(cx: &mut Context<'_, '_>, version: &Version) -> Result<bool> {
    Ok(version.unlinked.is_none()
        && object::attr(cx.step, version.object)?.version == version.attr.version)
}

/// Lists `snap/`, `versions/` or `versions/NAME/`, leaving out what the user may not see. `at/`
/// lists nothing, because any time is a valid name in it.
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
        (Control::VersionsOf(_), Some(versioned_name)) => loop {
            let batch = versions::list(
                cx.step,
                index,
                &versioned_name,
                Instant(after.0),
                VERSIONS_PER_STEP,
            )?;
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
