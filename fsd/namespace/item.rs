//! One entry of a listing, as the name space hands it to a dialect.

use super::place::Place;
use granta_store::{Slot, View};
use std::ops::ControlFlow;

/// One entry of a directory, real or synthetic.
pub(crate) struct Item<'a> {
    /// The item's position. A listing that resumes after this slot starts with the next item.
    pub slot: Slot,
    pub name: &'a [u8],
    pub place: Place,
    /// The view in which to describe `place`. For example, each entry of `snap/` has its own.
    pub view: View,
}

/// Is called for each item of a listing, and breaks to stop it.
pub(crate) type Visit<'a> = &'a mut dyn FnMut(Item<'_>) -> ControlFlow<()>;
