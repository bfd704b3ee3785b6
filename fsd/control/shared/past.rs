//! Finds what a path named at some past time. Its directories may have been deleted or renamed
//! since.

use crate::{
    base::fault::{Fault, Result, require},
    namespace::{attachment::Attachment, context::Context, place::Place, time, walk::resolve},
};
use granta_store::{Instant, ObjectId, RetainedBy, View, history::snapshot, index::printable};
use granta_wire::Errno;
use std::sync::Arc;

/// A point in the past.
#[derive(Clone, Copy)]
pub(crate) enum When {
    Snapshot(Instant),
    Time(Instant),
}

/// Reads `text` as the name of a snapshot, or if there is no such snapshot, as a time.
pub(crate) fn read_when(cx: &mut Context<'_, '_>, text: &[u8]) -> Result<When> {
    if !text.contains(&b'/')
        && !text.is_empty()
        && let Some(snapshot) = snapshot::find(cx.step, text)?
    {
        return Ok(When::Snapshot(snapshot.at));
    }
    let time = time::parse(text).map_err(|fault| {
        Fault::Described(Errno::INVAL, fault.explanation() + ", nor is it a snapshot")
    })?;
    Ok(When::Time(time::locate(cx, time)?))
}

/// The view that shows the store at `when`.
pub(crate) fn view_of(cx: &mut Context<'_, '_>, when: When) -> Result<View> {
    Ok(match when {
        When::Snapshot(at) => View::Past(at, RetainedBy::Snapshot),
        When::Time(time) => View::Past(time::instant(cx, time)?, RetainedBy::History),
    })
}

/// A directory that the path leads through now, from which its past can be searched.
pub(crate) struct Anchor {
    pub index: ObjectId,
    /// The user's authority in that directory.
    pub user: Arc<Attachment>,
    /// How many of the path's names lead to it.
    pub depth: usize,
}

/// Walks `names` in the present, for as far as they exist. Returns the directories on the way, from
/// the last `..` on. There is always at least one.
pub(crate) fn descend(
    cx: &mut Context<'_, '_>,
    start: ObjectId,
    names: &[&[u8]],
) -> Result<Vec<Anchor>> {
    let mut anchors = vec![Anchor { index: start, user: Arc::clone(&cx.attachment), depth: 0 }];
    for depth in 1..=names.len() {
        let last = &anchors[anchors.len() - 1];
        cx.act_as(&last.user)?;
        match resolve(cx, last.index, &names[last.depth..depth].join(&b'/')) {
            Ok(Place::Control { .. }) => {}
            Ok(place) if place.is_directory() => {
                if names[depth - 1] == b".." {
                    anchors.clear();
                }
                anchors.push(Anchor {
                    index: place.index()?,
                    user: Arc::clone(&cx.attachment),
                    depth,
                });
            }
            Ok(_) => {
                let name = printable(names[depth - 1]);
                let words = format!("{name} is not a directory now; restore that, or move it away");
                return Err(Fault::Described(Errno::NOTDIR, words));
            }
            Err(fault) if fault.errno() == Errno::NOENT => break,
            Err(fault) => return Err(fault),
        }
    }
    Ok(anchors)
}

/// The directory at which `path` starts, and its names.
pub(crate) fn split<'p>(
    cx: &mut Context<'_, '_>,
    start: ObjectId,
    path: &'p [u8],
) -> Result<(ObjectId, Vec<&'p [u8]>)> {
    require(!path.is_empty(), Errno::NOENT)?;
    let start = resolve(cx, start, if path.starts_with(b"/") { b"/" } else { b"" })?.index()?;
    let names = path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."));
    Ok((start, names.collect()))
}

/// The directories that `path` leads through now, and its names. A last name that is a symlink, or
/// not a directory, is not among the directories.
pub(crate) fn anchors<'p>(
    cx: &mut Context<'_, '_>,
    start: ObjectId,
    path: &'p [u8],
) -> Result<(Vec<Anchor>, Vec<&'p [u8]>)> {
    let (start, names) = split(cx, start, path)?;
    let user = Arc::clone(&cx.attachment);
    let anchors = match descend(cx, start, &names) {
        Err(fault) if fault.errno() == Errno::NOTDIR => {
            cx.act_as(&user)?;
            descend(cx, start, &names[..names.len() - 1])?
        }
        anchors => anchors?,
    };
    Ok((anchors, names))
}

/// What a path named in `view`, which `cx` is left in. `None` if there was nothing. A directory
/// that is on the path now counts under whatever name it had then. `enter` must switch `cx` to the
/// past of a directory, or fail with ENOENT if the user may not know that it existed.
pub(crate) fn find(
    cx: &mut Context<'_, '_>,
    (anchors, names): &(Vec<Anchor>, Vec<&[u8]>),
    mut enter: impl FnMut(&mut Context<'_, '_>, ObjectId) -> Result<()>,
) -> Result<Option<Place>> {
    let mut absent = Errno::NOENT.into();
    for anchor in anchors.iter().rev() {
        cx.act_as(&anchor.user)?;
        match enter(cx, anchor.index) {
            Err(fault) if fault.errno() == Errno::NOENT => absent = fault,
            entered => {
                entered?;
                return match resolve(cx, anchor.index, &names[anchor.depth..].join(&b'/')) {
                    Err(fault) if [Errno::NOENT, Errno::NOTDIR].contains(&fault.errno()) => {
                        Ok(None)
                    }
                    place => place.map(Some),
                };
            }
        }
    }
    Err(absent)
}
