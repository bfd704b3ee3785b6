//! The instants that are retained. Their keys descend, so a search finds the nearest earlier one.

use crate::base::error::Result;
use crate::base::units::{Instant, ObjectId};
use crate::format::key::{Field, Key, PREFIX_BYTES, Space, leading_number};
use crate::mvcc::step::Step;
use std::{ops::Range, sync::Arc};

/// Keeps the ladder, but not a shortage of space, from dropping an instant.
#[derive(Clone)]
pub struct Reader(#[expect(dead_code, reason = "held for its drop")] Arc<()>);

impl Reader {
    pub fn new(step: &mut Step<'_>, at: Instant) -> Self {
        Self(step.tables.readers.add(at))
    }
}

pub(crate) fn key(at: Instant) -> Key {
    Key::new(Space::Instant, ObjectId::default(), Field::Main).numbered(!at.0)
}

/// Up to `most` instants, from `from` backwards.
pub(crate) fn back_from(step: &mut Step<'_>, from: Instant, most: usize) -> Result<Vec<Instant>> {
    step.gather(&key(from), PREFIX_BYTES, most, |key, _| {
        Ok(Instant(!leading_number(&key[PREFIX_BYTES..])?))
    })
}

/// The latest retained instant that is no later than `by`.
pub(crate) fn latest(step: &mut Step<'_>, by: Instant) -> Result<Option<Instant>> {
    Ok(back_from(step, by, 1)?.pop())
}

/// The latest retained instant that sees what lived so.
pub(crate) fn latest_in(step: &mut Step<'_>, life: &Range<Instant>) -> Result<Option<Instant>> {
    Ok(latest(step, life.end.previous())?.filter(|at| life.contains(at)))
}

/// The earliest retained instant that sees what lived so.
pub fn earliest_in(step: &mut Step<'_>, life: &Range<Instant>) -> Result<Option<Instant>> {
    let (mut before, mut found) = (life.start, latest_in(step, life)?);
    // Most lives begin with an instant, so that is tried first.
    let mut middle = life.start;
    while let Some(known) = found.filter(|&known| before < known) {
        match latest(step, middle)?.filter(|&at| at >= before) {
            None => before = middle.plus(1),
            earlier => found = earlier,
        }
        middle = Instant(before.0.midpoint(found.unwrap_or(known).0));
    }
    Ok(found)
}

pub fn oldest(step: &mut Step<'_>) -> Result<Option<Instant>> {
    earliest_in(step, &(Instant::default()..Instant::NEVER))
}

/// Makes the present an instant, whether or not history is on, and returns it.
pub(crate) fn make_instant(step: &mut Step<'_>) -> Result<Instant> {
    let history = step.totals().history;
    if history.marked < history.changed || latest(step, history.changed)? != Some(history.changed) {
        let value = step.encode_record(&(), &[])?;
        step.write_history(key(history.changed), &value)?;
        step.totals_mut()?.history.marked = history.changed;
        step.totals_mut()?.history.count_instant(1);
    }
    Ok(history.changed)
}

/// Makes the present an instant, if history is on.
pub fn mark(step: &mut Step<'_>) -> Result<()> {
    let history = step.totals().history;
    if history.marked < history.changed && !step.retention().is_off() && step.draft().is_none() {
        make_instant(step)?;
    }
    Ok(())
}

/// Makes the present an instant, unless only deletions have followed the last one. So the state
/// from which a series of deletions began can be restored.
pub fn mark_before_deletion(step: &mut Step<'_>) -> Result<()> {
    step.effects.deletes = true;
    if step.totals().history.marked < step.tables.last_built { mark(step) } else { Ok(()) }
}

/// Notes that the step changes an object, and returns the latest instant. If the last change was in
/// an earlier second, or ended a series of deletions, that becomes one first.
pub(crate) fn horizon(step: &mut Step<'_>) -> Result<Instant> {
    let (now, changed) = (step.instant()?, step.totals().history.changed);
    let builds = !step.effects.deletes && !step.effects.uses_reserve;
    let ends_deleting =
        builds && step.totals().history.marked < step.tables.last_deleted && changed < now;
    if changed.0 / Instant::SECOND < now.0 / Instant::SECOND || ends_deleting {
        mark(step)?;
    }
    step.totals_mut()?.history.changed = now;
    if builds {
        step.tables.last_built = now;
    } else if step.effects.deletes {
        step.tables.last_deleted = now;
    }
    // An instant that this step has made sees all of the step.
    Ok(step.totals().history.marked.min(now.previous()))
}
