//! Making and finding instants: the points in history that are retained.
//!
//! Each instant is one record with no payload. Its key has the instant with all bits inverted, so
//! later instants sort first, and a forward search finds the nearest earlier one.
//!
//! Two of the totals are used throughout: `history.changed` is when an object last changed, and
//! `history.latest_instant` is the latest instant that was made. So if `marked < changed`, the
//! present is not an instant yet.

use crate::base::error::Result;
use crate::base::units::{Instant, ObjectId};
use crate::format::edge::Edge;
use crate::format::key::{Field, Key, PREFIX_BYTES, Space, leading_number};
use crate::format::record::birth_of;
use crate::mvcc::step::Step;
use std::{ops::Range, sync::Arc};

/// While this lives, the retention policy does not drop its instant. A shortage of space still can.
#[derive(Clone)]
pub struct Reader(#[expect(dead_code, reason = "held for its drop")] Arc<()>);

impl Reader {
    /// Registers a reader of the instant `at`.
    pub fn new(step: &mut Step<'_>, at: Instant) -> Self {
        Self(step.tables.write().map(|tables| tables.readers.add(at)).unwrap_or_default())
    }
}

/// The key of the record that retains the instant `at`.
pub(crate) fn key(at: Instant) -> Key {
    Key::new(Space::Instant, ObjectId::default(), Field::Main).numbered(!at.0)
}

/// Up to `most` instants, from `from` backwards.
pub fn back_from(step: &mut Step<'_>, from: Instant, most: usize) -> Result<Vec<Instant>> {
    step.gather(&key(from), PREFIX_BYTES, most, |key, _| {
        Ok(Instant(!leading_number(&key[PREFIX_BYTES..])?))
    })
}

/// The latest retained instant that is no later than `by`.
pub(crate) fn latest(step: &mut Step<'_>, by: Instant) -> Result<Option<Instant>> {
    Ok(back_from(step, by, 1)?.pop())
}

/// The latest retained instant within `life`, which is the span from a record's birth to its death.
pub fn latest_in(step: &mut Step<'_>, life: &Range<Instant>) -> Result<Option<Instant>> {
    Ok(latest(step, life.end.previous())?.filter(|at| life.contains(at)))
}

/// The earliest retained instant within `life`, such as the span from a record's birth to its
/// death.
pub fn earliest_in(step: &mut Step<'_>, life: &Range<Instant>) -> Result<Option<Instant>> {
    let (mut lowest, mut found) = (life.start, latest_in(step, life)?);
    // The keys can only be searched from later to earlier, so this bisects between `lowest` and
    // `found`. Most lives begin at an instant, so the start is tried first.
    let mut middle = life.start;
    while let Some(known) = found.filter(|&known| lowest < known) {
        match latest(step, middle)?.filter(|&at| at >= lowest) {
            None => lowest = middle.plus(1),
            earlier => found = earlier,
        }
        middle = Instant(lowest.0.midpoint(found.unwrap_or(known).0));
    }
    Ok(found)
}

/// The earliest retained instant, if there is any.
pub fn oldest(step: &mut Step<'_>) -> Result<Option<Instant>> {
    earliest_in(step, &(Instant::default()..Instant::NEVER))
}

/// Makes the present an instant, whether or not history is on, and returns it.
pub(crate) fn make_instant(step: &mut Step<'_>) -> Result<Instant> {
    let history = step.totals().history;
    if history.latest_instant < history.changed
        || latest(step, history.changed)? != Some(history.changed)
    {
        let value = step.encode_record(&(), &[])?;
        step.write_history(key(history.changed), &value)?;
        step.totals_mut()?.history.latest_instant = history.changed;
        step.totals_mut()?.history.count_instant(1);
    }
    Ok(history.changed)
}

/// Makes the present an instant, unless automatic history is off or the step is in a draft.
pub fn mark(step: &mut Step<'_>) -> Result<()> {
    let history = step.totals().history;
    if history.latest_instant < history.changed
        && !step.retention().is_off()
        && step.draft().is_none()
    {
        make_instant(step)?;
    }
    Ok(())
}

/// Call this before renaming an edge for a client. It makes the present an instant unless one has seen
/// the edge, so that history knows every name that a watcher may have been told of.
pub fn mark_before_rename(step: &mut Step<'_>, edge: &Edge) -> Result<()> {
    let birth = step.peek(&Edge::back_key(edge.target, edge.id))?.map(birth_of).transpose()?;
    if birth > Some(step.totals().history.latest_instant) { mark(step) } else { Ok(()) }
}

/// Call this before deleting a name for a client. It makes the present an instant, unless only
/// deletions have followed the last one. So `rm -r` makes one instant, from which the whole tree
/// can be restored.
pub fn mark_before_deletion(step: &mut Step<'_>) -> Result<()> {
    step.effects.deletes = true;
    if step.totals().history.latest_instant < step.tables.last_non_deletion {
        mark(step)
    } else {
        Ok(())
    }
}

/// Notes that the step changes an object, and returns the *horizon*: the latest instant before the
/// step. A replaced record must move to the past if it was born by then.
///
/// This is also where automatic instants come from. The state before the step is made one if the
/// last change was in an earlier second, or if this step ends a series of deletions.
pub(crate) fn horizon(step: &mut Step<'_>) -> Result<Instant> {
    if let Some(at) = step.effects.applies_at {
        return Ok(step.totals().history.latest_instant.min(at.previous()));
    }
    let (now, changed) = (step.instant()?, step.totals().history.changed);
    let builds = !step.effects.deletes && !step.effects.uses_reserve;
    let ends_deleting =
        builds && step.totals().history.latest_instant < step.tables.last_deleted && changed < now;
    if changed.0 / Instant::SECOND < now.0 / Instant::SECOND || ends_deleting {
        mark(step)?;
    }
    step.totals_mut()?.history.changed = now;
    if builds {
        step.tables.write()?.last_non_deletion = now;
    } else if step.effects.deletes {
        step.tables.write()?.last_deleted = now;
    }
    // An instant at this step's own time sees the step's final state, so it needs none of the
    // values that the step replaces.
    Ok(step.totals().history.latest_instant.min(now.previous()))
}
