//! What the store notes for each open pass of the collector.
//!
//! The collector marks the graph while clients go on changing it, so it can miss an index that
//! gains an edge or a holder meanwhile. The store notes every such index, and spares it if the
//! collector then proposes it as garbage.
//!
//! Invariants: a pass either has a note of every such index that is older than itself, or is
//! refused with `PassOverrun`.

use crate::base::error::{Refusal, Result};
use crate::base::sabotage::Sabotage;
use crate::base::units::{ObjectId, PassId};
use crate::format::key::Key;
use foldhash::HashSet;
use std::sync::{Arc, Weak};

/// A pass with more notes than this is given up, so a stuck collector costs bounded memory.
const NOTES_MAX: usize = 1 << 20;

/// The notes of one pass.
struct PassNotes {
    pass: PassId,
    /// The pass is open for as long as this token has an owner.
    open: Weak<()>,
    /// The noted indices. `None` once there have been more than [`NOTES_MAX`].
    indices: Option<HashSet<ObjectId>>,
}

/// The collector's state in memory.
#[derive(Default)]
pub(crate) struct Passes {
    passes: Vec<PassNotes>,
    /// Has an owner while a *trial*, the store's check of a proposal, is running. Only one may run
    /// at a time, because a trial marks indices and each index has room for one mark.
    trial: Weak<()>,
    /// The key at which the reclaimer goes on emptying condemned indices. `None` is the start.
    emptied_to: Option<Key>,
}

impl Passes {
    /// Starts taking notes for `pass`, until the token that this returns is dropped.
    pub(crate) fn open(&mut self, pass: PassId) -> Arc<()> {
        self.forget_closed();
        let open = Arc::new(());
        self.passes.push(PassNotes {
            pass,
            open: Arc::downgrade(&open),
            indices: Some(HashSet::default()),
        });
        open
    }

    /// How many passes are open.
    pub(crate) fn count(&self) -> usize {
        self.passes.iter().filter(|notes| notes.open.strong_count() > 0).count()
    }

    /// The indices that have gained an edge or a holder since `pass` opened.
    pub(crate) fn noted(&mut self, pass: PassId) -> Result<&mut HashSet<ObjectId>> {
        let notes = self.passes.iter_mut().find(|notes| notes.pass == pass);
        Ok(notes.and_then(|notes| notes.indices.as_mut()).ok_or(Refusal::PassOverrun)?)
    }

    /// Claims the right to check a proposal, for as long as `token` lives. Returns false if another
    /// trial is running.
    pub(crate) fn begin_trial(&mut self, token: &Arc<()>) -> bool {
        let is_free = self.trial.strong_count() == 0;
        if is_free {
            self.trial = Arc::downgrade(token);
        }
        is_free
    }

    /// The key in the graph at which the reclaimer goes on emptying condemned indices.
    pub(crate) fn emptied_to(&self) -> Option<Key> {
        self.emptied_to.clone()
    }

    pub(crate) fn set_emptied_to(&mut self, key: Option<Key>) {
        self.emptied_to = key;
    }

    fn forget_closed(&mut self) {
        self.passes.retain(|notes| notes.open.strong_count() > 0);
    }

    /// Notes that an index has gained an edge or a holder. A pass needs no note of those created
    /// since it began: their numbers are above its own.
    pub(crate) fn note(&mut self, index: ObjectId) {
        self.forget_closed();
        for notes in self.passes.iter_mut().filter(|notes| index.may_predate(notes.pass.0)) {
            if let Some(indices) =
                notes.indices.as_mut().filter(|_| !Sabotage::MissedNotice.is_on())
            {
                indices.insert(index);
            }
            notes.indices.take_if(|indices| indices.len() > NOTES_MAX);
        }
    }
}
