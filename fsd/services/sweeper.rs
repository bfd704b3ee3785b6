//! The background work that removes ended grants, and the edges that were made from them.

use super::{grants::registry::to_ms, server::Server};
use crate::base::fault::{Fault, Result};
use granta_store::Timestamp;
use std::{
    sync::Arc,
    time::{Duration, Instant},
};

/// The host's clock may be set while the sweeper waits for an expiry.
const NAP_MAX: Duration = Duration::from_secs(600);

/// Makes a revocation durable, and removes the edges that were made from the grant. An open
/// transaction that has crossed one of them then conflicts. This blocks.
pub(crate) fn finish_revoking(server: &Server) -> Result<()> {
    server.store().sync()?;
    let swept = server.grants().sweep(server.store(), || !server.lifecycle().is_stopping());
    swept.map(drop).map_err(|error| {
        let fault = Fault::from(error);
        let words = format!("it is revoked, but its edges remain for now: {}", fault.explanation());
        Fault::Described(fault.errno(), words)
    })
}

/// Sweeps at start, and whenever a grant ends. With none due to expire, it sleeps for good.
pub(crate) async fn sweep_forever(server: Arc<Server>) {
    loop {
        let (own, started) = (server.clone(), Instant::now());
        let swept = tokio::task::spawn_blocking(move || {
            own.grants().sweep(own.store(), || !own.lifecycle().is_stopping())
        });
        let Ok(swept) = swept.await else { return };
        let next = swept.inspect_err(|error| tracing::warn!(%error, "cannot remove ended grants"));
        tokio::time::sleep(started.elapsed() * 10).await;
        let woken = server.grants().sweep_requested();
        match next.ok().flatten() {
            None => woken.await,
            Some(next) => {
                let nap =
                    Duration::from_millis(to_ms(next).saturating_sub(to_ms(Timestamp::now())));
                let _ = tokio::time::timeout(nap.min(NAP_MAX), woken).await;
            }
        }
    }
}
