//! The instants that clients are reading. Thinning spares them, unless the store is short of space.

use crate::base::units::Instant;
use foldhash::HashMap;
use std::sync::{Arc, Weak};

/// For each instant, a token that has an owner while the instant is being read.
#[derive(Default)]
pub(crate) struct Readers(HashMap<Instant, Weak<()>>);

impl Readers {
    /// Returns a token. The instant has a reader for as long as any clone of that lives.
    pub(crate) fn add(&mut self, at: Instant) -> Arc<()> {
        // Clear out dead tokens only when the map would otherwise grow.
        if self.0.len() == self.0.capacity() {
            self.0.retain(|_, reader| reader.strong_count() > 0);
        }
        let reader = self.0.get(&at).and_then(Weak::upgrade).unwrap_or_default();
        self.0.insert(at, Arc::downgrade(&reader));
        reader
    }

    /// Whether any client is reading the instant `at`.
    pub(crate) fn is_read(&self, at: Instant) -> bool {
        self.0.get(&at).is_some_and(|reader| reader.strong_count() > 0)
    }
}
