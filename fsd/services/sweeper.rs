//! Removes the records of grants that have been revoked or have expired, and the edges (directory
//! entries) that were made from their capabilities. One such clean-up is called a sweep.

use super::{grants::registry::to_ms, server::Server};
use crate::base::fault::{Fault, Result};
use granta_store::Timestamp;
use std::{
    sync::Arc,
    time::{Duration, Instant},
};

/// The longest sleep while waiting for a grant to expire, in case the host's clock is changed.
const SLEEP_MAX: Duration = Duration::from_secs(600);

/// Makes a revocation durable, and removes the edges that were made from the grant. An open
/// transaction that has followed one of those edges then fails with a conflict. This blocks.
pub(crate) fn finish_revoking(server: &Server) -> Result<()> {
    server.store().sync()?;
    let swept = server.grants().sweep(server.store(), || !server.lifecycle().is_stopping());
    swept.map(drop).map_err(|error| {
        let fault = Fault::from(error);
        let message = format!(
            "the grant is revoked, but the entries made from it cannot be removed yet: {}",
            fault.explanation()
        );
        Fault::Described(fault.errno(), message)
    })
}

/// Sweeps at start, and whenever a grant ends. While no grant is due to expire, it sets no timer.
pub(crate) async fn sweep_forever(server: Arc<Server>) {
    loop {
        let (shared, started) = (server.clone(), Instant::now());
        let swept = tokio::task::spawn_blocking(move || {
            shared.grants().sweep(shared.store(), || !shared.lifecycle().is_stopping())
        });
        let Ok(swept) = swept.await else { return };
        let next = swept
            .inspect_err(|error| tracing::warn!(%error, "cannot remove revoked or expired grants"));
        // Pause ten times as long as the sweep took, so that sweeping never dominates the server.
        tokio::time::sleep(started.elapsed() * 10).await;
        let woken = server.grants().sweep_requested();
        match next.ok().flatten() {
            None => woken.await,
            Some(next) => {
                let delay =
                    Duration::from_millis(to_ms(next).saturating_sub(to_ms(Timestamp::now())));
                let _ = tokio::time::timeout(delay.min(SLEEP_MAX), woken).await;
            }
        }
    }
}
