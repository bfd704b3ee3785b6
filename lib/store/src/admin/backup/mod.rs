//! TODO

pub(crate) mod backup_error;
pub(crate) mod census;
pub(crate) mod dump;
pub(crate) mod load;
pub(crate) mod stream;
