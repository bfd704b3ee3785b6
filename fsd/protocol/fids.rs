//! A session's table of fids: the numbers by which its client refers to files.
//!
//! Invariants: each fid holds a permit from the server's budget of fids. However a fid ends, its
//! handle passes through [`Fids::release`], so its locks and unclosed writes are never left behind.

use crate::{
    base::{
        fault::{Result, require},
        limits::{self, Permit},
    },
    namespace::{
        handle::{Handle, Open},
        writing,
    },
    services::{mounts::Subscription, server::Server},
};
use foldhash::HashMap;
use granta_store::ClientId;
use granta_wire::{Errno, Fid};
use std::sync::Arc;

/// The fids of one session. Dropping the table releases them all.
pub(crate) struct Fids {
    server: Arc<Server>,
    /// The client that owns the fids' byte-range locks.
    session: ClientId,
    table: HashMap<Fid, (Handle, Permit)>,
    /// For a mount, the fids about whose objects it is sent notices of changes.
    subscriptions: HashMap<Fid, Subscription>,
    /// Whether any fid has ever depended on a grant. If not, the session can ignore revocations.
    pub any_granted: bool,
}

impl Fids {
    pub(crate) fn new(server: Arc<Server>, session: ClientId) -> Self {
        Self {
            server,
            session,
            table: HashMap::default(),
            subscriptions: HashMap::default(),
            any_granted: false,
        }
    }

    /// The handle of a fid, or EBADF.
    pub(crate) fn get(&self, fid: Fid) -> Result<&Handle> {
        Ok(&self.table.get(&fid).ok_or(Errno::BADF)?.0)
    }

    pub(crate) fn get_mut(&mut self, fid: Fid) -> Result<&mut Handle> {
        Ok(&mut self.table.get_mut(&fid).ok_or(Errno::BADF)?.0)
    }

    /// Checks that `fid` is unused and that no limit is reached. Returns the permit for
    /// [`Self::insert`]. Call this before doing the request's work, so that adding the fid
    /// afterwards cannot fail.
    pub(crate) fn reserve(&self, fid: Fid) -> Result<Permit> {
        require(fid != Fid::NONE && !self.table.contains_key(&fid), Errno::BADF)?;
        require(self.table.len() < limits::FIDS_PER_CONNECTION, Errno::MFILE)?;
        Ok(self.server.budgets().fids().take().ok_or(Errno::NFILE)?)
    }

    /// Adds a fid, with the permit that [`Self::reserve`] gave for it.
    pub(crate) fn insert(&mut self, fid: Fid, handle: Handle, permit: Permit) {
        self.any_granted |= handle.attachment.authority.is_granted();
        self.table.insert(fid, (handle, permit));
    }

    /// Adds a fid with its subscription, in place of any fid that has the same number.
    pub(crate) fn bind(
        &mut self,
        fid: Fid,
        handle: Handle,
        subscription: Option<Subscription>,
    ) -> Result<()> {
        self.remove(fid);
        self.insert(fid, handle, self.reserve(fid)?);
        self.subscribe(fid, subscription);
        Ok(())
    }

    /// Keeps a subscription for as long as the fid.
    pub(crate) fn subscribe(&mut self, fid: Fid, subscription: Option<Subscription>) {
        self.subscriptions.extend(subscription.map(|subscription| (fid, subscription)));
    }

    /// Points an existing fid at a new handle, and releases its old one.
    pub(crate) fn replace(&mut self, fid: Fid, handle: Handle) {
        if let Some((old, permit)) = self.table.remove(&fid) {
            self.release(fid, old);
            self.insert(fid, handle, permit);
        }
    }

    /// Frees a fid, if it exists. This does not do the work of a clunk, which is `writing::close`.
    pub(crate) fn remove(&mut self, fid: Fid) {
        if let Some((handle, _)) = self.table.remove(&fid) {
            self.release(fid, handle);
        }
    }

    /// Releases the objects and locks of the fids whose grants have been revoked or have expired.
    /// Those fids stay in the table, but can only be clunked. Returns whether there were any.
    pub(crate) fn release_revoked(&mut self) -> bool {
        let handles = self.table.iter_mut().map(|(&fid, (handle, _))| (fid, handle));
        let ended = handles.filter(|(_, handle)| {
            (handle.hold.is_some() || !matches!(handle.open, Open::No))
                && handle.attachment.authority.confirm().is_err()
        });
        let emptied = ended.map(|(fid, handle)| {
            (fid, std::mem::replace(handle, Handle { hold: None, ..handle.duplicate() }))
        });
        Vec::from_iter(emptied).into_iter().map(|(fid, handle)| self.release(fid, handle)).count()
            > 0
    }

    /// Frees every fid.
    pub(crate) fn clear(&mut self) {
        std::mem::take(&mut self.table)
            .into_iter()
            .for_each(|(fid, (handle, _))| self.release(fid, handle));
    }

    /// Ends a fid's subscription and byte-range locks, and cleans up any writes that were not
    /// closed.
    fn release(&mut self, fid: Fid, handle: Handle) {
        self.subscriptions.remove(&fid);
        if let (Open::File(file), Ok(key)) = (&handle.open, handle.file_key())
            && file.broken.is_some()
        {
            self.server.locks().ranges().release(key, self.session, fid);
            self.server.locks().lockers().remove(self.session, fid);
        }
        writing::abandon(&self.server, handle);
    }
}

impl Drop for Fids {
    fn drop(&mut self) {
        self.clear();
    }
}
