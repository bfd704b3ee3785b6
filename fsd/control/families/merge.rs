//! `merge`: applies a fork's changes to its origin, all at once or not at all.
//!
//! Invariants: the user must be able to walk to the origin from the root that it attached to, and
//! changes it with its own rights there.

use crate::{
    base::fault::{Cancel, Fault, Result, require},
    control::{
        family::{Family, Invocation, Next},
        gate::Gate,
        shared::{changes, copy_guard::CopyGuard},
    },
    namespace::{
        attachment::Attachment,
        by_number,
        context::{self, Context},
        describe, rights, txn,
        walk::resolve,
    },
    services::server::Server,
};
use granta_store::{
    ObjectId, Step,
    draft::{self, Draft},
    fork::{self, ForkInfo},
    history::tree_copy::Guard,
    merge::{self, Prefer, Report, Runner},
    object,
};
use granta_wire::{
    Errno,
    changes::{Conflict, Merge},
    control::BadCommand,
};
use std::sync::Arc;

/// How many times a merge is tried, if others change the origin meanwhile.
const ATTEMPTS_MAX: usize = 5;

#[derive(Clone)]
pub(super) struct Command {
    path: Vec<u8>,
    is_dry_run: bool,
    prefer: Option<Prefer>,
}

impl Family for Command {
    const USAGES: &[&str] = &["merge FORK [dry-run] [prefer=fork|origin]"];

    fn parse(words: &[&[u8]]) -> Result<Option<Self>, BadCommand> {
        let [_, path, ref options @ ..] = *words else { return Ok(None) };
        let mut merge = Self { path: path.into(), is_dry_run: false, prefer: None };
        for option in options {
            match (*option, merge.prefer) {
                (b"dry-run", _) => merge.is_dry_run = true,
                (b"prefer=fork", None) => merge.prefer = Some(Prefer::Fork),
                (b"prefer=origin", None) => merge.prefer = Some(Prefer::Origin),
                _ => return Ok(None),
            }
        }
        Ok(Some(merge))
    }

    fn authorize(&self, user: &Attachment) -> Result<()> {
        rights::write(user)
    }

    fn defers_check(&self) -> bool {
        true
    }

    fn run(self, invocation: &mut Invocation<'_, '_>) -> Result<Next> {
        let (start, user, gate) =
            (invocation.start(), invocation.user().clone(), invocation.gate().clone());
        Ok(Next::background(move |server, cancel, answer| {
            let (store, mut busy) = (server.store(), String::new());
            for _ in 0..ATTEMPTS_MAX {
                let (fork, guard, since, draft) =
                    gate.run(server, &user, |cx| self.begin(cx, server, start, &gate))?;
                changes::check_base(store, &fork, since)?;
                let mut proceed = || server.may_continue(cancel);
                let report = match merge::merge(
                    store,
                    &mut Steps { guard, cancel },
                    &draft,
                    fork.top,
                    self.prefer,
                    &mut proceed,
                ) {
                    // Another merge of this fork has moved its base.
                    Err(_)
                        if store
                            .run(|step| fork::enclosing(step, fork.top))?
                            .is_some_and(|now| now.base != fork.base) =>
                    {
                        continue;
                    }
                    report => report?,
                };
                let mut result = describe(&report);
                let is_blocked = self.prefer.is_none() && !result.conflicts.is_empty();
                if !is_blocked && !self.is_dry_run {
                    if let draft::Outcome::Conflict(path) = draft.commit(store)? {
                        busy = txn::path_from(fork.origin, &path);
                        granta_store::reclaim(store)?;
                        continue;
                    }
                    store.sync()?;
                    result.merged = true;
                }
                answer.set(result);
                return if is_blocked { Err(CONFLICTS) } else { Ok(()) };
            }
            Err(Fault::Described(
                Errno::BUSY,
                format!(
                    "{busy} keeps being changed in the origin, or is locked; nothing was merged. Try again when it is not in use"
                ),
            ))
        }))
    }
}

