//! Merging: applying the changes that a fork has made since its base to its origin, in a draft.
//!
//! The base is the fork's own past: as it was made, or as it was last merged. The *counterpart* of
//! an object of the fork is the object of the origin that stands for it. That is the one it was
//! inherited from, unless a merge has recorded another.
//!
//! - `options`: what the caller chooses, and what it gets back.
//! - `origin`: where each entry of the base is in the origin now.
//! - `combine`: the three-way merge of one object's bytes and properties.
//! - `plan`: turning each change into an action on the origin, or into a conflict.
//! - `settle`: the conflicts between actions and the origin's shape.
//! - `apply`: carrying the actions out in the draft.

pub(crate) mod apply;
pub(crate) mod combine;
pub(crate) mod options;
pub(crate) mod origin;
pub(crate) mod plan;
pub(crate) mod settle;
