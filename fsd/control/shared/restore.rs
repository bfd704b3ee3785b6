//! Plans a `restore`: finds what a path named at some past time, and where to put it now.
//!
//! The path's directories may have been deleted or renamed since. Those that are missing are made
//! again. If the path named nothing then, a directory on it may have been moved there since, so the
//! rest of the path is looked up in that directory's own past.

use super::{
    copy::{Plan, Source},
    copy_guard::CopyGuard,
};
use crate::{
    base::fault::{Fault, Result, require},
    control::{
        gate::Gate,
        shared::past::{Anchor, When, descend, read_when, view_of},
    },
    namespace::{access, context::Context, permission::Permission, time, walk::resolve},
    services::server::Server,
};
use granta_store::{
    ObjectId, View,
    draft::Draft,
    history::{tree_copy::Destination, versions},
    index::{self, printable},
};
use granta_wire::{Errno, control::DIRECTORY};
use std::sync::Arc;

/// How many of the last directories on a path are searched in their own past, in case they were
/// moved.
const ANCHORS_MAX: usize = 8;
const NOT_THEN: Fault = Fault::Explained(Errno::NOENT, "it did not exist then, or has no history");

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
    // If the same stub is still there, the user means the contents of its directory.
    let there = index::find(cx.step, *index, name)?;
    if there.is_some_and(|there| there.is_stub() && there.target == stub.target) {
        cx.act_as(&user)?;
        return plan_names(cx, server, start, &names, false, when, gate);
    } else if stub.grant.is_some() {
        return Err(Fault::Explained(
            Errno::PERM,
            "it was a link made from a capability, which cannot be restored; make it again with \
             `preserve CAPABILITY PATH`",
        ));
    }
    Ok(plan)
}

/// Plans the restore of the path `names`. With `has_name`, the last name is restored as an entry of
/// its directory. Without, the path must lead to a directory now, whose contents are restored in
/// place.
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
    debug_assert!(!anchors.is_empty(), "`descend` returns at least one directory");
    let Anchor { index, ref user, depth } = anchors[anchors.len() - 1];
    cx.act_as(user)?;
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
    cx.act_as(user)?;
    let destination = match names.get(depth) {
        Some(name) => Destination::Name(index, name.to_vec()),
        None => Destination::Index(index),
    };
    Ok(Plan { guard, source, destination, draft: Draft::transaction(cx.step, index)? })
}

/// Finds what the path named at `when`, and leaves `cx` in that past view. It searches from the
/// first directory of the path, and then from later ones in case they have been moved there since.
pub(crate) fn find(
    cx: &mut Context<'_, '_>,
    anchors: &[Anchor],
    names: &[&[u8]],
    when: When,
) -> Result<Source> {
    let Some((last, above)) = anchors.split_last() else { return Err(NOT_THEN) };
    let missing = &names[last.depth..];
    let nearest = above.iter().skip(above.len().saturating_sub(ANCHORS_MAX).max(1));
    for anchor in above.first().into_iter().chain(nearest) {
        cx.act_as(&anchor.user)?;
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
    cx.act_as(&last.user)?;
    // Prefer the name's own list of versions. A keep may hold a version after the instants of its
    // time are gone, and that version is never further from the time than the nearest instant is.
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

/// Switches `cx` to the past view of the directory `index` at `when`.
fn enter(cx: &mut Context<'_, '_>, index: ObjectId, when: When) -> Result<()> {
    let view = view_of(cx, when)?;
    time::enter(cx, index, view, index).map(drop)
}

/// Walks `names` from `top` in the past view. All but the last must have been directories, and they
/// become the source's `parents`.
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
