//! `grant`, `grants` and `revoke`: making, listing and ending the grants behind capabilities.

use crate::{
    base::fault::{Fault, Result},
    control::{
        family::{Family, Invocation, Next, text},
        shared::granting,
    },
    namespace::{attachment::Attachment, context::Context, rights},
    services::{grants::numbers, sweeper},
};
use granta_store::{
    GrantId, ObjectId, Pace, Store, Timestamp,
    grant::{self, Grant},
    index, object,
};
use granta_wire::{
    Errno,
    control::{BadCommand, Terms, Which},
    report::{self, Outcome},
};
use std::sync::Arc;

#[derive(Clone)]
pub(super) enum Command {
    /// Makes a capability for the object at `path`.
    Grant {
        path: Vec<u8>,
        terms: Terms,
    },
    /// Lists the grants at or below `path` that the user could revoke.
    List {
        path: Vec<u8>,
    },
    Revoke(Which),
}

impl Family for Command {
    const USAGES: &[&str] = &[
        "grant PATH r[w][g][h]|c [expires=DURATION] [uid=NUMBER] [ticket]",
        "grants PATH",
        "revoke CAPABILITY|ID",
    ];

    fn parse(words: &[&[u8]]) -> Result<Option<Self>, BadCommand> {
        Ok(Some(match *words {
            [b"grant", path, rights, ref options @ ..] => {
                Self::Grant { path: path.into(), terms: Terms::parse(&text(rights), options)? }
            }
            [b"grants", path] => Self::List { path: path.into() },
            [b"revoke", grant] => Self::Revoke(Which::parse(&text(grant))?),
            _ => return Ok(None),
        }))
    }

    fn authorize(&self, user: &Attachment) -> Result<()> {
        match self {
            Self::Grant { terms, .. } => granting::authorize(user, terms),
            Self::List { .. } => rights::grant(user),
            Self::Revoke(_) => {
                rights::permit_if(
                    user.authority.forwarding.is_none(),
                    "revoke it on the server that made it",
                )?;
                rights::grant(user)
            }
        }
    }

    fn defers_check(&self) -> bool {
        matches!(self, Self::Grant { .. } | Self::List { .. })
    }

    fn run(self, invocation: &mut Invocation<'_, '_>) -> Result<Next> {
        let start = invocation.start();
        match self {
            Self::Grant { path, terms } => {
                let outcome = invocation.step(|cx, gate| {
                    let place = gate.resolve(cx, start, &path)?;
                    granting::make(cx, place, &terms)
                })?;
                invocation.answer(outcome);
                Ok(Next::sync())
            }
            Self::List { path } => {
                let (top, viewer) = invocation.step(|cx, gate| {
                    Ok((gate.resolve(cx, start, &path)?.object()?, Arc::clone(&cx.attachment)))
                })?;
                Ok(Next::background(move |server, _, answer| {
                    let grants = Some(list(server.store(), &viewer, top)?);
                    answer.set(Outcome { grants, ..Outcome::default() });
                    Ok(())
                }))
            }
            Self::Revoke(grant) => begin_revoking(invocation, grant),
        }
    }
}

/// Revokes a grant, or has the member that made it do so. Either way the reply waits for background
/// work.
fn begin_revoking(invocation: &mut Invocation<'_, '_>, grant: Which) -> Result<Next> {
    let server = invocation.server();
    if let Some(maker) = server.cluster().grant_issuer(&grant) {
        rights::permit_if(
            invocation.user().is_administrator(),
            "another member has made that grant; revoke it there, or as the administrator",
        )?;
        return Ok(Next::background(move |server, _, _| server.cluster().revoke(maker, &grant)));
    }
    server.grants().revoked(invocation.step(|cx, _| revoke(cx, &grant))?);
    Ok(Next::background(|server, _, _| sweeper::finish_revoking(server)))
}

/// Whether `viewer` may revoke a grant. The grant must derive from every grant that the viewer
/// relies on, and be the viewer's own, unless the viewer may act for all users.
fn may_revoke(viewer: &Attachment, grant: &Grant) -> bool {
    viewer.authority.grants().all(|own| grant.ancestors.contains(&own))
        && (viewer.acts_for_all() || grant.maker == viewer.uid)
}

fn revoke(cx: &mut Context<'_, '_>, which: &Which) -> Result<GrantId> {
    let id = numbers::identify(cx.server.grants().keys(), which)?;
    if !grant::find(cx.step, id)?.is_some_and(|grant| may_revoke(&cx.attachment, &grant)) {
        return Err(Fault::Explained(
            Errno::NOENT,
            "there is no such grant that is yours to revoke; it may have ended already",
        ));
    }
    Ok(grant::revoke(cx.step, id).map(|()| id)?)
}

/// The grants on `top` and below it that the viewer could revoke. This blocks.
fn list(store: &Store, viewer: &Attachment, top: ObjectId) -> Result<Vec<report::Grant>> {
    let (mut found, mut pace, mut after) = (Vec::new(), Pace::new(store), GrantId::default());
    while let Some(id) = store.run(|step| grant::next(step, after))? {
        found.extend(store.run(|step| {
            let is_current =
                |grant: &Grant| grant.expires.is_none_or(|expires| expires > Timestamp::now());
            let Some(grant) = grant::find(step, id)?
                .filter(|grant| may_revoke(viewer, grant) && is_current(grant))
            else {
                return Ok(None);
            };
            let object_path = index::path_to(step, top, grant.object)?;
            let path = if object_path.start == top {
                object_path
                    .names
                    .iter()
                    .fold(".".to_owned(), |path, name| path + "/" + &index::printable(name))
            } else if top == ObjectId::ROOT
                && viewer.is_administrator()
                && object::find(step, grant.object)?.is_some()
            {
                object_path.to_string()
            } else {
                return Ok(None);
            };
            Ok(Some(granting::describe(viewer, id, &grant, path)))
        })?);
        after = id;
        pace.give_way(store);
    }
    Ok(found)
}
