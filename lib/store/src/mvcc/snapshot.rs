//! Snapshots: instants that have names, and are retained until they are deleted.
//!
//! Each snapshot has two records: one sorted by name, for lookups, and one sorted by instant, for
//! the sweep. Either has the whole snapshot, so a repair can restore the other from it.
//!
//! Invariants: `HistoryTotals::snapshot` is no earlier than the instant of any snapshot.

use crate::base::encoding::decode;
use crate::base::error::{Refusal, Result};
use crate::base::units::{Instant, ObjectId};
use crate::format::key::{Field, Key, PREFIX_BYTES, Space, leading_number};
use crate::format::name::check_name;
use crate::format::record::payload;
use crate::format::totals::SweepCause;
use crate::mvcc::instants;
use crate::mvcc::past_records::request_sweep;
use crate::mvcc::step::Step;

/// A named state of the whole store.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Snapshot {
    /// Its name, which follows the rules for the name of an edge.
    pub name: Vec<u8>,
    /// The instant that it shows: that of the last change before it was made.
    pub at: Instant,
    /// The store's clock when it was made. This orders snapshots that show the same instant.
    pub made: Instant,
}

fn prefix(field: Field) -> Key {
    Key::new(Space::Snapshot, ObjectId::default(), field)
}

impl Snapshot {
    /// The keys of its two records: by name, and by instant.
    pub(crate) fn keys(&self) -> [Key; 2] {
        [
            prefix(Field::Name).with(&self.name),
            prefix(Field::Back).numbered(self.at.0).with(&self.name),
        ]
    }

    /// Decodes either of the two records.
    pub(crate) fn from_record(key: &[u8], value: &[u8]) -> Result<Self> {
        let (at, made) = decode(payload(value)?)?;
        let skipped = if key.starts_with(&prefix(Field::Back)) { 8 } else { 0 };
        Ok(Self { name: key.get(PREFIX_BYTES + skipped..).unwrap_or_default().to_vec(), at, made })
    }

    /// Writes both records, and keeps the totals' latest snapshot up to date.
    pub(crate) fn write_records(&self, step: &mut Step<'_>) -> Result<()> {
        let latest = &mut step.totals_mut()?.history.snapshot;
        *latest = self.at.max(*latest);
        self.keys().into_iter().try_for_each(|key| step.put(key, &(self.at, self.made), &[]))
    }
}

/// The snapshot that has this name, if there is one.
pub fn find(step: &mut Step<'_>, name: &[u8]) -> Result<Option<Snapshot>> {
    check_name(name)?;
    let key = prefix(Field::Name).with(name);
    step.record(&key)?.map(|value| Snapshot::from_record(&key, value)).transpose()
}

/// Makes a snapshot of the present. Fails with `Exists` if the name is taken.
pub fn create(step: &mut Step<'_>, name: &[u8]) -> Result<Snapshot> {
    step.tables.delegations.await_all()?;
    if find(step, name)?.is_some() {
        return Err(Refusal::Exists.into());
    }
    let snapshot =
        Snapshot { name: name.to_vec(), at: instants::make_instant(step)?, made: step.instant()? };
    snapshot.write_records(step).map(|()| snapshot)
}

/// Deletes a snapshot. A sweep then frees, in the background, what only it needed.
pub fn delete(step: &mut Step<'_>, name: &[u8]) -> Result<()> {
    let snapshot = find(step, name)?.ok_or(Refusal::NotFound)?;
    snapshot.keys().into_iter().try_for_each(|key| step.delete(key))?;
    if snapshot.at == step.totals().history.snapshot {
        let latest = list(step)?.last().map_or(Instant::default(), |last| last.at);
        step.totals_mut()?.history.snapshot = latest;
    }
    request_sweep(step, SweepCause::Release)?;
    step.signals().history.raise(true);
    Ok(())
}

/// All snapshots, in the order that they were made.
pub fn list(step: &mut Step<'_>) -> Result<Vec<Snapshot>> {
    let mut snapshots =
        step.gather(&prefix(Field::Name), PREFIX_BYTES, usize::MAX, Snapshot::from_record)?;
    snapshots.sort_by_key(|snapshot| snapshot.made);
    Ok(snapshots)
}

/// The earliest instant of a snapshot that is no earlier than `from`.
pub(crate) fn first_from(step: &mut Step<'_>, from: Instant) -> Result<Option<Instant>> {
    if from > step.totals().history.snapshot {
        return Ok(None);
    }
    let first = step.gather(&prefix(Field::Back).numbered(from.0), PREFIX_BYTES, 1, |key, _| {
        leading_number(&key[PREFIX_BYTES..])
    });
    Ok(first?.pop().map(Instant))
}
