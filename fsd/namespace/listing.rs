//! What is in a directory, in an order that can be resumed.

use super::{Collector, Context, Control, Place};
use crate::fault::Result;
use granta_store::{ObjectId, Slot, index};
use std::ops::ControlFlow;

pub struct Item<'a> {
    /// Where to resume after this item.
    pub slot: Slot,
    pub name: &'a [u8],
    pub place: Place,
}

/// Visits the items after `after`, until `visit` breaks. Visits made before a fault stand.
pub fn list(
    cx: &mut Context<'_, '_>,
    directory: Place,
    after: Slot,
    mut visit: impl FnMut(Item<'_>) -> ControlFlow<()>,
) -> Result<()> {
    let fixed: Vec<(&[u8], Place)> = match directory {
        Place::Control { index, file: Control::Directory } => {
            Control::FILES.map(|(name, file)| (name, Place::Control { index, file })).into()
        }
        Place::Collector(_) => {
            Collector::FILES.map(|(name, file)| (name, Place::Collector(file))).into()
        }
        _ => {
            let index = directory.anchor().unwrap_or(ObjectId::ROOT);
            return Ok(index::list(cx.tx, index, after, |edge| {
                let place = match directory {
                    Place::Control { file, .. } => super::control::view(file, &edge),
                    _ => Some(Place::at(&edge)),
                };
                place.map_or(ControlFlow::Continue(()), |place| {
                    visit(Item { slot: edge.slot, name: &edge.name, place })
                })
            })?);
        }
    };
    let mut items = (1..).map(Slot).zip(fixed).filter(|(slot, _)| *slot > after);
    let _ = items.try_for_each(|(slot, (name, place))| visit(Item { slot, name, place }));
    Ok(())
}

/// What `..` is in a listing. A directory with no parent lists itself.
pub fn parent(cx: &mut Context<'_, '_>, directory: Place) -> Result<Place> {
    let above = match directory {
        Place::Object { id, .. } => super::parent(cx, id),
        _ => super::step(cx, directory, b".."),
    };
    above.or_else(|fault| if fault.is_wait() { Err(fault) } else { Ok(directory) })
}
