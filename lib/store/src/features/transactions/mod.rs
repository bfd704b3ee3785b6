//! TODO

pub(crate) mod apply;
pub(crate) mod draft;
pub(crate) mod quota;
pub(crate) mod two_phase;
pub(crate) mod validation;
