//! Receiving notices: the server's messages that another client has changed something we cache.
//!
//! The mount long-polls with Tawait, on a second connection. Each Tawait acknowledges the previous
//! reply's notices, and each reply renews the lease: the time for which the cache may be trusted.
//!
//! Invariants:
//! - A notice is acknowledged only once the inode table has it. The kernel is told later, by another
//!   thread. An open that comes in between gets ESTALE, so the kernel looks the path up again.
//! - The lease is counted from when the Tawait was sent, so it ends here before the server's does.
//! - If the second connection is lost, the lease ends at once. The whole cache is invalidated before
//!   it is renewed.

use crate::{base::clock::Uptime, metadata::inodes::Inodes};
use granta_client::{Connection, Error};
use granta_wire::{
    Errno,
    extension::{LEASE, POLL},
    message::{Reply, Request},
};
use std::{convert::Infallible, time::Duration};

const RECONNECT_DELAY: Duration = Duration::from_millis(50);
/// The server answers a Tawait within [`POLL`]. After this long, the network is taken to be down.
const REPLY_TIMEOUT: Duration = POLL.saturating_mul(6);

/// Receives and applies notices, reconnecting as needed. It never returns.
pub(crate) async fn listen(inodes: &Inodes) {
    let mut has_missed_notices = false;
    loop {
        if let Ok(connection) = inodes.session().connector().open().await {
            let Err(error) = poll(inodes, &connection, has_missed_notices).await;
            // ENOENT means that the server no longer has the session. After a timeout, the
            // session's own connection is probably dead too. Either way, make the session
            // reconnect.
            if matches!(error, Error::Refused(Errno::NOENT | Errno::TIMEDOUT)) {
                inodes.session().status().disconnect();
            }
        }
        has_missed_notices = true;
        inodes.table().set_lease_expiry(None);
        tokio::time::sleep(RECONNECT_DELAY).await;
    }
}

/// Sends one Tawait after another on a connection, until one fails.
async fn poll(
    inodes: &Inodes,
    connection: &Connection,
    mut has_missed_notices: bool,
) -> Result<Infallible, Error> {
    let (session, kernel) = (inodes.session(), inodes.kernel());
    loop {
        let sent_at = Uptime::now();
        let call = connection.request(&Request::Await { key: session.connector().key() });
        let frame = tokio::time::timeout(REPLY_TIMEOUT, call)
            .await
            .unwrap_or(Err(Error::Refused(Errno::TIMEDOUT)))?;
        let Reply::Await { is_total, notices } = frame.decode()? else {
            return Err(Error::Unexpected);
        };
        let mut table = inodes.table();
        let last_sent = session.status().last_seq();
        notices.into_iter().for_each(|notice| table.apply_notice(notice, last_sent, kernel));
        // With `is_total`, the server says that anything may have changed.
        if std::mem::take(&mut has_missed_notices) || is_total != 0 {
            table.invalidate_all(last_sent, kernel);
        }
        table.set_lease_expiry(Some(sent_at + LEASE));
    }
}

/// Invalidates the whole cache if a caller was interrupted while its change was in flight. The
/// server may still apply that change, and would send us no notice of it because it is our own.
pub(crate) fn invalidate_after_abandoned_change(inodes: &Inodes) {
    if inodes.session().take_abandoned_change() {
        let mut table = inodes.table();
        table.invalidate_all(inodes.session().status().last_seq(), inodes.kernel());
    }
}
