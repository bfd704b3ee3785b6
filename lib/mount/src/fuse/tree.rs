//! The life of one tree of a mount: connecting it, the two threads that work for it without being
//! asked by the kernel, and closing it.
//!
//! Invariants:
//! - The threads run until the tree is closed, and keep its state alive until then.
//! - The thread that receives notices never waits for the session's requests. Other clients wait for
//!   its acknowledgements.

use crate::{
    base::error::Result,
    cache::kernel::KernelCache,
    data::{close, sync},
    fuse::services::{Common, Services},
    metadata::{inodes::Inodes, notices},
    session::{connector::threadless_runtime, exchange::Session},
};
use granta_wire::extension::Info;
use std::{
    io,
    sync::{Arc, mpsc},
    thread,
    time::Duration,
};

const MAINTENANCE_INTERVAL: Duration = Duration::from_millis(250);
/// The least time between two rounds of maintenance. A long `rm -r` asks for one after every file.
/// The pause lets most of its clunks travel together.
const MAINTENANCE_PAUSE: Duration = Duration::from_millis(10);

/// Makes a tree out of a new session and the attributes of its root, and starts its threads.
pub(crate) fn start(
    common: &Arc<Common>,
    kernel: KernelCache,
    connected: (Session, Info),
) -> io::Result<Arc<Services>> {
    let (wake_maintenance, wakeups) = mpsc::sync_channel(1);
    let inodes = Inodes::new(connected, kernel, common.policy, wake_maintenance);
    let tree = Arc::new(Services::new(common.clone(), inodes));
    let (listener, maintainer, runtime) =
        (tree.inodes.clone(), tree.clone(), threadless_runtime()?);
    thread::Builder::new().name("listen".into()).spawn(move || {
        runtime.block_on(async {
            tokio::select! {
                () = notices::listen(&listener) => {}
                () = listener.session().interrupts().run_timer() => {}
            }
        })
    })?;
    thread::Builder::new().name("tick".into()).spawn(move || maintain(&maintainer, &wakeups))?;
    Ok(tree)
}

/// Periodically reconnects, sends what has been queued or buffered, and evicts inodes. A message on
/// `wakeups` brings the next round forward.
fn maintain(tree: &Services, wakeups: &mpsc::Receiver<()>) {
    let (inodes, session) = (&tree.inodes, tree.inodes.session());
    while !session.connector().is_stopped() {
        let _ = wakeups.recv_timeout(MAINTENANCE_INTERVAL);
        let (len, limit) = (inodes.table().len(), inodes.policy().inodes_max);
        if len > limit {
            let open = tree.open_files.inodes();
            inodes.table().evict(len - limit + limit / 8, &open);
        }
        inodes.table().written.trim();
        inodes.table().scanned.trim();
        session.maintain();
        if !session.status().is_down() {
            tree.writes.flush_expired();
            let _ = session.push();
        }
        notices::invalidate_after_doubt(inodes);
        thread::sleep(MAINTENANCE_PAUSE);
    }
}

/// Makes all of a tree's writes durable, and ends its session. Fails if any change may have been lost
/// and no program has been told.
pub(super) fn close(tree: &Services) -> Result<()> {
    close::release_closed(&tree.writes);
    let synced = sync::sync_if_changed(&tree.writes);
    tree.inodes.session().end();
    synced
}
