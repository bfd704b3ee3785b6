//! Fetching the small files that follow a file in its directory, in the round trip that reads it.
//!
//! Invariants: these requests are only a guess, so none of their failures is reported.

use crate::{
    base::{caller::User, ino::Ino},
    metadata::inodes::Inodes,
    session::{
        batch::{Replies, clone_fid},
        counters::Epoch,
        fid::FidSlot,
    },
};
use granta_wire::{
    message::{Reply, Request},
    open_flag,
};
use std::sync::Arc;

/// Each file takes a Tlook, a Tlopen and a Tread.
const REQUESTS_PER_FILE: usize = 3;

struct Wanted {
    ino: Ino,
    size: u32,
    own: Arc<FidSlot>,
    /// The clone of `own` that is opened.
    temporary: FidSlot,
}

/// The files that one round trip fetches ahead.
pub(super) struct Scan<'a> {
    inodes: &'a Inodes,
    /// The epoch in which all their own fids are bound.
    epoch: Epoch,
    files: Vec<Wanted>,
}

impl<'a> Scan<'a> {
    /// Chooses among the files that follow `ino`.
    pub(super) fn after(inodes: &'a Inodes, ino: Ino) -> Self {
        let (epoch, mut table) = (inodes.session().status().epoch(), inodes.table());
        let files = table.plan_scan(ino).into_iter().filter_map(|(ino, size)| {
            let own = Some(table.get(ino).ok()?.slot().clone()).filter(|it| it.is_bound(epoch))?;
            Some(Wanted { ino, size, own, temporary: inodes.session().new_fid() })
        });
        Self { inodes, epoch, files: files.collect() }
    }

    fn files_in(&self, epoch: Epoch) -> &[Wanted] {
        if epoch == self.epoch { &self.files } else { &[] }
    }

    /// The `after` requests of a batch that is sent in `epoch`.
    pub(super) fn requests(&self, epoch: Epoch) -> impl Iterator<Item = Request<'static>> {
        self.files_in(epoch).iter().flat_map(|file| -> [_; REQUESTS_PER_FILE] {
            let fid = file.temporary.fid();
            [
                clone_fid(file.own.fid(), fid, User::mount_owner().0),
                Request::Lopen { fid, flags: open_flag::READ },
                Request::Read { fid, offset: 0, count: file.size },
            ]
        })
    }

    /// Caches the files that the batch has read.
    pub(super) fn keep(&self, replies: &Replies) {
        for (number, file) in self.files_in(replies.epoch).iter().enumerate() {
            let look = number * REQUESTS_PER_FILE;
            if let Ok(info) = replies.after_info(look)
                && let Ok(Reply::Read { data }) = replies.after(look + REQUESTS_PER_FILE - 1)
            {
                self.inodes.table().scanned.insert(file.ino, info, data.0);
            }
        }
    }
}
