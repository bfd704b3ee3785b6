//! Tree copies: making a place in a draft equal to a file or tree of some instant, without copying
//! data blocks. A clone or a restore is a tree copy followed by the commit of its draft.
//!
//! "The tree" is what its top reaches through home edges, with the files in those indices. A tree
//! that has no home, and that only stubs of the copied tree lead to, is part of it too. The
//! *counterpart* of an object of the source is the object of the draft that is made equal to it. A
//! clone makes every counterpart anew, but a restore reuses the objects that it can.
//!
//! - `options`: what the caller chooses, and the trait through which it checks permissions.
//! - `task`: the units of work, each small enough for one step.
//! - `state`: `TreeCopy`, which holds the tasks that are left and the counterparts found so far.
//! - `counterpart`: which existing object, if any, a restore reuses.
//! - `filling`: copying an object's bytes, attributes and settings.
//! - `shape`: making and removing the names of the copy.
//! - `driver`: running the next task.

pub(crate) mod counterpart;
pub(crate) mod driver;
pub(crate) mod filling;
pub(crate) mod options;
pub(crate) mod shape;
pub(crate) mod state;
pub(crate) mod task;
