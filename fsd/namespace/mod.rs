//! The one name space that both dialects present: places, and walking between them.
//!
//! Every rule about names, permissions and attributes is here, once.

pub mod abroad;
mod access;
mod acl;
mod attachment;
pub mod attributes;
mod control;
mod ctl;
pub mod entries;
pub mod listing;
pub mod open;
mod place;
mod time;
pub mod txn;
pub mod writing;
pub mod xattrs;

pub use access::Permission;
pub use attachment::{Attachment, Credential, attach};
pub use ctl::purge_subjects;
pub use open::Exclusions;
pub use place::{Collector, Control, Description, Place, qid_mask};

use crate::{
    fault::{Cancel, Fault, Result, require},
    server::Server,
    session::{Call, Handle},
    users::Users,
};
use granta_store::{
    Error, Hold, ObjectId, Txn, View, class,
    index::{self, Edge},
    object,
};
use granta_wire::{Errno, Name, QId};
use std::{borrow::Cow, sync::Arc};

/// One step of the store, taken for one user.
pub struct Context<'a, 'store> {
    pub tx: &'a mut Txn<'store>,
    /// It changes as the step follows stubs.
    pub attachment: Cow<'a, Arc<Attachment>>,
    pub users: &'a Users,
    server: &'a Server,
}

