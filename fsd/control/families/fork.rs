//! `fork`: a writable copy of a directory, made in constant time, with its quota and capability.
//!
//! Invariants: the fork, its quota and its grant are made in one step, or none of them is.

use crate::{
    base::fault::{Fault, Result, require},
    control::{
        family::{Family, Invocation, Next, text},
        gate::Gate,
        shared::{granting, past},
    },
    namespace::{
        access, attachment::Attachment, context::Context, entries, permission::Permission,
        place::Place, rights, time, txn, walk::resolve,
    },
};
use granta_store::{
    Error, ObjectId, Refusal, View,
    account::{self, Quota},
    draft::Draft,
    fork::{self, Plan},
};
use granta_wire::{
    Errno,
    changes::Forked,
    control::{BadCommand, Limit, Terms},
    report::Outcome,
};
use std::sync::Arc;

#[derive(Clone)]
pub(super) struct Command {
    from: Vec<u8>,
    path: Vec<u8>,
    /// The time or the snapshot to copy, if not the present.
    at: Option<Vec<u8>>,
    quota: Option<Quota>,
    /// The terms of the capability to make for it.
    grant: Option<Terms>,
}

impl Family for Command {
    const USAGES: &[&str] = &[
        "fork FROM PATH [at=WHEN] [bytes=SIZE] [objects=NUMBER] [grant=RIGHTS [expires=DURATION] [uid=NUMBER] [ticket]]",
    ];

    fn parse(words: &[&[u8]]) -> Result<Option<Self>, BadCommand> {
        let [_, from, path, ref options @ ..] = *words else { return Ok(None) };
        let mut fork =
            Self { from: from.into(), path: path.into(), at: None, quota: None, grant: None };
        for (place, option) in options.iter().enumerate() {
            match text(option).split_once('=') {
                Some(("at", _)) if fork.at.is_none() => fork.at = Some(option[3..].into()),
                Some(("bytes", value)) => {
                    fork.quota.get_or_insert_default().bytes = Limit::bytes(value)?.0
                }
                Some(("objects", value)) => {
                    fork.quota.get_or_insert_default().objects = Limit::objects(value)?.0
                }
                Some(("grant", rights)) => {
                    fork.grant = Some(Terms::parse(rights, &options[place + 1..])?);
                    break;
                }
                _ => return Ok(None),
            }
        }
        Ok(Some(fork))
    }

    fn authorize(&self, user: &Attachment) -> Result<()> {
        self.quota.map_or(Ok(()), |_| rights::tree_administrator(user))?;
        rights::write(user)?;
        self.grant.map_or(Ok(()), |terms| granting::authorize(user, &terms))
    }

    fn defers_check(&self) -> bool {
        true
    }

    fn run(self, invocation: &mut Invocation<'_, '_>) -> Result<Next> {
        let (start, user, gate) =
            (invocation.start(), invocation.user().clone(), invocation.gate().clone());
        Ok(Next::background(move |server, _, answer| {
            // The transaction keeps the present as it is until the fork has been made.
            let (origin, reader, draft) = gate.run(server, &user, |cx| {
                self.destination(cx, start, &gate)?;
                cx.act_as(&user)?;
                let (origin, reader) = (self.source(cx, start)?, Arc::clone(&cx.attachment));
                cx.act_as(&user)?;
                Ok((origin, reader, Draft::transaction(cx.step, start)?))
            })?;
            let source =
                Some(reader.view).filter(|view| *view != View::Present).unwrap_or(draft.basis());
            let plan = Plan::new(server.store(), source, origin)?;
            if let Some(moved) = plan.moved_away(server.store())? {
                let path = txn::path_from(origin, &moved);
                return Err(Fault::Described(
                    Errno::XDEV,
                    format!(
                        "{path} is on another server, and a fork cannot span servers; fork a directory that is all on one"
                    ),
                ));
            }
            answer
                .set(gate.run(server, &user, |cx| self.create(cx, start, &gate, &plan, &reader))?);
            Ok(server.store().sync()?)
        }))
    }
}

impl Command {
    /// Finds the directory to copy, and leaves `cx` in its view.
    fn source(&self, cx: &mut Context<'_, '_>, start: ObjectId) -> Result<ObjectId> {
        require(!self.from.is_empty(), Errno::NOENT)?;
        let place = match &self.at {
            None => resolve(cx, start, &self.from)?,
            Some(at) => {
                let view = past::read_when(cx, at).and_then(|when| past::view_of(cx, when))?;
                let path = past::anchors(cx, start, &self.from)?;
                let found = past::find(cx, &path, |cx, index| {
                    time::enter(cx, index, view, index).map(drop)
                })?;
                found.ok_or(Fault::Explained(Errno::NOENT, "it did not exist then"))?
            }
        };
        if let View::Draft(_) = cx.attachment.view {
            return Err(Fault::Explained(
                Errno::XDEV,
                "what is in a transaction cannot be forked until it is committed",
            ));
        } else if !place.is_directory() {
            return Err(Fault::Explained(
                Errno::NOTDIR,
                "only a directory can be forked; `clone` copies a file",
            ));
        }
        access::directory(cx, place.index()?, Permission::READ | Permission::EXECUTE)?;
        place.index()
    }

    /// The directory and the name of the fork, if the user may make it there.
    fn destination(
        &self,
        cx: &mut Context<'_, '_>,
        start: ObjectId,
        gate: &Gate,
    ) -> Result<(ObjectId, &[u8])> {
        let (directory, name) = gate.resolve_parent(cx, start, &self.path)?;
        require(!name.is_empty(), Errno::EXIST)?;
        entries::check_may_add(cx, directory.index()?, name)?;
        Ok((directory.index()?, name))
    }

    fn create(
        &self,
        cx: &mut Context<'_, '_>,
        start: ObjectId,
        gate: &Gate,
        plan: &Plan,
        reader: &Attachment,
    ) -> Result<Forked> {
        reader.authority.confirm()?;
        let (index, name) = self.destination(cx, start, gate)?;
        let is_limited =
            account::of(cx.step, index)?.is_some_and(|account| account.quota.bytes.is_some());
        let pays = is_limited && !cx.attachment.is_tree_administrator();
        if pays && reader.view != View::Present {
            return Err(Fault::Explained(
                Errno::PERM,
                "a fork of the past would keep history alive free of charge, so under a quota only the administrator may make one; use `clone`",
            ));
        }
        let plan = if pays { plan.clone().paying() } else { plan.clone() };
        let made = plan.create(cx.step, index, name).map_err(|error| match error {
            Error::Refused(Refusal::TooManyEdges) => Fault::Described(Errno::MLINK, format!("forks of forks can be only {} deep; make a `clone`, and fork that", fork::DEPTH_MAX)),
            Error::Refused(Refusal::TooLarge) => Fault::Explained(Errno::NOSPC, "there are no inode numbers left for the fork; delete other forks, or keep them outside the directory that you fork"),
            error => error.into(),
        })?;
        if let Some(quota) = self.quota {
            account::set_quota(cx.step, made.top, |own| *own = quota)?;
        }
        let mut forked = Forked::default();
        forked.instant = time::name(cx.server.store(), made.at);
        if let Some(terms) = &self.grant {
            let Outcome { capability, grants, .. } =
                granting::make(cx, Place::directory(made.top), terms)?;
            (forked.capability, forked.grant) =
                (capability, grants.iter().flatten().next().map(|grant| grant.id));
        }
        Ok(forked)
    }
}
