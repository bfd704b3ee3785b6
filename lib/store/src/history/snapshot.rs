//! Snapshots: instants that have names, and are retained until those are deleted.

use super::{Cause, fix, request_sweep};
use crate::{
    Instant, ObjectId, Refusal, Result, Txn,
    block::decode,
    catalog::{
        Key,
        key::{Field, PREFIX_BYTES, Space, leading_number},
    },
    index,
    txn::payload,
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Snapshot {
    pub name: Vec<u8>,
    pub at: Instant,
    /// Grows with each snapshot that is made.
    pub made: Instant,
}

fn prefix(field: Field) -> Key {
    Key::new(Space::Snapshot, ObjectId::default(), field)
}

impl Snapshot {
    /// Each of the two records tells all, so either can restore the other.
    pub(crate) fn keys(&self) -> [Key; 2] {
        [
            prefix(Field::Name).with(&self.name),
            prefix(Field::Back).numbered(self.at.0).with(&self.name),
        ]
    }

    pub(crate) fn from_record(key: &[u8], value: &[u8]) -> Result<Self> {
        let (at, made) = decode(payload(value)?)?;
        let skipped = if key.starts_with(&prefix(Field::Back)) { 8 } else { 0 };
        Ok(Self { name: key.get(PREFIX_BYTES + skipped..).unwrap_or_default().to_vec(), at, made })
    }

    pub(crate) fn write_records(&self, tx: &mut Txn<'_>) -> Result<()> {
        let latest = &mut tx.totals_mut()?.history.snapshot;
        *latest = self.at.max(*latest);
        self.keys().into_iter().try_for_each(|key| tx.put(key, &(self.at, self.made), &[]))
    }
}

pub fn find(tx: &mut Txn<'_>, name: &[u8]) -> Result<Option<Snapshot>> {
    index::check_name(name)?;
    let key = prefix(Field::Name).with(name);
    tx.record(&key)?.map(|value| Snapshot::from_record(&key, value)).transpose()
}

pub fn create(tx: &mut Txn<'_>, name: &[u8]) -> Result<Snapshot> {
    if find(tx, name)?.is_some() {
        return Err(Refusal::Exists.into());
    }
    let snapshot = Snapshot { name: name.to_vec(), at: fix(tx)?, made: tx.instant()? };
    snapshot.write_records(tx).map(|()| snapshot)
}

pub fn delete(tx: &mut Txn<'_>, name: &[u8]) -> Result<()> {
    let snapshot = find(tx, name)?.ok_or(Refusal::NotFound)?;
    snapshot.keys().into_iter().try_for_each(|key| tx.delete(key))?;
    if snapshot.at == tx.state.totals.history.snapshot {
        tx.state.totals.history.snapshot =
            list(tx)?.last().map_or(Instant::default(), |last| last.at);
    }
    request_sweep(tx, Cause::Release)?;
    tx.store.signals.history.raise(true);
    Ok(())
}

/// All snapshots, in the order that they were made.
pub fn list(tx: &mut Txn<'_>) -> Result<Vec<Snapshot>> {
    let mut snapshots =
        tx.gather(&prefix(Field::Name), PREFIX_BYTES, usize::MAX, Snapshot::from_record)?;
    snapshots.sort_by_key(|snapshot| snapshot.made);
    Ok(snapshots)
}

/// The earliest instant of a snapshot that is no earlier than `from`.
pub(super) fn first_from(tx: &mut Txn<'_>, from: Instant) -> Result<Option<Instant>> {
    if from > tx.state.totals.history.snapshot {
        return Ok(None);
    }
    let first = tx.gather(&prefix(Field::Back).numbered(from.0), PREFIX_BYTES, 1, |key, _| {
        leading_number(&key[PREFIX_BYTES..])
    });
    Ok(first?.pop().map(Instant))
}
