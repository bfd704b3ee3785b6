//! `undelete`: brings back the last whole state of something that was deleted.
//!
//! Invariants: it replaces nothing. The name is found to be free in the step that begins the copy's
//! transaction, so a client that takes the name meanwhile makes the commit conflict.

use crate::{
    base::fault::{Fault, Result, require},
    control::{
        family::{Family, Invocation, Next},
        gate::Gate,
        shared::{
            copy::{Plan, copy},
            copy_guard::CopyGuard,
            deleted::{self, Lost, Search},
            past::{self, Anchor, When},
            restore,
        },
    },
    namespace::{attachment::Attachment, context::Context, entries, rights, time},
    services::server::Server,
};
use granta_store::{
    ObjectId,
    draft::Draft,
    history::tree_copy::{Destination, Purpose},
    index,
};
use granta_wire::{
    Errno,
    control::{BadCommand, DIRECTORY},
    past::Undeleted,
};
use std::sync::Arc;

const NOT_DELETED: Fault = Fault::Explained(
    Errno::EXIST,
    "it exists, and history has nothing that was deleted under that name; `deleted` lists what has \
     gone from a directory, and `restore` goes back to an earlier version",
);
const TAKEN: Fault = Fault::Explained(
    Errno::EXIST,
    "something else exists under that name now, and is left alone; undelete to another path",
);
const UNKNOWN: Fault = Fault::Explained(
    Errno::NOENT,
    "history has nothing that was deleted there; it may have been renamed, or been a scratch file, \
     or history may be off or have expired. `deleted` lists what can be brought back",
);

#[derive(Clone)]
pub(super) struct Command {
    path: Vec<u8>,
    /// Where to put it, if not where it was.
    to: Option<Vec<u8>>,
}

impl Family for Command {
    const USAGES: &[&str] = &["undelete PATH [TO]"];

    fn parse(words: &[&[u8]]) -> Result<Option<Self>, BadCommand> {
        Ok(match *words {
            [_, path] => Some(Self { path: path.into(), to: None }),
            [_, path, to] => Some(Self { path: path.into(), to: Some(to.into()) }),
            _ => None,
        })
    }

    fn authorize(&self, user: &Attachment) -> Result<()> {
        rights::write(user).and(rights::history(user))
    }

    fn defers_check(&self) -> bool {
        true
    }

    fn run(self, invocation: &mut Invocation<'_, '_>) -> Result<Next> {
        let (start, user, gate) =
            (invocation.start(), invocation.user().clone(), invocation.gate().clone());
        Ok(Next::background(move |server, cancel, answer| {
            let (anchors, names) =
                gate.run(server, &user, |cx| parents(cx, start, &self.path, &gate))?;
            let (name, above) = names.split_last().ok_or(NOT_DELETED)?;
            let (search, directories) = Search::descend(server, &anchors, above)?;
            let occupants = search.occupants(&directories, name)?;
            let lost = match (search.lost(&occupants)?, deleted::exists(&occupants)) {
                (None, true) => return Err(NOT_DELETED),
                (None, false) => return Err(UNKNOWN),
                (Some(lost), _) => lost,
            };
            let purpose = if self.to.is_some() { Purpose::Clone } else { Purpose::Restore };
            copy(server, &user, &gate, purpose, cancel, |cx| {
                self.plan(cx, server, start, &lost, &gate)
            })?;
            let mut report = Undeleted::default();
            (report.instant, report.directory) =
                (time::name(server.store(), lost.at), lost.edge.is_home);
            answer.set(report);
            Ok(())
        }))
    }
}

/// The directories that exist above the last name of `path`, and its names. This checks the rights
/// in the last of them.
fn parents<'p>(
    cx: &mut Context<'_, '_>,
    start: ObjectId,
    path: &'p [u8],
    gate: &Gate,
) -> Result<(Vec<Anchor>, Vec<&'p [u8]>)> {
    let (start, names) = past::split(cx, start, path)?;
    let anchors = past::descend(cx, start, names.split_last().map_or(&[], |(_, above)| above))?;
    let last = anchors.last().ok_or(Errno::NOENT)?;
    gate.check(&last.user)?;
    require(!names[last.depth..].contains(&DIRECTORY), Errno::PERM)?;
    require(!names[last.depth..].contains(&&b".."[..]), Errno::NOENT)?;
    Ok((anchors, names))
}

impl Command {
    fn plan<'a>(
        &self,
        cx: &mut Context<'_, '_>,
        server: &'a Server,
        start: ObjectId,
        lost: &Lost,
        gate: &Gate,
    ) -> Result<Plan<'a>> {
        let user = Arc::clone(&cx.attachment);
        let (mut anchors, names) = parents(cx, start, &self.path, gate)?;
        let last = anchors.last().ok_or(Errno::NOENT)?.depth;
        anchors.retain(|anchor| [lost.anchor_depth, last].contains(&anchor.depth));
        let mut source = restore::find(cx, &anchors, &names, When::Time(lost.at))?;
        if source.object != lost.edge.target {
            return Err(Fault::Explained(
                Errno::AGAIN,
                "its directories have just changed; try again",
            ));
        }
        let reader = Arc::clone(&cx.attachment);
        let (index, name) = match (&self.to, anchors.last()) {
            (Some(to), _) => {
                cx.act_as(&user)?;
                source.parents.clear();
                let (directory, name) = gate.resolve_parent(cx, start, to)?;
                (directory.index()?, name)
            }
            (None, anchor) => {
                let anchor = anchor.ok_or(Errno::NOENT)?;
                cx.act_as(&anchor.user)?;
                (anchor.index, *names.get(last).ok_or(NOT_DELETED)?)
            }
        };
        if name.is_empty() || index::find(cx.step, index, name)?.is_some() {
            return Err(TAKEN);
        }
        entries::check_may_add(cx, index, name)?;
        Ok(Plan {
            guard: CopyGuard { server, reader, writer: Arc::clone(&cx.attachment) },
            source,
            destination: Destination::Name(index, name.into()),
            draft: Draft::transaction(cx.step, index)?,
        })
    }
}
