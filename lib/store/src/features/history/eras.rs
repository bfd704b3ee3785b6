//! Records eras, and converts between instants and the times that the host's clock showed.
//!
//! Instants must always increase, but the host's clock can be set back. When it is, a new *era*
//! begins, whose instants run ahead of the clock by a fixed shift. `tables::clock` does the
//! arithmetic. This file keeps the eras in the catalog.
//!
//! Invariants: an era is added to the table in memory only by a step that has written its record
//! and can no longer fail, or by recovery.

use crate::base::encoding::decode;
use crate::base::error::Result;
use crate::base::units::{Instant, ObjectId};
use crate::format::key::{Field, Key, PREFIX_BYTES, Space};
use crate::format::record::payload;
use crate::store::handle::Store;
use crate::tables::clock::{Era, Readings};

/// The prefix of the keys of all eras.
fn key() -> Key {
    Key::new(Space::Era, ObjectId::default(), Field::Main)
}

/// What the host's clock showed at an instant.
pub fn time_of(store: &Store, at: Instant) -> Instant {
    store.engine.clock.time_of(at)
}

/// Every instant at which the host's clock showed `time`, the latest first. There can be several if
/// the clock has been set back.
pub fn instants_of(store: &Store, time: Instant) -> Vec<Instant> {
    store.engine.clock.occurrences(time).into_iter().map(|(at, _)| at).collect()
}

/// Begins a new era, if one is still needed. With `remote`, an instant of another member that is
/// far ahead, the era adopts that member's shift. Without, it makes up for the host's clock having
/// been set back.
pub(crate) fn begin_era(store: &Store, remote: Option<Instant>) -> Result<()> {
    store.engine.upgrade()?;
    store.run(|step| {
        let era = match remote {
            Some(at) => step.clock().era_to_adopt(step.totals().clock, at),
            None => step.clock().era_after_setback(step.totals().clock, &step.tables.readings),
        };
        let Some(era) = era else { return Ok(()) };
        // Stop watching the clock for a moment, or this step would itself wait for a new era.
        let highest = step.tables.write()?.readings.replace_highest(None);
        // No object changes at this step's own instant, so the era can begin after it.
        let recorded = step.instant().and_then(|now| {
            let era = Era { after: era.after.max(now), ..era };
            step.put(key().numbered(era.after.0), &era, &[]).map(|()| era)
        });
        step.tables.write()?.readings.replace_highest(highest);
        let era = recorded?;
        step.effects.is_unconditional = true;
        step.clock().add_era(era);
        if remote.is_none() {
            step.tables.write()?.readings = Readings::starting_at(era.began);
            tracing::warn!(
                seconds = highest.unwrap_or_default().minus(era.began.0).0 / Instant::SECOND,
                "the host's clock has gone back; earlier changes keep the times that it showed then"
            );
        }
        Ok(())
    })
}

/// Reads the eras of a store that has just been recovered, and begins to watch the clock.
pub(crate) fn resume(store: &Store) -> Result<()> {
    let eras = store.run_committing(|step| {
        step.gather(&key(), PREFIX_BYTES, usize::MAX, |_, value| decode(payload(value)?))
    })?;
    eras.into_iter().for_each(|era| store.engine.clock.add_era(era));
    let latest = store.state().totals().clock;
    let era = store.engine.clock.present_era(latest);
    store.tables().readings = Readings::starting_at(latest.minus(era.shift_nanos).max(era.began));
    store.run_committing(|step| step.read_clock().map(drop))
}
