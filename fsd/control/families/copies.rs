//! `restore` and `clone`: copies of a file or a tree that share its data, and appear all at once.

use crate::{
    base::fault::{Fault, Result, require},
    control::{
        family::{Family, Invocation, Next},
        gate::Gate,
        shared::{
            copy::{Plan, Source, copy},
            copy_guard::CopyGuard,
            restore,
        },
    },
    namespace::{attachment::Attachment, context::Context, entries, rights, time, walk::resolve},
    services::server::Server,
};
use granta_store::{
    ObjectId, View,
    draft::Draft,
    history::tree_copy::{Destination, Purpose},
};
use granta_wire::{Errno, control::BadCommand, report::Outcome};
use std::sync::Arc;

#[derive(Clone)]
pub(super) enum Command {
    /// Makes `path` what it was at `when`, which is a time or the name of a snapshot.
    Restore { path: Vec<u8>, when: Vec<u8> },
    /// Makes `path`, which must not exist, a copy of `from`.
    Clone { from: Vec<u8>, path: Vec<u8> },
}

impl Family for Command {
    const USAGES: &[&str] = &["restore PATH WHEN", "clone FROM PATH"];

    fn parse(words: &[&[u8]]) -> Result<Option<Self>, BadCommand> {
        Ok(Some(match *words {
            [b"restore", path, when] => Self::Restore { path: path.into(), when: when.into() },
            [b"clone", from, path] => Self::Clone { from: from.into(), path: path.into() },
            _ => return Ok(None),
        }))
    }

    fn authorize(&self, user: &Attachment) -> Result<()> {
        match self {
            Self::Restore { .. } => rights::write(user).and(rights::history(user)),
            Self::Clone { .. } => rights::write(user),
        }
    }

    fn defers_check(&self) -> bool {
        true
    }

    fn run(self, invocation: &mut Invocation<'_, '_>) -> Result<Next> {
        let start = invocation.start();
        let (user, gate) = (invocation.user().clone(), invocation.gate().clone());
        Ok(Next::background(move |server, cancel, answer| {
            let copied = match &self {
                Self::Restore { path, when } => {
                    copy(server, &user, &gate, Purpose::Restore, cancel, |cx| {
                        restore::plan(cx, server, start, path, when, &gate)
                    })
                }
                Self::Clone { from, path } => {
                    copy(server, &user, &gate, Purpose::Clone, cancel, |cx| {
                        plan_clone(cx, server, start, from, path, &gate)
                    })
                }
            };
            let instant = copied?.map(|at| time::name(server.store(), at));
            answer.set(Outcome { instant, ..Outcome::default() });
            Ok(())
        }))
    }
}

/// Resolves both paths of a `clone`, and checks that the user may make the new name.
fn plan_clone<'a>(
    cx: &mut Context<'_, '_>,
    server: &'a Server,
    start: ObjectId,
    from: &[u8],
    path: &[u8],
    gate: &Gate,
) -> Result<Plan<'a>> {
    require(!from.is_empty(), Errno::NOENT)?;
    let here = Arc::clone(&cx.attachment);
    let (source, reader) = (resolve(cx, start, from)?.object()?, Arc::clone(&cx.attachment));
    if let View::Draft(_) = reader.view {
        return Err(Fault::Explained(
            Errno::XDEV,
            "what is in a transaction cannot be cloned until it is committed",
        ));
    }
    cx.act_as(&here)?;
    let (directory, name) = gate.resolve_parent(cx, start, path)?;
    let index = directory.index()?;
    require(!name.is_empty(), Errno::EXIST)?;
    entries::check_may_add(cx, index, name)?;
    let guard = CopyGuard { server, reader, writer: Arc::clone(&cx.attachment) };
    Ok(Plan {
        guard,
        source: Source { object: source, ..Source::default() },
        destination: Destination::Name(index, name.into()),
        draft: Draft::transaction(cx.step, index)?,
    })
}
