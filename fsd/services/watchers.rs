//! What all who watch a tree share: the signal that the store has changed, and their limit.

use crate::base::limits::{self, Budget, Permit};
use granta_store::Store;
use tokio::sync::watch;

pub(crate) struct Watchers {
    changed: watch::Receiver<()>,
    budget: Budget,
}

impl Watchers {
    pub(crate) fn following(store: &Store) -> Self {
        let (sender, changed) = watch::channel(());
        granta_store::watch::set_waker(store, Box::new(move || sender.send_replace(())));
        Self { changed, budget: Budget::new(limits::WATCHES) }
    }

    /// Counts one more watch, and returns what wakes it. `None` at the limit.
    pub(crate) fn join(&self) -> Option<(Permit, watch::Receiver<()>)> {
        Some((self.budget.take()?, self.changed.clone()))
    }

    pub(crate) fn count(&self) -> usize {
        self.budget.used()
    }
}
