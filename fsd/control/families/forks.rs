//! `forks`: lists the forks that lie in a tree, or were made from a directory in it.

use crate::{
    base::fault::{Fault, Result},
    control::{
        family::{Family, Invocation, Next},
        shared::changes,
    },
    namespace::{
        attachment::Attachment,
        by_number,
        context::{self, Context},
        describe::exact,
        rights, time,
    },
};
use granta_store::{
    Instant, ObjectId,
    diff::Diff,
    draft::Draft,
    fork::{self, ForkInfo},
    history::calendar,
    index,
};
use granta_wire::{
    Errno,
    capability::Rights,
    changes::{Fork, Forks},
    control::BadCommand,
    path::Path,
};
use std::sync::Arc;

#[derive(Clone)]
pub(super) struct Command {
    path: Vec<u8>,
}

impl Family for Command {
    const USAGES: &[&str] = &["forks [PATH]"];

    fn parse(words: &[&[u8]]) -> Result<Option<Self>, BadCommand> {
        Ok(match *words {
            [_] => Some(Self { path: b".".into() }),
            [_, path] => Some(Self { path: path.into() }),
            _ => None,
        })
    }

    fn authorize(&self, user: &Attachment) -> Result<()> {
        rights::has(user, Rights::READ)
    }

    fn defers_check(&self) -> bool {
        true
    }

    fn run(self, invocation: &mut Invocation<'_, '_>) -> Result<Next> {
        let (start, user, gate) =
            (invocation.start(), invocation.user().clone(), invocation.gate().clone());
        Ok(Next::background(move |server, cancel, answer| {
            let (within, user, tops, draft) = gate.run(server, &user, |cx| {
                let within = gate.resolve(cx, start, &self.path)?.index()?;
                Ok((
                    within,
                    Arc::clone(&cx.attachment),
                    fork::tops(cx.step),
                    Draft::transaction(cx.step, within)?,
                ))
            })?;
            let mut report = Forks::default();
            for top in tops {
                let Some((mut row, fork, since)) =
                    context::run(server, &user, |cx| describe(cx, within, top))?
                else {
                    continue;
                };
                let count = || {
                    changes::check_base(server.store(), &fork, since)?;
                    let states = [fork.base, draft.basis()].map(|view| (view, Some(top)));
                    let mut diff = Diff::new(server.store(), states[0], states[1], &mut || {
                        server.may_continue(cancel)
                    })?;
                    changes::check_listing(server, &user, &mut diff)?;
                    Ok::<_, Fault>((changes::report(&diff.changes).len() as u64, diff.bytes()?))
                };
                // The fork may have been made, merged or deleted since the listing began.
                (row.changes, row.bytes) = match count() {
                    Err(fault)
                        if [Errno::ACCESS, Errno::STALE, Errno::NOENT].contains(&fault.errno()) =>
                    {
                        (None, None)
                    }
                    counted => Some(counted?).unzip(),
                };
                report.forks.push(row);
            }
            report.forks.sort_by(|a, b| a.path.cmp(&b.path));
            answer.set(report);
            Ok(())
        }))
    }
}

/// The path from the user's root to a directory, if the user could walk there.
fn path_of(cx: &mut Context<'_, '_>, directory: ObjectId) -> Result<Option<Path>> {
    match by_number::find(cx, directory) {
        Err(fault) if fault.errno() == Errno::STALE => return Ok(None),
        found => drop(found?),
    }
    let names = index::path_to(cx.step, cx.attachment.root(), directory)?.names;
    Ok(Some(exact(&[&b"/"[..], &names.join(&b'/')].concat())))
}

/// The row of the fork `top`, without its counts, and since when the user has known it. `None` if
/// it is not to be listed for the directory `within`.
fn describe(
    cx: &mut Context<'_, '_>,
    within: ObjectId,
    top: ObjectId,
) -> Result<Option<(Fork, ForkInfo, Instant)>> {
    let Some((fork, path)) = fork::enclosing(cx.step, top)?.zip(path_of(cx, top)?) else {
        return Ok(None);
    };
    let mut row = Fork::default();
    (row.path, row.path_hex) = (path.path, path.path_hex);
    if let Some(origin) = path_of(cx, fork.origin)? {
        (row.origin, row.origin_hex) = (Some(origin.path), origin.path_hex);
    }
    let is_listed = index::is_within(cx.step, top, within)?
        || (row.origin.is_some() && index::is_within(cx.step, fork.origin, within)?);
    let made = calendar::time_of(cx.server.store(), fork.born);
    row.age_seconds =
        std::time::Duration::from_nanos(calendar::now(cx.step)?.0.saturating_sub(made.0)).as_secs();
    row.made = time::name(cx.server.store(), fork.born);
    Ok(is_listed.then_some((row, fork, cx.known_since(top)?)))
}
