//! `grant`, `grants` and `revoke`: making, listing and ending the grants behind capabilities.

use crate::{
    base::fault::{Fault, Result},
    control::family::{Family, Invocation, Next, text},
    namespace::{attachment::Attachment, context::Context, place::Place, rights},
    services::{
        grants::{
            numbers,
            registry::{from_ms, to_ms},
        },
        sweeper,
    },
};
use granta_store::{
    GrantId, ObjectId, Pace, Store, Timestamp, Uid,
    grant::{self, Grant, Use},
    index, object,
};
use granta_wire::{
    Errno, NO_UID,
    capability::{EXPIRY_MS_MAX, Rights},
    control::{BadCommand, Terms, Which},
    report::{self, Outcome, Ticket},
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
            Self::Grant { terms, .. } if terms.rights == Rights::COLLECT => {
                rights::administrator(user)
            }
            Self::Grant { terms, .. } => {
                rights::grant(user)?;
                rights::permit_if(
                    user.authority.rights.includes(terms.rights),
                    "a grant cannot have more rights than its maker",
                )?;
                let is_own = terms.uid.is_none_or(|uid| uid == user.uid.0);
                rights::permit_if(
                    is_own || user.acts_for_all(),
                    "only root may grant another user's identity",
                )
            }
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
                    make(cx, place, &terms)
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

/// Records a new grant, and answers with its capability. It expires no later than its maker's own.
fn make(cx: &mut Context<'_, '_>, place: Place, terms: &Terms) -> Result<Outcome> {
    let (object, maker, made) = (place.object()?, &cx.attachment, Timestamp::now());
    if terms.is_ticket && terms.rights.includes(Rights::GRANT) {
        return Err(Fault::Explained(Errno::INVAL, "a ticket cannot have the right `g`"));
    } else if terms.rights == Rights::COLLECT && object != ObjectId::ROOT {
        return Err(Fault::Explained(
            Errno::INVAL,
            "the collector's capability is for the whole store: grant `/`",
        ));
    } else if terms.uid == Some(NO_UID) {
        return Err(Fault::Explained(
            Errno::INVAL,
            "that uid is reserved to mean no user; give the uid of a real user",
        ));
    }
    let asked = terms.lifetime.map(|lifetime| u128::from(to_ms(made)) + lifetime.as_millis());
    let asked = asked.map(|ms| from_ms(ms.min(EXPIRY_MS_MAX.into()) as u64));
    let grant = Grant {
        object,
        rights: terms.rights.0,
        expires: asked.into_iter().chain(maker.authority.expires).min(),
        // An ordinary user's grant is fixed to that user. Otherwise its holder could attach as
        // anyone.
        uid: if maker.acts_for_all() {
            terms.uid.map(Uid).or(maker.authority.uid)
        } else {
            Some(maker.uid)
        },
        usable: if terms.is_ticket { Use::Once } else { Use::Unlimited },
        maker: maker.uid,
        made,
        ancestors: maker.authority.grants().collect(),
    };
    let (id, capability) = cx.server.grants().make(cx.step, &grant)?;
    let grants = Some(vec![describe(&cx.attachment, id, &grant, ".".into())]);
    Ok(Outcome { capability: Some(capability.reveal()), grants, ..Outcome::default() })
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
            Ok(Some(describe(viewer, id, &grant, path)))
        })?);
        after = id;
        pace.give_way(store);
    }
    Ok(found)
}

/// A grant as it is listed, with its numbers in the form that `viewer` can pass to `revoke`.
fn describe(viewer: &Attachment, id: GrantId, grant: &Grant, path: String) -> report::Grant {
    let number = |id: GrantId| numbers::shown(id, viewer.qid_mask);
    let time = |time: Timestamp| {
        jiff::Timestamp::from_second(time.seconds).unwrap_or(jiff::Timestamp::MAX).to_string()
    };
    report::Grant {
        id: number(id),
        path,
        rights: Rights(grant.rights).to_string(),
        expires: grant.expires.map(time),
        uid: grant.uid.map(|uid| uid.0),
        ticket: match grant.usable {
            Use::Unlimited => None,
            Use::Once => Some(Ticket::Unused),
            Use::Spent => Some(Ticket::Used),
        },
        parent: grant.ancestors.last().copied().map(number),
        maker: grant.maker.0,
        made: time(grant.made),
    }
}
