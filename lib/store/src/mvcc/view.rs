//! Which state of the objects a step sees: the present, an instant, or a draft.
//!
//! The functions on objects read and write records through the step, which applies its view. So the
//! same function works in every view.

use crate::base::units::{DraftId, Instant, ObjectId};

/// The state of the objects that a step sees. Only objects differ between views: grants, quota
/// accounts and other such records are always those of the present.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum View {
    /// The latest state.
    #[default]
    Present,
    /// The state at an instant. It is read-only.
    Past(Instant, RetainedBy),
    /// A draft's private changes, over the state that the draft is based on.
    Draft(DraftId),
}

/// What retains the records that a view of the past needs. Once that has gone, entering the view
/// fails with `Gone`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum RetainedBy {
    /// An instant of automatic history. Such a view hides scratch files.
    History,
    /// A snapshot of the instant.
    Snapshot,
    /// Anything that retains this version of this file. Only that file may be read in the view.
    Version(ObjectId),
    /// The open transaction that began at the instant. With the number of a fork's top, that fork,
    /// whose base the instant is. Only the fork's tree may be read in such a view.
    Draft(DraftId),
}

/// A view, with the instant that it reads at looked up once.
#[derive(Clone, Copy, Default)]
pub(crate) struct ResolvedView {
    pub view: View,
    /// The instant that the view shows, or that its draft is based on. `None` for the present.
    pub at: Option<Instant>,
}

impl ResolvedView {
    /// A view of an instant that the caller knows to be retained. Nothing is checked.
    pub(crate) fn past(at: Instant, retained_by: RetainedBy) -> Self {
        Self { view: View::Past(at, retained_by), at: Some(at) }
    }
}
