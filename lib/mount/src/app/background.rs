//! The three threads that work for a mount without being asked by the kernel.
//!
//! Invariants:
//! - They run until the process exits, and keep the mount's state alive until then.
//! - The thread that receives notices never waits for the kernel, or for the session's requests.
//!   Other clients' changes wait for its acknowledgements.

use crate::{
    cache::kernel::InvalidationQueue,
    fuse::{dispatch::Fuse, services::Services},
    metadata::notices,
    session::connector::threadless_runtime,
};
use fuser::Notifier;
use std::{io, sync::mpsc, thread, time::Duration};

const MAINTENANCE_INTERVAL: Duration = Duration::from_millis(250);
/// The least time between two rounds of maintenance. A long `rm -r` asks for one after every file.
/// The pause lets most of its clunks travel with its own requests, and not in trips of their own.
const MAINTENANCE_PAUSE: Duration = Duration::from_millis(10);

/// Starts the threads. A message on `wakeups` brings the next round of maintenance forward.
pub(super) fn spawn(
    fuse: &Fuse,
    notifier: Notifier,
    invalidations: InvalidationQueue,
    wakeups: mpsc::Receiver<()>,
) -> io::Result<()> {
    let (listener, maintainer, runtime) = (fuse.clone(), fuse.clone(), threadless_runtime()?);
    thread::Builder::new().name("evict".into()).spawn(move || invalidations.deliver(&notifier))?;
    thread::Builder::new().name("listen".into()).spawn(move || {
        let inodes = listener.services().inodes();
        let interrupts = inodes.session().interrupts();
        runtime.block_on(async { tokio::join!(notices::listen(inodes), interrupts.run_timer()) })
    })?;
    thread::Builder::new()
        .name("tick".into())
        .spawn(move || maintain(maintainer.services(), &wakeups))?;
    Ok(())
}

/// Periodically reconnects, sends queued clunks, and sends writes that have been buffered too long.
fn maintain(services: &Services, wakeups: &mpsc::Receiver<()>) {
    let session = services.inodes().session();
    loop {
        thread::sleep(MAINTENANCE_PAUSE);
        let _ = wakeups.recv_timeout(MAINTENANCE_INTERVAL);
        session.maintain();
        if !session.status().is_down() {
            services.writes().flush_expired();
        }
    }
}
