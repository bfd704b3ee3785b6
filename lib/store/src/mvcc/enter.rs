//! TODO

use crate::base::error::{Error, Refusal, Result};
use crate::base::units::{DraftId, Instant};
use crate::mvcc::step::Step;
use crate::mvcc::view::{ResolvedView, RetainedBy, View};
use crate::mvcc::{instants, needed_by, snapshot};

/// Fails unless `keeper` still keeps what can be seen at an instant.
fn confirm(step: &mut Step<'_>, at: Instant, retained_by: RetainedBy) -> Result<()> {
    let stands = match retained_by {
        RetainedBy::History => instants::latest(step, at)? == Some(at),
        RetainedBy::Snapshot => snapshot::first_from(step, at)? == Some(at),
        RetainedBy::Version(file) => needed_by::is_version_retained(step, file, at)?,
        RetainedBy::Draft(id) => step.tables.drafts.basis(id)? == Some(at),
    };
    if stands { Ok(()) } else { Err(Refusal::Gone.into()) }
}

impl Step<'_> {
    pub fn view(&self) -> View {
        self.resolved.view
    }

    /// What a draft lies over.
    pub fn basis(&self, id: DraftId) -> Result<View> {
        Ok(self
            .tables
            .drafts
            .basis(id)?
            .map_or(View::Present, |at| View::Past(at, RetainedBy::Draft(id))))
    }

    /// Has the rest of the step see `view`, unless that has ceased to exist.
    pub fn enter(&mut self, view: View) -> Result<()> {
        if view != self.resolved.view {
            let at = self.in_present(|step| match view {
                View::Present => Ok(None),
                View::Past(at, retained_by) => confirm(step, at, retained_by).map(|()| Some(at)),
                View::Draft(id) => step.tables.drafts.basis(id),
            })?;
            self.resolved = ResolvedView { view, at };
        }
        Ok(())
    }

    /// Runs `work` in another view.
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

    pub(crate) fn in_view<T>(
        &mut self,
        resolved: ResolvedView,
        work: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let outer = std::mem::replace(&mut self.resolved, resolved);
        let outcome = work(self);
        self.resolved = outer;
        outcome
    }

    pub(crate) fn draft(&self) -> Option<DraftId> {
        if let View::Draft(id) = self.resolved.view { Some(id) } else { None }
    }

    /// Runs `work` in the present.
    pub(crate) fn in_present<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        self.in_view(ResolvedView::default(), work)
    }

    /// The instant that the view shows, or that its draft lies over. `None` for the present.
    pub(crate) fn view_instant(&self) -> Option<Instant> {
        self.resolved.at
    }
}
