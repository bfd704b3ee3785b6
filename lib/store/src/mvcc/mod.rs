//! The step, and reading and writing records in the present, at an instant, or in a draft.
//!
//! This is multi-version concurrency control. Every record has a *birth*: the store's clock at the
//! step that wrote it. When a record of an object is replaced or deleted, its old value may move to
//! *the past*, a part of the catalog where it also has a *death*. An *instant* is a retained point
//! in history, and sees each record whose *life*, `birth..death`, contains it. A *sweep* later
//! removes the past records that nothing needs.
//!
//! Invariants:
//!
//! - A replaced record moves to the past if it was born by the latest instant. That test needs no
//!   search. It errs only by keeping too much, which a sweep corrects.
//! - An instant is the time of the last change before it was made, so it sees exactly the steps up
//!   to then.
//! - A record that a retained instant can see is never simply removed, or the instant would show
//!   wrong contents. Either it is *erased*, which leaves a marker that makes reading it an error,
//!   or its object's attributes are removed first, which hides the whole object.
//!
//! The step:
//!
//! - `step`: [`Step`](step::Step), from its first change until it is accepted or rolled back.
//! - `view`: the views that a step can have.
//! - `enter`: switching a step's view.
//! - `lookup`: reading records in that view.
//! - `cursor`: merging the places that a view's records come from.
//! - `write`: writing records in that view.
//! - `extent_map`: finding a file's blocks, now or at an instant.
//! - `extent_record`: an extent of the present or the past, with its place in the catalog.
//! - `changes`: telling an observer what a step has changed.
//! - `journaling`: adding that to the journal, for those who watch a tree.
//! - `to_compress`: telling the compressor what has been written.
//! - `draft_records`: where a draft's private records lie in the catalog.
//! - `prepare`: preparing a two-phase commit, and waiting for its outcome.
//!
//! History:
//!
//! - `instants`: making and finding instants.
//! - `calendar`: converting between instants and the times of the host's clock.
//! - `snapshot`: instants that have names.
//! - `past_records`: adding, erasing and removing past records.
//! - `kept_versions`: whether a keep needs a past record.
//! - `loans`: which files share blocks with their clones.
//! - `needed_by`: the strongest reason, if any, to retain a past record.
//!
//! Forks:
//!
//! - `inheritance`: the records that a fork's objects have from its source.
//! - `masks`: which of those a fork has replaced or deleted.
//! - `pins`: which forks need a past record.

pub(crate) mod calendar;
pub(crate) mod changes;
pub(crate) mod cursor;
pub(crate) mod draft_records;
pub(crate) mod enter;
pub(crate) mod extent_map;
pub(crate) mod extent_record;
pub(crate) mod inheritance;
pub(crate) mod instants;
pub(crate) mod journaling;
pub(crate) mod kept_versions;
pub(crate) mod loans;
pub(crate) mod lookup;
pub(crate) mod masks;
pub(crate) mod needed_by;
pub(crate) mod past_records;
pub(crate) mod pins;
pub(crate) mod prepare;
pub(crate) mod snapshot;
pub(crate) mod step;
pub(crate) mod to_compress;
pub(crate) mod view;
pub(crate) mod write;
