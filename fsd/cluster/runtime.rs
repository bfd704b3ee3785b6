//! Passing between async code and code that blocks, and a hook that lets tests pause a protocol.

use super::membership::HasMembership;
use crate::{base::fault::Result, services::server::Server};
use granta_wire::Errno;
use std::sync::Arc;

/// Runs async `work` on the runtime, and blocks this thread until it ends. Fails on a lone server.
pub(crate) fn block<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
    server: &Arc<Server>,
    work: impl FnOnce(Arc<Server>) -> F,
) -> Result<T> {
    // Unlike `block_on`, this ends with an error, not a panic, when the runtime stops.
    let ((sender, receiver), work) = (tokio::sync::oneshot::channel(), work(server.clone()));
    server.membership()?.runtime.spawn(async move { drop(sender.send(work.await)) });
    receiver.blocking_recv().unwrap_or(Err(Errno::INTR.into()))
}

/// Runs `work`, which may block, and waits for it without blocking.
pub(crate) async fn unblock<T: Send + 'static>(
    server: &Arc<Server>,
    work: impl FnOnce(&Arc<Server>) -> Result<T> + Send + 'static,
) -> Result<T> {
    let server = server.clone();
    tokio::task::spawn_blocking(move || work(&server)).await.unwrap_or(Err(Errno::INTR.into()))
}

/// Lets a test pause a protocol at a named step, in debug builds only. If the directory
/// `$GRANTA_WAYPOINTS` has a file called `step`, this creates `step.reached` there, and blocks
/// until the first file is removed.
pub(crate) fn pause_point(step: &str) {
    let folder = std::env::var_os("GRANTA_WAYPOINTS").filter(|_| cfg!(debug_assertions));
    let Some(file) = folder.map(|folder| std::path::Path::new(&folder).join(step)) else { return };
    if file.exists() && std::fs::write(file.with_extension("reached"), "").is_ok() {
        while file.exists() {
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
    }
}
