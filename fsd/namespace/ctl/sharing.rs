//! Making, listing and revoking grants.

use crate::namespace::{Attachment, Context, Place};
use crate::{
    cluster::revoking,
    fault::{Fault, Result},
    grants::{from_ms, to_ms},
};
use granta_store::{
    GrantId, ObjectId, Pace, Store, Timestamp, Uid,
    grant::{self, Grant, Use},
    index, object,
};
use granta_wire::{
    Errno, NO_UID,
    capability::{EXPIRY_MS_MAX, Rights},
    control::{Terms, Which},
    report::{self, Outcome, Ticket},
};

pub fn grant(cx: &mut Context<'_, '_>, place: Place, terms: &Terms) -> Result<Outcome> {
    let (object, maker, made) = (place.object()?, &cx.attachment, Timestamp::now());
    if terms.is_ticket && terms.rights.includes(Rights::GRANT) {
        return Err(Fault::Explained(Errno::INVAL, "a ticket cannot have the right `g`"));
    } else if terms.rights == Rights::COLLECT && object != ObjectId::ROOT {
        return Err(Fault::Explained(
            Errno::INVAL,
            "the collector's capability is for the whole store: grant `/`",
        ));
    } else if terms.uid == Some(NO_UID) {
        return Err(Fault::Explained(Errno::INVAL, "that number stands for no user"));
    }
    let asked = terms.lifetime.map(|lifetime| u128::from(to_ms(made)) + lifetime.as_millis());
    let asked = asked.map(|ms| from_ms(ms.min(EXPIRY_MS_MAX.into()) as u64));
    let grant = Grant {
        object,
        rights: terms.rights.0,
        expires: asked.into_iter().chain(maker.authority.expires).min(),
        // A holder who could claim any user would be more than an ordinary maker is.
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
    let (id, capability) = cx.server.grants.make(cx.tx, &grant)?;
    let grants = Some(vec![describe(&cx.attachment, id, &grant, ".".into())]);
    Ok(Outcome { capability: Some(capability.reveal()), grants, ..Outcome::default() })
}

/// Whether a grant was made from the viewer's own, by a user that the viewer answers for.
fn oversees(viewer: &Attachment, grant: &Grant) -> bool {
    viewer.authority.grants().all(|own| grant.ancestors.contains(&own))
        && (viewer.acts_for_all() || grant.maker == viewer.uid)
}

pub fn revoke(cx: &mut Context<'_, '_>, which: &Which) -> Result<GrantId> {
    let id = revoking::identify(cx.server, which)?;
    if !grant::find(cx.tx, id)?.is_some_and(|grant| oversees(&cx.attachment, &grant)) {
        return Err(Fault::Explained(
            Errno::NOENT,
            "there is no such grant that is yours to revoke; it may have ended already",
        ));
    }
    Ok(grant::revoke(cx.tx, id).map(|()| id)?)
}

/// The grants on `top` and below it that the viewer could revoke. This blocks.
pub fn list(store: &Store, viewer: &Attachment, top: ObjectId) -> Result<Vec<report::Grant>> {
    let (mut found, mut pace, mut after) = (Vec::new(), Pace::new(store), GrantId::default());
    while let Some(id) = store.run(|tx| grant::next(tx, after))? {
        found.extend(store.run(|tx| {
            let is_current =
                |grant: &Grant| grant.expires.is_none_or(|expires| expires > Timestamp::now());
            let Some(grant) =
                grant::find(tx, id)?.filter(|grant| oversees(viewer, grant) && is_current(grant))
            else {
                return Ok(None);
            };
            let trail = index::trail(tx, top, grant.object)?;
            let path = if trail.start == top {
                trail
                    .names
                    .iter()
                    .fold(".".to_owned(), |path, name| path + "/" + &index::printable(name))
            } else if top == ObjectId::ROOT
                && viewer.is_administrator()
                && object::find(tx, grant.object)?.is_some()
            {
                trail.to_string()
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

fn describe(viewer: &Attachment, id: GrantId, grant: &Grant, path: String) -> report::Grant {
    let number = |id: GrantId| revoking::number_for(viewer, id);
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
