//! Applying the server's notices to the inode table, and working out what the kernel must drop.
//!
//! Once a notice is acknowledged, another client is told that its change is made, and from then on
//! every open here must see it. How that is ensured depends on whether the kernel would ask us:
//!
//! - An open of a file does ask. So the file's names and pages may be dropped later, and meanwhile
//!   the open gets ESTALE, which makes the kernel look the path up again.
//! - Using a listing, the name of a directory or symlink, or a name's absence does not. Those are *urgent*: the
//!   acknowledgement waits for them. If a lock in the kernel holds one up, its directory is marked as
//!   overdue instead. The kernel has lost that directory's attributes, so its next walk must ask for
//!   them, and is made to wait.

use crate::{
    base::ino::Ino,
    cache::{
        directory::Lapse,
        kernel::{Invalidation, Ticket},
        table::InodeTable,
    },
    session::counters::BatchSeq,
};
use granta_wire::extension::Notice;
use std::time::Instant;

/// What must be done before some notices are acknowledged.
#[derive(Default)]
pub(crate) struct Urgent {
    /// For `KernelCache::invalidate_now`.
    pub(crate) at_once: Vec<Invalidation>,
    /// The last urgent invalidation in the queue.
    pub(crate) ticket: Ticket,
    /// The last invalidation of any name. A `stat` trusts a file's name without asking us, so this
    /// is waited for if that is cheap.
    pub(crate) last_name: Ticket,
    /// The directories that are overdue unless `ticket` is delivered.
    pub(crate) directories: Vec<Ino>,
}

impl Urgent {
    fn wait_for(&mut self, directory: Ino, ticket: Ticket) {
        self.ticket = self.ticket.max(ticket);
        if self.directories.last() != Some(&directory) {
            self.directories.push(directory);
        }
    }
}

impl InodeTable {
    fn set_notice_seq(&mut self, last_sent: BatchSeq) {
        debug_assert!(last_sent >= self.notice_seq);
        self.notice_seq = last_sent;
    }

    /// Invalidates what another client has changed. `last_sent` is the session's latest batch, and
    /// must be read while the table is locked.
    pub(crate) fn apply_notice(
        &mut self,
        notice: Notice,
        last_sent: BatchSeq,
        urgent: &mut Urgent,
    ) {
        let ino = self.ino_of(notice.object);
        self.set_notice_seq(last_sent);
        let Some(inode) = self.inodes.get_mut(&ino) else { return };
        inode.invalidate();
        let Some(directory) = &mut inode.directory else {
            let ticket = self.kernel.invalidate(Invalidation::Pages(ino));
            urgent.at_once.push(Invalidation::Attributes(ino));
            if !self.hears_opens {
                inode.names().iter().for_each(|(parent, _)| urgent.wait_for(*parent, ticket));
            }
            return;
        };
        directory.mark_incomplete();
        urgent.at_once.push(Invalidation::Pages(ino));
        // A file that was hidden appears with no notice of its name, so no absence can be trusted.
        let mut names = Vec::from_iter(directory.take_absent());
        let mut is_urgent = !names.is_empty();
        if !self.kernel.is_delivered(directory.dropping) {
            urgent.wait_for(ino, directory.dropping);
        }
        // A hash of 0 means that the directory itself has changed, and is no entry's.
        let child = directory.children.remove(&notice.name);
        if let Some(child) = child.and_then(|child| self.inodes.get_mut(&child.ino)) {
            is_urgent |= child.is_walked_through() || !self.hears_opens;
            child.set_needs_revalidation(true);
            names.extend(child.take_names(ino, notice.name));
        }
        let last = names
            .into_iter()
            .map(|name| self.kernel.invalidate(Invalidation::Name(ino, name)))
            .max();
        urgent.last_name = last.unwrap_or(urgent.last_name);
        if let Some(ticket) = last.filter(|_| is_urgent) {
            urgent.wait_for(ino, ticket);
            self.directory(ino).into_iter().for_each(|it| it.contended_at = Some(Instant::now()));
        }
    }

    /// Distrusts every cached inode, because notices may have been missed. The kernel keeps a file's
    /// pages until an open finds that it has changed. `last_sent` is as for a notice.
    pub(crate) fn invalidate_all(&mut self, last_sent: BatchSeq, urgent: &mut Urgent) {
        self.set_notice_seq(last_sent);
        // What is urgent goes first, so that nobody waits for the rest.
        for is_urgent in [true, false] {
            let (kernel, hears_opens) = (&self.kernel, self.hears_opens);
            for (&ino, inode) in self.inodes.iter_mut().filter(|(_, inode)| inode.is_cached()) {
                if is_urgent != (inode.is_walked_through() || !hears_opens) {
                    continue;
                }
                inode.distrust(self.renewals);
                let mut stale = Vec::from_iter(
                    inode
                        .names()
                        .iter()
                        .map(|(at, name)| Invalidation::ExpireName(*at, name.clone())),
                );
                match &mut inode.directory {
                    Some(directory) => {
                        stale.extend(
                            directory.take_absent().map(|name| Invalidation::Name(ino, name)),
                        );
                        urgent.at_once.push(Invalidation::Pages(ino));
                        urgent.directories.push(ino);
                    }
                    None if hears_opens => stale.push(Invalidation::Attributes(ino)),
                    None => stale.push(Invalidation::Pages(ino)),
                }
                let last = stale.into_iter().map(|it| kernel.invalidate(it)).max();
                urgent.ticket = urgent.ticket.max(last.filter(|_| is_urgent).unwrap_or_default());
            }
        }
    }

    /// Ends the lease early, and has the kernel drop the names that it would use without asking us.
    /// Returns the directories whose attributes the caller must make the kernel drop.
    ///
    /// The table keeps its own names, so that immutable files stay readable without the server.
    pub(crate) fn end_lease(&mut self) -> Vec<Ino> {
        let expiry = self.lease_expiry.take().filter(|expiry| !expiry.remaining().is_zero());
        let Some(expiry) = expiry else { return Vec::new() };
        let (mut directories, mut names) = (Vec::new(), Vec::new());
        for (&ino, inode) in self.inodes.iter_mut().filter(|(_, inode)| inode.is_cached()) {
            for (parent, name) in inode.names().iter().filter(|_| inode.is_walked_through()) {
                names.push((*parent, Invalidation::ExpireName(*parent, name.clone())));
            }
            if let Some(directory) = &mut inode.directory {
                names.extend(directory.take_absent().map(|it| (ino, Invalidation::Name(ino, it))));
                directories.push(ino);
            }
        }
        for (parent, name) in names {
            let lapse = Some(Lapse { ticket: self.kernel.invalidate(name), expiry });
            self.directory(parent).into_iter().for_each(|directory| directory.lapse = lapse);
        }
        directories
    }

    /// What [`Self::end_lease`] last left a walk through an inode to wait for, if anything.
    pub(crate) fn lapse(&mut self, ino: Ino) -> Option<Lapse> {
        self.directory(ino).ok()?.lapse
    }

    /// Makes walks through some directories wait until the kernel has had an invalidation.
    pub(crate) fn set_overdue(&mut self, directories: &[Ino], ticket: Ticket) {
        for &ino in directories {
            self.directory(ino).into_iter().for_each(|directory| directory.overdue = ticket);
        }
    }

    /// What a walk through an inode must wait for, if anything.
    pub(crate) fn overdue(&mut self, ino: Ino) -> Option<Ticket> {
        let ticket = self.directory(ino).ok()?.overdue;
        (!self.kernel.is_delivered(ticket)).then_some(ticket)
    }
}
