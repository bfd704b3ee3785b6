//! Where the name space meets another server's: coming to a portal, and coming in by an export.

use super::{Attachment, Collector, Context, Place, entries, hold, open::Open, run};
use crate::{
    cluster::passport::{Crossing, Passport, Scene, is_a_time},
    fault::{Fault, Result, require},
    server::Server,
    session::Handle,
};
use granta_store::{
    Error, Instant, Keeper, MemberId, ObjectId, Refusal, View, doubt, freeze,
    history::{self, calendar, snapshot},
    index::{self, Edge, Removal},
    object,
    portal::{self, Portal},
};
use granta_wire::{Errno, Name, QId, capability::Rights};
use std::sync::{Arc, atomic::Ordering::Relaxed};

/// The rest of an attach, which is another server's to do.
pub struct Onward {
    pub crossing: Crossing,
    pub path: Vec<u8>,
    pub wants_empty: bool,
}

pub fn crossing(cx: &mut Context<'_, '_>, place: Place) -> Result<Option<Crossing>> {
    Ok(match place {
        _ if !cx.server.is_federated.load(Relaxed) => None,
        Place::Object { id, .. } => {
            freeze::await_thaw(cx.tx, id)?;
            let Some(member) = portal::destination(cx.tx, id)? else { return Ok(None) };
            let is_bounded =
                cx.attachment.view == View::Present && cx.attachment.authority.is_borrowed();
            let since = if is_bounded { cx.shared_since(id)? } else { Instant::default() };
            Some(Crossing { member, portal: Some(id), since })
        }
        Place::Collector(Collector::Member(member)) => {
            Some(Crossing { member, portal: None, since: Instant::default() })
        }
        _ => None,
    })
}

/// Fails if a place is on another server.
pub fn stay(cx: &mut Context<'_, '_>, place: Place) -> Result<Place> {
    if crossing(cx, place)?.is_some() {
        Err(Error::from(Refusal::Abroad).into())
    } else {
        Ok(place)
    }
}

pub fn is_root(handle: &Handle) -> bool {
    handle.place == Place::directory(handle.attachment.root)
}

/// Walks one name, which may lead to a portal, or up from one. This blocks.
pub fn step(
    server: &Server,
    from: &Handle,
    name: Name<'_>,
) -> Result<(Handle, QId, Option<Crossing>)> {
    run(server, &from.attachment, |cx| {
        let place = match (crossing(cx, from.place)?, name) {
            (None, _) => super::step(cx, from.place, name)?,
            (Some(_), b"..") => super::listing::parent(cx, from.place)?,
            // It has moved during the walk.
            (Some(_), _) => return Err(Errno::STALE.into()),
        };
        let handle = Handle {
            attachment: Arc::clone(&cx.attachment),
            place,
            hold: hold(cx, place)?,
            open: Open::No,
        };
        Ok((handle, place.qid(cx)?, crossing(cx, place)?))
    })
}

/// The home edge of a portal: one in a directory, or with no name the handle's own. This blocks.
pub fn find_home(
    server: &Server,
    from: &Handle,
    name: Option<Name<'_>>,
) -> Result<(Edge, Crossing)> {
    run(server, &from.attachment, |cx| {
        let edge = match name {
            Some(name) => stay(cx, from.place)
                .or(Err(Errno::STALE.into()))
                .and_then(|place| entries::named(cx, place, name))?,
            None => entries::own_edge(cx, from.place)?,
        };
        let crossing = crossing(cx, Place::at(&edge))?.ok_or(Errno::STALE)?;
        Ok((edge, crossing))
    })
}

/// This blocks.
pub fn remove_home(server: &Server, user: &Arc<Attachment>, edge: &Edge) -> Result<()> {
    run(server, user, |cx| {
        let edge = index::find(cx.tx, edge.index, &edge.name)?
            .filter(|found| found == edge)
            .ok_or(Errno::NOENT)?;
        entries::remove(cx, &edge, Removal::Force)
    })
}

/// A member's client, as it comes in.
pub struct Visitor {
    pub member: MemberId,
    pub passport: Passport,
    /// For a transaction, this server's part of it.
    pub draft: Option<View>,
}

impl Context<'_, '_> {
    /// Takes up the authority that a passport and its export both give, with the export's target as the root.
    pub(super) fn admit(&mut self, Visitor { member, passport, draft }: &Visitor) -> Result<()> {
        let (&Passport { uid, scene, .. }, mut authority) = (passport, passport.authority());
        if is_a_time(authority.since) {
            authority.since = self.instant_of(authority.since)?;
        }
        self.attachment.client.is_mount.fetch_or(passport.is_mount, Relaxed);
        self.reattach(Attachment { uid, authority, ..Attachment::clone(&self.attachment) });
        let Some(id) = passport.portal else {
            return require(Rights(passport.rights) == Rights::COLLECT, Errno::PERM);
        };
        let gone =
            |fault: Fault| if fault.errno() == Errno::NOENT { Errno::IDRM.into() } else { fault };
        let export =
            self.find_export(Portal { holder: *member, id }, scene, *draft).map_err(gone)?;
        self.reattach(Attachment {
            fences: [export.target].into(),
            ..Attachment::clone(&self.attachment)
        });
        let attr = object::attr(self.tx, export.target)?;
        require(object::is_alive(self.tx, export.target, &attr)?, Errno::IDRM)?;
        self.cross(&export).map(drop)
    }

    /// The instant here of a time on another member's clock, which may be ahead.
    fn instant_of(&mut self, time: Instant) -> Result<Instant> {
        Ok(calendar::instant_of(self.tx, time)?.unwrap_or_else(|| history::now(self.tx)))
    }

    fn find_export(&mut self, portal: Portal, scene: Scene, draft: Option<View>) -> Result<Edge> {
        let (view, moment) = match scene {
            Scene::Present => (View::Present, None),
            Scene::Transaction(_) => (draft.ok_or(Errno::STALE)?, None),
            Scene::Time(time) => {
                let at = self.instant_of(time)?;
                doubt::await_time(self.tx, at)?;
                (View::Past(history::at(self.tx, at)?, Keeper::History), Some(time))
            }
            Scene::Snapshot(made) => {
                doubt::await_snapshot(self.tx)?;
                let found =
                    snapshot::list(self.tx)?.into_iter().find(|snapshot| snapshot.made == made);
                (View::Past(found.ok_or(Errno::NOENT)?.at, Keeper::Snapshot), Some(made))
            }
        };
        self.enter_view(view, ObjectId::EXPORTS)?;
        self.set_moment(moment);
        Ok(portal::find_export(self.tx, portal)?.ok_or(Errno::NOENT)?)
    }
}
