//! The objects of the tree that is being moved to another member of the cluster.
//!
//! They are *frozen* while the last of their changes are copied: a step that would change one waits
//! until the move has ended.

use crate::base::units::ObjectId;
use foldhash::HashSet;

/// The frozen objects. The set is empty unless a move is in progress.
#[derive(Default)]
pub(crate) struct FrozenSet(HashSet<ObjectId>);

impl FrozenSet {
    /// Whether a move is in progress.
    pub(crate) fn is_active(&self) -> bool {
        !self.0.is_empty()
    }

    pub(crate) fn contains(&self, object: ObjectId) -> bool {
        self.is_active() && self.0.contains(&object)
    }

    pub(crate) fn insert(&mut self, object: ObjectId) {
        self.0.insert(object);
    }

    pub(crate) fn to_vec(&self) -> Vec<ObjectId> {
        self.0.iter().copied().collect()
    }
}
