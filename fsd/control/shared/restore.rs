//! Finds what a path named at some time, and where that is to go now.

use super::{
    copy::{Plan, Source},
    copy_guard::CopyGuard,
};
use crate::{
    base::fault::{Fault, Result, require},
    control::gate::Gate,
    namespace::{
        access, attachment::Attachment, context::Context, permission::Permission, place::Place,
        time, walk::resolve,
    },
    services::server::Server,
};
use granta_store::{
    Instant, ObjectId, RetainedBy, View,
    draft::Draft,
    history::{snapshot, tree_copy::Destination, versions},
    index::{self, printable},
};
use granta_wire::{Errno, control::DIRECTORY};
use std::sync::Arc;

/// How many of a path's last directories are asked for their own past, in case they have been moved.
const ANCHORS_MAX: usize = 8;
const NOT_THEN: Fault = Fault::Explained(Errno::NOENT, "it did not exist then, or has no history");

#[derive(Clone, Copy)]
enum When {
    Snapshot(Instant),
    Time(Instant),
}

/// A directory that a path leads through at present.
struct Anchor {
    index: ObjectId,
    user: Arc<Attachment>,
    /// How many of the path's names lead to it.
    depth: usize,
}

/// Goes down as many names as are there. Returns the directories since the last `..`.
fn descend(cx: &mut Context<'_, '_>, start: ObjectId, names: &[&[u8]]) -> Result<Vec<Anchor>> {
    let mut anchors = vec![Anchor { index: start, user: Arc::clone(&cx.attachment), depth: 0 }];
    for depth in 1..=names.len() {
        let last = &anchors[anchors.len() - 1];
        cx.revert(&last.user)?;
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

/// Plans the restore of `path` as it was at `when`, which is a time or the name of a snapshot.
pub(crate) fn plan<'a>(
    cx: &mut Context<'_, '_>,
    server: &'a Server,
    start: ObjectId,
    path: &[u8],
    when: &[u8],
    gate: &Gate,
) -> Result<Plan<'a>> {
    let start = resolve(cx, start, if path.starts_with(b"/") { b"/" } else { b"" })?.index()?;
    let all = Vec::from_iter(path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()));
    let has_name = all.last().is_some_and(|name| !matches!(*name, b"." | b".."));
    let names = Vec::from_iter(all.into_iter().filter(|name| *name != b"."));
    let user = Arc::clone(&cx.attachment);
    let plan = plan_names(cx, server, start, &names, has_name, when, gate)?;
    let (Some(stub), Destination::Name(index, name)) = (&plan.source.stub, &plan.destination)
    else {
        return Ok(plan);
    };
    // A stub that is still there stands for its directory.
    let there = index::find(cx.step, *index, name)?;
    if there.is_some_and(|there| there.is_stub() && there.target == stub.target) {
        cx.revert(&user)?;
        return plan_names(cx, server, start, &names, false, when, gate);
    } else if stub.grant.is_some() {
        return Err(Fault::Explained(
            Errno::PERM,
            "it was an edge made from a capability; preserve that again",
        ));
    }
    Ok(plan)
}

/// Without `has_name`, the directory that the names lead to is restored where it is.
fn plan_names<'a>(
    cx: &mut Context<'_, '_>,
    server: &'a Server,
    start: ObjectId,
    names: &[&[u8]],
    has_name: bool,
    when: &[u8],
    gate: &Gate,
) -> Result<Plan<'a>> {
    let anchors = descend(cx, start, &names[..names.len() - usize::from(has_name)])?;
    let Anchor { index, ref user, depth } = anchors[anchors.len() - 1];
    cx.revert(user)?;
    gate.check(user)?;
    access::directory(cx, index, Permission::EXECUTE)?;
    require(!names[depth..].contains(&DIRECTORY), Errno::PERM)?;
    require(
        !names[depth..].contains(&&b".."[..]) && (has_name || depth == names.len()),
        Errno::NOENT,
    )?;
    let when = read_when(cx, when)?;
    let source = find(cx, &anchors, names, when)?;
    let guard = CopyGuard { server, reader: Arc::clone(&cx.attachment), writer: user.clone() };
    cx.revert(user)?;
    let destination = match names.get(depth) {
        Some(name) => Destination::Name(index, name.to_vec()),
        None => Destination::Index(index),
    };
    Ok(Plan { guard, source, destination, draft: Draft::transaction(cx.step, index)? })
}

