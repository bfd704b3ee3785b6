//! Who may see a fork's changes, and how changes are reported, for `diff`, `forks` and `merge`.
//!
//! Invariants: a fork's base is history. A capability shows it only with the right `h`, or if its
//! holder could have read all of it in the present.

use crate::{
    base::fault::{Fault, Result},
    control::shared::copy_guard::CopyGuard,
    namespace::{attachment::Attachment, context, describe::shown},
    services::server::Server,
};
use granta_store::{
    Instant, ObjectId, Store, View,
    diff::{self, Diff},
    fork::{self, ForkInfo},
    history::tree_copy::Guard,
};
use granta_wire::{
    Errno,
    changes::{Change, ChangeKind},
};
use std::sync::Arc;

/// Refuses a fork's base to a user who has known the fork only `since` it was changed. This blocks.
pub(crate) fn check_base(store: &Store, fork: &ForkInfo, since: Instant) -> Result<()> {
    if matches!(fork.base, View::Past(base, _) if since <= base)
        || fork::was_unchanged(store, fork, since)?
    {
        return Ok(());
    }
    Err(Fault::Explained(
        Errno::ACCESS,
        "the fork was changed before it was shared, so its base is hidden; ask for a capability for the fork that has the right `h`",
    ))
}

/// Puts a path before the words of a fault.
pub(crate) fn about(path: &[u8], fault: Fault) -> Fault {
    Fault::Described(fault.errno(), format!("{}: {}", shown(path), fault.explanation()))
}

/// Fails unless the user may read an object of a view.
pub(crate) fn check_reading(
    server: &Server,
    user: &Arc<Attachment>,
    view: View,
    object: ObjectId,
    path: &[u8],
) -> Result<()> {
    if user.is_superuser() {
        return Ok(());
    }
    let mut guard = CopyGuard { server, reader: user.clone(), writer: user.clone() };
    context::run(server, user, |cx| cx.step.within(view, |step| guard.read(step, object)))
        .map_err(|fault| about(path, fault))
}

/// Fails unless the user may list every directory in which there is a change. This blocks.
pub(crate) fn check_listing(
    server: &Server,
    user: &Arc<Attachment>,
    diff: &mut Diff<'_>,
) -> Result<()> {
    diff.indices()?
        .into_iter()
        .try_for_each(|(view, index, path)| check_reading(server, user, view, index, &path))
}

/// The changes as they are reported. One that is both a rename and a modification gives two.
pub(crate) fn report(changes: &[diff::Change]) -> Vec<Change> {
    let mut report = Vec::new();
    for change in changes {
        let from = change.old.as_ref().map(|old| shown(&old.path));
        let kinds = [
            (ChangeKind::Added, change.old.is_none(), None),
            (ChangeKind::Deleted, change.new.is_none(), None),
            (ChangeKind::Renamed, change.is_renamed, from),
            (ChangeKind::Modified, change.is_modified, None),
        ];
        let kinds = kinds.into_iter().filter(|(_, applies, _)| *applies);
        report.extend(kinds.map(|(kind, _, from)| Change::new(kind, shown(change.path()), from)));
    }
    report
}
