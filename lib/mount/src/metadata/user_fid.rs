//! A fid through which one batch acts on an inode as a particular user.
//!
//! The server checks permissions as the user that a fid belongs to. A cached inode's own fid
//! belongs to the mount's owner, and an uncached one's to whoever looked it up. So most other
//! requests need a temporary clone of it. The clone is made in the same batch, and costs no extra
//! round trip.

use crate::{
    base::{caller::User, error::Result, ino::Ino},
    metadata::inodes::Inodes,
    session::{
        batch::{Batch, Replies, Retry, clone_fid},
        counters::Epoch,
        fid::FidSlot,
    },
};
use granta_wire::{Fid, message::Request};

pub(crate) struct UserFid<'a> {
    inodes: &'a Inodes,
    ino: Ino,
    user: User,
    /// The temporary clone, or `None` if the inode's own fid is used.
    clone: Option<FidSlot>,
}

impl<'a> UserFid<'a> {
    /// For requests that leave their fid as it was. It uses the inode's own fid where it can.
    pub(crate) fn shared(inodes: &'a Inodes, ino: Ino, user: User) -> Self {
        let needs_clone = user != User::mount_owner() || !inodes.is_cached(ino);
        Self { inodes, ino, user, clone: needs_clone.then(|| inodes.session().new_fid()) }
    }

    /// For requests that change their fid, as an open does. It always uses a clone.
    pub(crate) fn private(inodes: &'a Inodes, ino: Ino, user: User) -> Self {
        Self { inodes, ino, user, clone: Some(inodes.session().new_fid()) }
    }

    /// Returns the fid to use in a batch, and pushes onto `before` the request that makes it, if
    /// any.
    pub(crate) fn prepare(&self, epoch: Epoch, before: &mut Vec<Request<'_>>) -> Result<Fid> {
        let fid = self.inodes.fid(self.ino, epoch)?;
        let Some(clone) = &self.clone else { return Ok(fid) };
        before.push(clone_fid(fid, clone.fid(), self.user.0));
        Ok(clone.fid())
    }

    /// Sends one request on the fid. The request must be safe to repeat.
    pub(crate) fn call<'r>(&self, request: impl Fn(Fid) -> Request<'r>) -> Result<Replies> {
        self.inodes.session().exchange(Retry::Idempotent, |epoch| {
            let mut before = Vec::new();
            let main = request(self.prepare(epoch, &mut before)?);
            Ok(Batch { before, main, after: Vec::new() })
        })
    }
}
