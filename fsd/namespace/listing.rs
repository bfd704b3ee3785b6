//! Lists real and synthetic directories.
//!
//! Invariants: each item has a slot, a number that marks its position. A listing can be resumed
//! after any slot, so a large directory can be read in many requests.

use super::{
    context::Context,
    control_files,
    item::Item,
    place::{Collector, Control, Place},
    time, txn, walk,
};
use crate::base::fault::Result;
use granta_store::{
    ObjectId, Slot, class,
    index::{self, Edge},
};
use std::ops::ControlFlow;

/// Calls `visit` for each item after the slot `after`, until it breaks. If this fails, the items
/// that were visited are still valid, and the caller can resume after the last.
pub(crate) fn list(
    cx: &mut Context<'_, '_>,
    directory: Place,
    after: Slot,
    mut visit: impl FnMut(Item<'_>) -> ControlFlow<()>,
) -> Result<()> {
    let view = cx.step.view();
    let fixed: Vec<(&[u8], Place)> = match directory {
        Place::Control { index, file: Control::Directory } => Control::files(view)
            .map(|(name, file)| (name, Place::Control { index, file }))
            .collect(),
        Place::Collector(_) => {
            Collector::FILES.map(|(name, file)| (name, Place::Collector(file))).into()
        }
        Place::Control { index, file: file @ (Control::Txn | Control::TxnOf(_)) } => {
            txn::list(cx, index, file, after, &mut visit);
            return Ok(());
        }
        Place::Control { index, file } if !matches!(file, Control::Via | Control::Why) => {
            return time::list(cx, index, file, after, &mut visit);
        }
        _ => {
            return edges(cx, directory.anchor().unwrap_or(ObjectId::ROOT), after, |edge| {
                let place = match directory {
                    Place::Control { file, .. } => control_files::place_of_edge(file, &edge),
                    _ => Some(Place::at(&edge)),
                };
                place.map_or(ControlFlow::Continue(()), |place| {
                    visit(Item { slot: edge.slot, name: &edge.name, place, view })
                })
            });
        }
    };
    let mut items = (1..).map(Slot).zip(fixed).filter(|(slot, _)| *slot > after);
    let _ = items.try_for_each(|(slot, (name, place))| visit(Item { slot, name, place, view }));
    Ok(())
}

/// Visits the entries of a real directory, except those whose files are hidden from this client.
fn edges(
    cx: &mut Context<'_, '_>,
    index: ObjectId,
    mut after: Slot,
    mut visit: impl FnMut(Edge) -> ControlFlow<()>,
) -> Result<()> {
    /// How many entries are read at a time. The store cannot be asked whether a file is hidden
    /// while it is in the middle of a listing.
    const BATCH: usize = 32;
    if !class::may_hide(cx.step)? {
        return Ok(index::list(cx.step, index, after, visit)?);
    }
    loop {
        let batch = index::edges(cx.step, index, after, BATCH)?;
        let is_last = batch.len() < BATCH || batch.last().is_some_and(|last| last.slot <= after);
        for edge in batch {
            after = edge.slot;
            if class::is_shown(cx.step, edge.target, Some(cx.attachment.client.id))?
                && visit(edge).is_break()
            {
                return Ok(());
            }
        }
        if is_last {
            return Ok(());
        }
    }
}

/// What `..` is in a listing. A directory with no parent lists itself.
pub(crate) fn parent(cx: &mut Context<'_, '_>, directory: Place) -> Result<Place> {
    let above = match directory {
        Place::Object { id, .. } => walk::parent(cx, id),
        _ => walk::walk_name(cx, directory, b".."),
    };
    above.or_else(|fault| if fault.is_wait() { Err(fault) } else { Ok(directory) })
}
