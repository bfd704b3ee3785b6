//! TODO

pub(crate) mod background;
pub(crate) mod election;
pub(crate) mod open;
pub(crate) mod pace;
pub(crate) mod recovery;
pub(crate) mod room;
pub(crate) mod waits;