impl<'a, 'store> Context<'a, 'store> {
    /// Runs `work` inside a step. A fault that is not the store's undoes the step, and is left in `own`.
    pub fn attempt<T>(
        tx: &'a mut Txn<'store>,
        attachment: &'a Arc<Attachment>,
        server: &'a Server,
        own: &mut Option<Fault>,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> granta_store::Result<T> {
        let mut cx = Self::new(tx, attachment, server);
        // The gate has confirmed the grants, but one may have been revoked since.
        let outcome = attachment.authority.confirm().and_then(|()| {
            cx.tx.enter(attachment.view)?;
            work(&mut cx)
        });
        outcome.map_err(|fault| match fault {
            Fault::Store(error) => error,
            fault => {
                *own = Some(fault);
                Error::Abandoned
            }
        })
    }

    fn new(tx: &'a mut Txn<'store>, attachment: &'a Arc<Attachment>, server: &'a Server) -> Self {
        Self { tx, attachment: Cow::Borrowed(attachment), users: &server.users, server }
    }

    /// Runs `work` in another view, for the same user.
    pub fn within<T>(
        &mut self,
        view: View,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let outer = self.tx.view();
        self.tx.enter(view)?;
        let outcome = work(self)?;
        self.tx.enter(outer)?;
        Ok(outcome)
    }

    /// A transaction meets claims at its commit instead.
    fn respect_claims(&self, file: ObjectId, writes: bool) -> Result<()> {
        if self.attachment.view != View::Present {
            return Ok(());
        }
        self.server.claims.admit(file, self.attachment.client.id, writes)
    }

    /// The edge with this name, unless its file is hidden from the user.
    fn lookup(&mut self, index: ObjectId, name: Name<'_>) -> Result<Edge> {
        let edge = index::lookup(self.tx, index, name)?;
        if class::may_hide(self.tx)? {
            // A transaction that found it hidden depends on that.
            object::find(self.tx, edge.target)?;
            require(
                class::is_shown(self.tx, edge.target, Some(self.attachment.client.id))?,
                Errno::NOENT,
            )?;
        }
        Ok(edge)
    }
}

/// Runs `work` as one step, on a thread that may block.
fn run<T>(
    server: &Server,
    attachment: &Arc<Attachment>,
    mut work: impl FnMut(&mut Context<'_, '_>) -> Result<T>,
) -> Result<T> {
    loop {
        let mut own = None;
        let outcome =
            server.store.run(|tx| Context::attempt(tx, attachment, server, &mut own, &mut work));
        match own {
            Some(Fault::After(job)) => job(&Cancel::default())?,
            Some(fault) => return Err(fault),
            None => return Ok(outcome?),
        }
    }
}

/// Like [`run`], for no client.
pub fn run_as_server<T>(
    server: &Server,
    work: impl FnMut(&mut Context<'_, '_>) -> Result<T>,
) -> Result<T> {
    let client = crate::client::Client::new("fsd".into());
    let own = Attachment::new(
        granta_store::Uid(0),
        granta_wire::Dialect::Linux,
        crate::session::Origin::Local,
        client,
    );
    run(server, &Arc::new(own), work)
}

/// What is in a view cannot be freed from under it, and needs no hold.
fn hold(cx: &mut Context<'_, '_>, place: Place) -> Result<Option<Hold>> {
    let Some(anchor) = place.anchor().filter(|_| cx.attachment.view == View::Present) else {
        return Ok(None);
    };
    let attr = object::attr(cx.tx, anchor)?;
    Ok(Some(object::hold(cx.tx, anchor, &attr)?))
}

/// Returns the qids of as many names as could be walked, and a handle if that is all of them.
pub fn walk(
    call: &mut Call<'_>,
    from: &Handle,
    names: &[Name<'_>],
) -> Result<(Vec<QId>, Option<Handle>)> {
    if names.is_empty() {
        return Ok((Vec::new(), Some(from.duplicate())));
    }
    call.step(from, |cx| {
        let (mut place, mut qids) = (from.place, Vec::with_capacity(names.len()));
        for name in names {
            match step(cx, place, name).and_then(|next| abroad::stay(cx, next)) {
                Ok(next) => place = next,
                // A short walk reads as "not found", so damage must not be reported as one.
                Err(fault)
                    if qids.is_empty()
                        || matches!(fault.errno(), Errno::IO | Errno::STALE | Errno::REMOTE) =>
                {
                    return Err(fault);
                }
                Err(_) => return Ok((qids, None)),
            }
            qids.push(place.qid(cx)?);
        }
        let handle = Handle {
            attachment: Arc::clone(&cx.attachment),
            place,
            hold: hold(cx, place)?,
            open: open::Open::No,
        };
        Ok((qids, Some(handle)))
    })
}

fn step(cx: &mut Context<'_, '_>, from: Place, name: Name<'_>) -> Result<Place> {
    match (from, name) {
        (Place::Object { id, .. }, _) => {
            access::directory(cx, from.index()?, Permission::EXECUTE)?;
            match name {
                b"." => Ok(from),
                b".." => parent(cx, id),
                granta_wire::control::DIRECTORY => {
                    Ok(Place::Control { index: id, file: Control::Directory })
                }
                _ => Ok(Place::at(&cx.lookup(id, name)?)),
            }
        }
        _ if !from.is_directory() => Err(Errno::NOTDIR.into()),
        (_, b".") | (Place::Collector(_), b"..") => Ok(from),
        (Place::Control { index, file }, _) => control::step(cx, index, file, name),
        _ => Ok(Place::Collector(
            Collector::named(name, cx.server.cluster().is_ok()).ok_or(Errno::NOENT)?,
        )),
    }
}

/// The directory above an index: the one that holds its home. The attach's root is its own.
fn parent(cx: &mut Context<'_, '_>, index: ObjectId) -> Result<Place> {
    if index == cx.attachment.root || index == ObjectId::ROOT {
        return Ok(Place::directory(index));
    }
    let home = Place::directory(index).edge(cx)?.ok_or(Errno::NOENT)?;
    Ok(Place::directory(home.index))
}

/// Walks a whole path. Stubs are followed, as a mount would; other symlinks are not.
fn resolve(cx: &mut Context<'_, '_>, start: ObjectId, path: &[u8]) -> Result<Place> {
    resolve_near(cx, start, path).and_then(|(place, _)| abroad::stay(cx, place))
}

/// Like [`resolve`], but it stops at a portal. Also returns what is left of the path.
fn resolve_near<'p>(
    cx: &mut Context<'_, '_>,
    start: ObjectId,
    mut path: &'p [u8],
) -> Result<(Place, &'p [u8])> {
    let mut place = Place::directory(start);
    if path.starts_with(b"/") {
        cx.return_to_top()?;
        place = Place::directory(cx.attachment.root);
        // No fid need be holding the root any more.
        let attr = object::attr(cx.tx, cx.attachment.root)?;
        require(object::is_alive(cx.tx, cx.attachment.root, &attr)?, Errno::NOENT)?;
    }
    while let Some(begin) = path.iter().position(|&byte| byte != b'/') {
        if abroad::crossing(cx, place)?.is_some() {
            return Ok((place, path));
        }
        let name = path[begin..].split(|&byte| byte == b'/').next().unwrap_or_default();
        (place, path) = (step(cx, place, name)?, &path[begin + name.len()..]);
        if let Place::Stub { index, .. } = place {
            let stub = index::lookup(cx.tx, index, name)?;
            place = cx.cross(&stub)?;
        }
    }
    require(path.is_empty() || place.is_directory(), Errno::NOTDIR)?;
    Ok((place, &[]))
}
