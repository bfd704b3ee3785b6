//! What the store notes for each open pass of the collector.

use crate::{ObjectId, PassId, catalog::Key, sabotage::Sabotage};
use foldhash::HashSet;
use std::sync::{Arc, Weak};

/// A pass that has missed more than this is given up, so a stuck collector costs bounded memory.
const NOTES_MAX: usize = 1 << 20;

pub struct Notes {
    pub pass: PassId,
    /// Dies with the pass.
    pub open: Weak<()>,
    /// `None` once there have been too many.
    pub indices: Option<HashSet<ObjectId>>,
}

#[derive(Default)]
pub struct Watch {
    pub passes: Vec<Notes>,
    /// Alive while a proposal is being checked. There is one mark on each index, so one at a time.
    pub trial: Weak<()>,
    /// How far the emptying of the condemned has got.
    pub executed_to: Option<Key>,
}

impl Watch {
    pub fn open(&mut self, pass: PassId) -> Arc<()> {
        let open = Arc::new(());
        self.passes.push(Notes {
            pass,
            open: Arc::downgrade(&open),
            indices: Some(HashSet::default()),
        });
        open
    }

    pub fn forget_closed(&mut self) {
        self.passes.retain(|notes| notes.open.strong_count() > 0);
    }

    /// Notes that an index has gained an edge or a holder. A pass needs no note of those created
    /// since it began: their numbers are above its own.
    pub fn note(&mut self, index: ObjectId) {
        self.forget_closed();
        for notes in self.passes.iter_mut().filter(|notes| index.0 < notes.pass.0) {
            if let Some(indices) =
                notes.indices.as_mut().filter(|_| !Sabotage::MissedNotice.is_on())
            {
                indices.insert(index);
            }
            notes.indices.take_if(|indices| indices.len() > NOTES_MAX);
        }
    }
}
