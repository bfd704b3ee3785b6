//! Receiving notices: the server's messages that another client has changed something we cache, or
//! needs something that is delegated to us.
//!
//! The mount long-polls with Tawait, on a second connection. Each Tawait acknowledges the previous
//! reply's notices, and each reply renews the lease: the time for which the cache may be trusted.
//!
//! Invariants:
//! - A notice is acknowledged only once no open can miss it. `cache::invalidation` says how.
//! - The lease is counted from when the Tawait was sent, so it ends here before the server's does.
//! - If the second connection is lost, the lease and the delegation end at once. The whole cache is
//!   invalidated before the lease is renewed.

use crate::{
    cache::{invalidation::Urgent, kernel::Invalidation, table::InodeTable},
    metadata::inodes::Inodes,
    session::connector::DIAL_TIMEOUT,
};
use granta_client::{Connection, Error, Frame, Uptime};
use granta_wire::{
    Errno,
    delegation::RECALL,
    extension::{LEASE, POLL},
    message::{Reply, Request},
    watch::LINES,
};
use std::{
    convert::Infallible,
    time::{Duration, Instant},
};

const RECONNECT_DELAY: Duration = Duration::from_millis(50);
/// The server answers a Tawait within [`POLL`]. After this long, the network is taken to be down.
const REPLY_TIMEOUT: Duration = POLL.saturating_mul(6);
/// How long an acknowledgement waits for the kernel to drop names.
const KERNEL_WAIT: Duration = Duration::from_millis(50);

/// Receives and applies notices, reconnecting as needed, until the session has been ended.
pub(crate) async fn listen(inodes: &Inodes) {
    let (session, mut has_missed_notices) = (inodes.session(), false);
    while !session.connector().is_stopped() {
        let started = Instant::now();
        if let Ok(connection) = session.connector().open().await {
            let Err(error) = poll(inodes, &connection, has_missed_notices).await;
            // ENOENT means that the server no longer has the session. After a timeout, the
            // session's own connection is probably dead too. Either way, make the session
            // reconnect.
            if matches!(error, Error::Refused(Errno::NOENT | Errno::TIMEDOUT)) {
                session.status().disconnect();
            }
            drop_lease(inodes);
        } else if started.elapsed() >= DIAL_TIMEOUT {
            session.status().disconnect();
        }
        has_missed_notices = true;
        tokio::time::sleep(RECONNECT_DELAY).await;
    }
}

/// A server that has restarted knows of no lease, so the kernel must not wait for ours to run out.
fn drop_lease(inodes: &Inodes) {
    let directories = {
        let mut table = inodes.table();
        inodes.session().status().end_delegation(None);
        table.end_lease()
    };
    for ino in directories {
        inodes.kernel().invalidate_now(&Invalidation::Attributes(ino));
    }
}

async fn call(connection: &Connection, request: &Request<'_>) -> Result<Frame, Error> {
    let answered = tokio::time::timeout(REPLY_TIMEOUT, connection.request(request)).await;
    answered.unwrap_or(Err(Error::Refused(Errno::TIMEDOUT)))
}

/// Sends one Tawait after another on a connection, until one fails.
async fn poll(
    inodes: &Inodes,
    connection: &Connection,
    mut has_missed_notices: bool,
) -> Result<Infallible, Error> {
    let (status, key) = (inodes.session().status(), inodes.session().connector().key());
    loop {
        let sent_at = Uptime::now();
        let frame = call(connection, &Request::Await { key }).await?;
        let Reply::Await { is_total, notices } = frame.decode()? else {
            return Err(Error::Unexpected);
        };
        let has_lines = has_missed_notices || notices.iter().any(|notice| notice.object == LINES);
        let returned = invalidate(inodes, |table, urgent| {
            let last_sent = status.last_seq();
            for notice in notices {
                match notice.object {
                    RECALL => status.end_delegation(Some(notice.name)),
                    LINES => {}
                    _ => table.apply_notice(notice, last_sent, urgent),
                }
            }
            // With `is_total`, the server says that anything may have changed.
            if std::mem::take(&mut has_missed_notices) || is_total != 0 {
                status.end_delegation(None);
                table.invalidate_all(last_sent, urgent);
            }
            status.take_return()
        });
        inodes.table().renew_lease(sent_at + LEASE);
        if has_lines {
            inodes.announce_lines();
        }
        if let Some((term, stamp)) = returned {
            inodes.wake_maintenance();
            drop(connection.request(&Request::Return { key, term, stamp }));
        }
    }
}

/// Lets `apply` invalidate parts of the table, and then does what is urgent in the kernel.
fn invalidate<T>(inodes: &Inodes, apply: impl FnOnce(&mut InodeTable, &mut Urgent) -> T) -> T {
    let (kernel, mut urgent) = (inodes.kernel(), Urgent::default());
    let (applied, started) = (apply(&mut inodes.table(), &mut urgent), Instant::now());
    if !kernel.wait_for(urgent.ticket, KERNEL_WAIT) {
        inodes.table().set_overdue(&urgent.directories, urgent.ticket);
    }
    // A change of ours may hold the kernel's lock, and be waiting for this acknowledgement.
    while !kernel.wait_for(urgent.last_name, KERNEL_WAIT / 50)
        && !inodes.session().is_changing()
        && started.elapsed() < KERNEL_WAIT
    {}
    urgent.at_once.iter().for_each(|invalidation| kernel.invalidate_now(invalidation));
    applied
}

/// Invalidates the whole cache if one of our own changes may not have had the effect that is cached.
/// That is so if a deferred change has failed, or if a caller was interrupted while its change was in
/// flight. The server sends us no notice of our own changes.
pub(crate) fn invalidate_after_doubt(inodes: &Inodes) {
    let status = inodes.session().status();
    let failed = status.take_mispredicted();
    if inodes.session().take_abandoned_change() || !failed.is_empty() {
        invalidate(inodes, |table, urgent| {
            status.end_delegation(None);
            table.invalidate_all(status.last_seq(), urgent);
            for ino in Vec::from_iter(failed.iter().map(|&object| table.ino_of(object))) {
                let Ok(inode) = table.get(ino) else { continue };
                // If it was to be created, the server does not have its fid.
                if inode.slot().was_bound() {
                    inode.slot().set_maybe_bound();
                }
                inode.invalidate();
                inodes.kernel().invalidate(Invalidation::Pages(ino));
            }
        });
    }
}
