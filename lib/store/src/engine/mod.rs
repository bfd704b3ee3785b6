//! TODO

pub(crate) mod batch;
pub(crate) mod cache;
pub(crate) mod checkpoint;
pub(crate) mod commit;
pub(crate) mod events;
pub(crate) mod fetch;
pub(crate) mod limits;
pub(crate) mod pending;
pub(crate) mod placement;
pub(crate) mod replay;
pub(crate) mod savepoint;
pub(crate) mod shared;
pub(crate) mod space;
pub(crate) mod state;
pub(crate) mod supply;
pub(crate) mod undo;
