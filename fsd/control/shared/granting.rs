//! Makes a grant for a user, as `grant` and `fork` do.

use crate::{
    base::fault::{Fault, Result},
    namespace::{attachment::Attachment, context::Context, place::Place, rights},
    services::grants::{
        numbers,
        registry::{from_ms, to_ms},
    },
};
use granta_store::{
    GrantId, ObjectId, Timestamp, Uid,
    grant::{Grant, Use},
};
use granta_wire::{
    Errno, NO_UID,
    capability::{EXPIRY_MS_MAX, Rights},
    control::Terms,
    report::{self, Outcome, Ticket},
};

/// Decides whether a user may make a grant on these terms.
pub(crate) fn authorize(user: &Attachment, terms: &Terms) -> Result<()> {
    if matches!(terms.rights, Rights::COLLECT | Rights::STANDBY) {
        return rights::administrator(user);
    }
    rights::grant(user)?;
    rights::permit_if(
        user.authority.rights.includes(terms.rights),
        "a grant cannot have more rights than its maker",
    )?;
    let is_own = terms.uid.is_none_or(|uid| uid == user.uid.0);
    rights::permit_if(is_own || user.acts_for_all(), "only root may grant another user's identity")
}

/// Records a new grant, and answers with its capability. It expires no later than its maker's own.
pub(crate) fn make(cx: &mut Context<'_, '_>, place: Place, terms: &Terms) -> Result<Outcome> {
    let (object, maker, made) = (place.object()?, &cx.attachment, Timestamp::now());
    if terms.is_ticket && terms.rights.includes(Rights::GRANT) {
        return Err(Fault::Explained(Errno::INVAL, "a ticket cannot have the right `g`"));
    } else if terms.rights == Rights::COLLECT && object != ObjectId::ROOT {
        return Err(Fault::Explained(
            Errno::INVAL,
            "the collector's capability is for the whole store: grant `/`",
        ));
    } else if terms.rights == Rights::STANDBY
        && (object != ObjectId::ROOT || terms.is_ticket || terms.uid.is_some())
    {
        return Err(Fault::Explained(
            Errno::INVAL,
            "a standby's capability is for the whole store: grant `/`, with no ticket and no user",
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

/// A grant as it is listed, with its numbers in the form that `viewer` can pass to `revoke`.
pub(crate) fn describe(
    viewer: &Attachment,
    id: GrantId,
    grant: &Grant,
    path: String,
) -> report::Grant {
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
