//! `keep`: sets or asks how many versions of a name are kept, however old they become.

use crate::{
    base::fault::{Cancel, Fault, Result, require},
    control::{
        family::{Family, Invocation, Next, text},
        gate::Gate,
    },
    namespace::{access, attachment::Attachment, context::Context, rights},
    services::server::Server,
};
use granta_store::{
    Instant, ObjectId, Pace, Slot, account,
    history::{keep, versions},
    index, object,
};
use granta_wire::{
    Errno, Name,
    control::{BadCommand, Keep},
    report::Outcome,
};
use std::sync::Arc;

#[derive(Clone)]
pub(super) enum Command {
    Ask {
        path: Vec<u8>,
    },
    /// A count of `None` inherits that of the directory.
    Set {
        path: Vec<u8>,
        count: Option<u16>,
    },
}

impl Family for Command {
    const USAGES: &[&str] = &["keep PATH [NUMBER|inherit]"];

    fn parse(words: &[&[u8]]) -> Result<Option<Self>, BadCommand> {
        Ok(Some(match *words {
            [_, path] => Self::Ask { path: path.into() },
            [_, path, count] => {
                Self::Set { path: path.into(), count: Keep::parse(&text(count))?.0 }
            }
            _ => return Ok(None),
        }))
    }

    fn authorize(&self, user: &Attachment) -> Result<()> {
        match self {
            Self::Ask { .. } => Ok(()),
            Self::Set { .. } => rights::write(user).and(rights::history(user)),
        }
    }

    fn defers_check(&self) -> bool {
        true
    }

    fn run(self, invocation: &mut Invocation<'_, '_>) -> Result<Next> {
        let start = invocation.start();
        match self {
            Self::Ask { path } => {
                let count = invocation.step(|cx, gate| {
                    let (index, name) = keep_subject(cx, start, &path, gate)?;
                    Ok(keep::get(cx.step, index, name)?)
                })?;
                invocation.answer(Outcome { keep: Some(count), ..Outcome::default() });
                Ok(Next::Done)
            }
            Self::Set { path, count } => {
                let tree = invocation.step(|cx, gate| set_keep(cx, start, &path, count, gate))?;
                Ok(Next::background(move |server, cancel, _| {
                    tree.map_or(Ok(()), |top| refresh_keeps(server, top, cancel))?;
                    Ok(server.store().sync()?)
                }))
            }
        }
    }
}

/// Finds what the keep at `path` belongs to: a directory, or a name in a directory. The name may be
/// that of a file which has been deleted.
fn keep_subject<'p>(
    cx: &mut Context<'_, '_>,
    start: ObjectId,
    path: &'p [u8],
    gate: &Gate,
) -> Result<(ObjectId, Option<Name<'p>>)> {
    let here = Arc::clone(&cx.attachment);
    match gate.resolve(cx, start, path) {
        Ok(place) if place.is_directory() => return Ok((place.index()?, None)),
        Err(fault) if fault.errno() != Errno::NOENT => return Err(fault),
        _ => cx.act_as(&here)?,
    }
    let (directory, name) = gate.resolve_parent(cx, start, path)?;
    let index = directory.index()?;
    // A deleted name is part of history, so a user who may not see that is told that it does not
    // exist.
    let is_known = match cx.lookup(index, name) {
        Err(fault) if fault.errno() == Errno::NOENT => match cx.earliest(index) {
            Err(fault) if fault.errno() == Errno::ACCESS => false,
            Ok(since) if since == Instant::default() && keep::is_set(cx.step, index, name)? => true,
            since => versions::has_had(cx.step, index, name, since?)?,
        },
        found => found.map(|_| true)?,
    };
    require(is_known, Errno::NOENT).map(|()| (index, Some(name)))
}

/// Sets a keep. If it is a directory's, this returns the directory, for [`refresh_keeps`].
fn set_keep(
    cx: &mut Context<'_, '_>,
    start: ObjectId,
    path: &[u8],
    count: Option<u16>,
    gate: &Gate,
) -> Result<Option<ObjectId>> {
    let (index, name) = keep_subject(cx, start, path, gate)?;
    let file = name.map(|name| index::find(cx.step, index, name)).transpose()?.flatten();
    let attr = object::attr(cx.step, file.map_or(index, |edge| edge.target))?;
    require(access::owns(cx, &attr), Errno::PERM)?;
    if account::of(cx.step, index)?.is_some_and(|account| account.quota.bytes.is_some())
        && !cx.attachment.is_tree_administrator()
    {
        return Err(Fault::Explained(
            Errno::PERM,
            "kept versions are not charged to the quota, so under one only the administrator may \
             set a keep",
        ));
    }
    keep::set(cx.step, index, name, count)?;
    name.map_or(Ok(()), |name| keep::refresh(cx.step, index, name))?;
    Ok(name.is_none().then_some(index))
}

/// Applies a changed keep: chooses again which versions are kept, for every name that the tree has
/// or has had. This blocks.
fn refresh_keeps(server: &Server, top: ObjectId, cancel: &Cancel) -> Result<()> {
    let (mut pending, mut pace) = (vec![(top, Slot::default())], Pace::new(server.store()));
    while let Some((index, after)) = pending.pop() {
        pending.extend(server.store().run(|step| {
            let Some(versions::Name { slot, last }) = versions::next_name(step, index, after)?
            else {
                return Ok(Vec::new());
            };
            let mut more = vec![(index, slot)];
            if let Some((name, _)) = last {
                keep::refresh(step, index, &name)?;
                more.extend(
                    index::find(step, index, &name)?
                        .filter(|edge| edge.is_home)
                        .map(|edge| (edge.target, Slot::default())),
                );
            }
            Ok(more)
        })?);
        require(server.may_continue(cancel), Errno::INTR)?;
        pace.give_way(server.store());
    }
    Ok(())
}
