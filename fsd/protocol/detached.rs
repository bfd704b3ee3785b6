//! Keeps the session of a mount for a while after its connection is lost, so that a new connection
//! can carry on with the same fids, locks and unclosed writes.

use crate::{
    base::fault::{Fault, Result},
    services::mounts::Mount,
};
use foldhash::HashMap;
use granta_wire::extension::Key;
use parking_lot::Mutex;
use std::{
    sync::Arc,
    time::{Duration, Instant},
};
use tokio::{sync::watch, time::timeout_at};

/// How long a session is kept without a connection.
pub(crate) const GRACE: Duration = Duration::from_secs(10);

/// The sessions that have no connection, by their mount's name, each with the time when it lost it.
/// `S` is always `Session`. It is a parameter so that this file need not import that one.
pub(crate) struct Detached<S>(Mutex<HashMap<Key, (S, Instant)>>);

impl<S> Default for Detached<S> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<S: Send + 'static> Detached<S> {
    /// Keeps a session until it is taken, or drops it after [`GRACE`]. Meanwhile `on_signal` is
    /// called with it whenever `signals` changes.
    pub(crate) fn keep(
        self: Arc<Self>,
        mount: &Mount,
        session: S,
        mut signals: watch::Receiver<()>,
        on_signal: fn(&mut S),
    ) {
        let (name, since) = (mount.name, Instant::now());
        self.0.lock().insert(name, (session, since));
        mount.wake();
        tokio::spawn(async move {
            let end = (since + GRACE).into();
            loop {
                self.0
                    .lock()
                    .get_mut(&name)
                    .into_iter()
                    .for_each(|(session, _)| on_signal(session));
                let Ok(Ok(())) = timeout_at(end, signals.changed()).await else { break };
            }
            let mut sessions = self.0.lock();
            // If the session was resumed and lost again meanwhile, a later timer is responsible for
            // it.
            let has_expired = sessions.get(&name).is_some_and(|(_, lost_at)| *lost_at == since);
            let expired = has_expired.then(|| sessions.remove(&name));
            // Dropping a session takes other locks, so release this one first.
            drop(sessions);
            drop(expired);
        });
    }

    /// Takes a mount's session. If its old connection still has it, this ends that connection, and
    /// has the request run again once the session is here.
    pub(crate) fn take(&self, mount: &Mount) -> Result<S> {
        let changes = mount.changes();
        let found = self.0.lock().remove(&mount.name);
        found.map(|(session, _)| session).ok_or_else(|| {
            mount.hang_up();
            Fault::RetryOnChange(changes)
        })
    }
}
