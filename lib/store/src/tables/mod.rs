//! TODO

pub(crate) mod all;
pub(crate) mod clock;
pub(crate) mod drafts;
pub(crate) mod frozen_set;
pub(crate) mod holds;
pub(crate) mod in_doubt;
pub(crate) mod passes;
pub(crate) mod readers;
