//! One entry of a listing, as the name space hands it to a dialect.

use super::place::Place;
use granta_store::{Slot, View};
use std::ops::ControlFlow;

pub(crate) struct Item<'a> {
    /// Where to resume after this item.
    pub slot: Slot,
    pub name: &'a [u8],
    pub place: Place,
    pub view: View,
}

pub(crate) type Visit<'a> = &'a mut dyn FnMut(Item<'_>) -> ControlFlow<()>;