fn read_when(cx: &mut Context<'_, '_>, text: &[u8]) -> Result<When> {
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

/// Goes to what the path named then. If it named nothing, a directory on it may have been moved
/// there since, and its own past is meant.
fn find(
    cx: &mut Context<'_, '_>,
    anchors: &[Anchor],
    names: &[&[u8]],
    when: When,
) -> Result<Source> {
    let Some((last, above)) = anchors.split_last() else { return Err(NOT_THEN) };
    let missing = &names[last.depth..];
    let nearest = above.iter().skip(above.len().saturating_sub(ANCHORS_MAX).max(1));
    for anchor in above.first().into_iter().chain(nearest) {
        cx.revert(&anchor.user)?;
        let way = names[anchor.depth..last.depth].join(&b'/');
        let found = enter(cx, anchor.index, when).and_then(|()| {
            match resolve(cx, anchor.index, &way)?.index()? {
                then if then == last.index => Ok(None),
                then => follow(cx, then, missing, when).map(Some),
            }
        });
        match found {
            Ok(Some(source)) => return Ok(source),
            Ok(None) => break,
            Err(fault)
                if [
                    Errno::NOENT,
                    Errno::NOTDIR,
                    Errno::ACCESS,
                    Errno::KEYREVOKED,
                    Errno::REMOTE,
                ]
                .contains(&fault.errno()) => {}
            Err(fault) => return Err(fault),
        }
    }
    cx.revert(&last.user)?;
    // A kept version may be all that is left of its time, and is never further from it.
    if let (When::Time(time), [name]) = (when, missing)
        && let Some(version) = versions::covering(cx.step, last.index, name, time)?
        && (!version.attr.is_index() || version.at == time)
        && version.at >= time::earliest(cx, last.index)?
    {
        let object = time::enter_version(cx, last.index, &version)?.object()?;
        return Ok(Source { object, ..Source::default() });
    }
    enter(cx, last.index, when)?;
    follow(cx, last.index, missing, when)
}

fn enter(cx: &mut Context<'_, '_>, index: ObjectId, when: When) -> Result<()> {
    let view = match when {
        When::Snapshot(at) => View::Past(at, RetainedBy::Snapshot),
        When::Time(time) => View::Past(time::instant(cx, time)?, RetainedBy::History),
    };
    time::enter(cx, index, view, index).map(drop)
}

/// Goes down names in the past. All but the last must be directories, which are to be made again.
fn follow(cx: &mut Context<'_, '_>, top: ObjectId, names: &[&[u8]], when: When) -> Result<Source> {
    let mut source = Source { object: top, ..Source::default() };
    for (depth, name) in (1..).zip(names) {
        let index = source.object;
        access::directory(cx, index, Permission::EXECUTE)?;
        let edge = cx
            .lookup(index, name)
            .map_err(|fault| if fault.errno() == Errno::NOENT { NOT_THEN } else { fault })?;
        if let (When::Time(time), View::Past(at, _)) = (when, cx.step.view())
            && cx.within(View::Present, |cx| time::was_deleted(cx, index, name, at, time))?
        {
            return Err(NOT_THEN);
        } else if depth < names.len() && !edge.is_home {
            let words = format!("{} was not a directory then; restore that", printable(name));
            return Err(Fault::Described(Errno::NOTDIR, words));
        }
        source.parents.extend((depth > 1).then(|| (index, name.to_vec())));
        (source.object, source.stub) = (edge.target, Some(edge).filter(|edge| edge.is_stub()));
    }
    Ok(source)
}