const CONFLICTS: Fault = Fault::Explained(
    Errno::BUSY,
    "the fork conflicts with its origin, so nothing was merged; make the two agree there, or prefer one side",
);

impl Command {
    /// Finds the fork, checks that the user may merge it, and begins the transaction.
    fn begin<'a>(
        &self,
        cx: &mut Context<'_, '_>,
        server: &'a Server,
        start: ObjectId,
        gate: &Gate,
    ) -> Result<(ForkInfo, CopyGuard<'a>, granta_store::Instant, Draft)> {
        require(!self.path.is_empty(), Errno::NOENT)?;
        let top = gate.resolve(cx, start, &self.path)?.index()?;
        let fork = fork::enclosing(cx.step, top)?
            .ok_or(Fault::Explained(Errno::INVAL, "it is not a fork; `forks` lists those"))?;
        if fork.top != top {
            return Err(Fault::Explained(
                Errno::INVAL,
                "it is only a part of a fork; give the path of the fork itself",
            ));
        }
        let (reader, since) = (Arc::clone(&cx.attachment), cx.known_since(top)?);
        // A merge changes the fork too, by moving its base.
        CopyGuard { server, reader: reader.clone(), writer: reader.clone() }
            .change(cx.step, top)?;
        resolve(cx, top, b"/")?;
        rights::write(&cx.attachment)?;
        let origin = object::find(cx.step, fork.origin)?
            .filter(|attr| attr.links > 0 || fork.origin == ObjectId::ROOT);
        match by_number::find(cx, fork.origin) {
            Err(fault) if fault.errno() != Errno::STALE => return Err(fault),
            Err(_) if !cx.attachment.is_tree_administrator() => {
                return Err(Fault::Explained(
                    Errno::ACCESS,
                    "its origin is out of your reach, or has been deleted; someone who has rights there must merge it",
                ));
            }
            Err(_) if origin.is_some_and(|attr| attr.class.destination().is_some()) => {
                return Err(Fault::Explained(
                    Errno::XDEV,
                    "its origin has moved to another server; apply the fork's patch there instead",
                ));
            }
            Err(_) => {
                return Err(Fault::Explained(
                    Errno::NOENT,
                    "its origin has been deleted, so there is nothing to merge into; you can rename the fork to take its place",
                ));
            }
            Ok(_) => {}
        }
        let guard = CopyGuard { server, reader, writer: Arc::clone(&cx.attachment) };
        Ok((fork, guard, since, Draft::transaction(cx.step, fork.origin)?))
    }
}

fn describe(report: &Report) -> Merge {
    let mut merge = Merge::default();
    merge.changes = changes::report(&report.changes);
    merge.left_out = report.left_out.iter().map(|path| describe::shown(path)).collect();
    for (path, clash) in &report.conflicts {
        let mut conflict = Conflict::default();
        (conflict.path, conflict.cause) = (describe::shown(path), clash.to_string());
        merge.conflicts.push(conflict);
    }
    merge
}

/// Runs the steps of a merge as its user.
struct Steps<'a> {
    guard: CopyGuard<'a>,
    cancel: &'a Cancel,
}

impl<'a> Runner for Steps<'a> {
    type Guard = CopyGuard<'a>;

    fn run<T>(
        &mut self,
        path: &[u8],
        mut work: impl FnMut(&mut Step<'_>, &mut Self::Guard) -> Result<T>,
    ) -> Result<T> {
        let (server, writer) = (self.guard.server, self.guard.writer.clone());
        require(server.may_continue(self.cancel), Errno::INTR)?;
        context::run(server, &writer, |cx| work(cx.step, &mut self.guard))
            .map_err(|fault| changes::about(path, fault))
    }

    fn not_permitted() -> Fault {
        Errno::PERM.into()
    }
}
