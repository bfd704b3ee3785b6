//! Switching the view that a step reads and writes in.
//!
//! A client can keep a [`View`] between steps, and meanwhile its instant may be thinned away or its
//! draft may end. So each step that enters a view checks that the view still exists.

use crate::base::error::{Error, Refusal, Result};
use crate::base::units::{DraftId, Instant, ObjectId};
use crate::mvcc::step::Step;
use crate::mvcc::view::{ResolvedView, RetainedBy, View};
use crate::mvcc::{instants, needed_by, snapshot};

/// Fails with `Gone` unless `retained_by` still retains the instant `at`.
fn check_retained(step: &mut Step<'_>, at: Instant, retained_by: RetainedBy) -> Result<()> {
    let is_retained = match retained_by {
        RetainedBy::History => instants::latest(step, at)? == Some(at),
        RetainedBy::Snapshot => snapshot::first_from(step, at)? == Some(at),
        RetainedBy::Version(file) => needed_by::is_version_retained(step, file, at)?,
        RetainedBy::Draft(id) => match step.tables.forks.with_top(ObjectId(id.0)) {
            Some(fork) => fork.base == at,
            None => step.tables.drafts.basis(id)? == Some(at),
        },
    };
    if is_retained { Ok(()) } else { Err(Refusal::Gone.into()) }
}

impl Step<'_> {
    /// The view that the step has now. Every step begins in the present.
    pub fn view(&self) -> View {
        self.resolved.view
    }

    /// The view that a draft is based on: an instant for a transaction, and the present for the
    /// draft of one file. Fails with `Gone` if the draft has ended.
    pub fn basis(&self, id: DraftId) -> Result<View> {
        Ok(self
            .tables
            .drafts
            .basis(id)?
            .map_or(View::Present, |at| View::Past(at, RetainedBy::Draft(id))))
    }

    /// Switches the rest of the step to `view`. Fails with `Gone` if that no longer exists.
    pub fn enter(&mut self, view: View) -> Result<()> {
        if view != self.resolved.view {
            let at = self.in_present(|step| match view {
                View::Present => Ok(None),
                View::Past(at, retained_by) => {
                    check_retained(step, at, retained_by).map(|()| Some(at))
                }
                View::Draft(id) => step.tables.drafts.basis(id),
            })?;
            self.resolved = ResolvedView { view, at };
        }
        Ok(())
    }

    /// Runs `work` in another view, and then returns to the current one.
    pub fn within<T, E: From<Error>>(
        &mut self,
        view: View,
        work: impl FnOnce(&mut Self) -> Result<T, E>,
    ) -> Result<T, E> {
        self.in_view(self.resolved, |step| {
            step.enter(view)?;
            work(step)
        })
    }

    /// Like [`Self::within`], but does not check that the view still exists.
    pub(crate) fn in_view<T>(
        &mut self,
        resolved: ResolvedView,
        work: impl FnOnce(&mut Self) -> T,
    ) -> T {
        debug_assert!(
            match resolved.view {
                View::Present => resolved.at.is_none(),
                View::Past(at, _) => resolved.at == Some(at),
                View::Draft(_) => true,
            },
            "the view and its instant disagree"
        );
        let outer = std::mem::replace(&mut self.resolved, resolved);
        let outcome = work(self);
        self.resolved = outer;
        outcome
    }

    /// The draft that the step is in, if its view is one.
    pub(crate) fn draft(&self) -> Option<DraftId> {
        if let View::Draft(id) = self.resolved.view { Some(id) } else { None }
    }

    /// Runs `work` in the present.
    pub(crate) fn in_present<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        self.in_view(ResolvedView::default(), work)
    }

    /// The instant that the view shows, or that its draft is based on. `None` for the present.
    pub(crate) fn view_instant(&self) -> Option<Instant> {
        self.resolved.at
    }
}
