//! The objects whose attributes have lately moved to the past. With this list, comparing a tree at
//! two recent instants need not search all of history.

use crate::base::units::{Instant, ObjectId};
use std::collections::VecDeque;
use std::ops::Range;

/// How many changes are remembered. Each takes 16 bytes.
const CHANGES_MAX: usize = if cfg!(test) { 64 } else { 1 << 19 };

pub(crate) struct RecentChanges {
    /// When each change was made, and to which object. A step that is rolled back leaves its own.
    changes: VecDeque<(Instant, ObjectId)>,
    /// Every change after this instant is in the list.
    pub complete_after: Instant,
}

impl Default for RecentChanges {
    fn default() -> Self {
        Self { changes: VecDeque::new(), complete_after: Instant::NEVER }
    }
}

impl RecentChanges {
    pub(crate) fn note(&mut self, at: Instant, object: ObjectId) {
        if self.changes.len() == CHANGES_MAX
            && let Some((forgotten, _)) = self.changes.pop_front()
        {
            self.complete_after = self.complete_after.max(forgotten);
        }
        self.changes.push_back((at, object));
    }

    /// The objects that changed after `span.start` and by `span.end`, some of them several times.
    /// `None` if the list does not go back that far.
    pub(crate) fn during(&self, span: &Range<Instant>) -> Option<Vec<ObjectId>> {
        let within = self.changes.iter().filter(|(at, _)| span.start < *at && *at <= span.end);
        (self.complete_after <= span.start).then(|| within.map(|(_, object)| *object).collect())
    }
}
