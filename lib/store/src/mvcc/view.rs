//! Which state of the objects a step sees: the present, an instant, or a draft.
//!
//! The functions on objects read records through here, so they work alike in every view.

use crate::base::units::{DraftId, Instant, ObjectId};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum View {
    #[default]
    Present,
    Past(Instant, RetainedBy),
    Draft(DraftId),
}

/// What keeps the records that a view of the past needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum RetainedBy {
    /// Automatic history, which has no scratch files.
    History,
    Snapshot,
    /// Whatever keeps this version of this file. The view shows nothing else.
    Version(ObjectId),
    Draft(DraftId),
}

#[derive(Clone, Copy, Default)]
pub(crate) struct ResolvedView {
    pub view: View,
    /// The instant that the view shows, or that its draft lies over. `None` for the present.
    pub at: Option<Instant>,
}

impl ResolvedView {
    /// For an instant that the caller knows to be retained.
    pub(crate) fn past(at: Instant, retained_by: RetainedBy) -> Self {
        Self { view: View::Past(at, retained_by), at: Some(at) }
    }
}
