//! TODO

pub(crate) mod calendar;
pub(crate) mod changes;
pub(crate) mod draft_records;
pub(crate) mod enter;
pub(crate) mod extent_map;
pub(crate) mod instants;
pub(crate) mod kept_versions;
pub(crate) mod loans;
pub(crate) mod lookup;
pub(crate) mod needed_by;
pub(crate) mod past_records;
pub(crate) mod prepare;
pub(crate) mod snapshot;
pub(crate) mod step;
pub(crate) mod view;
pub(crate) mod write;
