//! What a transaction has read, and whether a change would spoil that.

use super::{RECORDS_PER_STEP, Revision, prefix};
use crate::{
    DraftId, Result, Store, Txn,
    block::decode,
    catalog::{
        Key,
        key::{Field, PREFIX_BYTES, Parts, Space},
    },
    federation::freeze,
    object::Attr,
    txn::payload,
};
use std::collections::BTreeSet;

/// Keys, and the prefixes of those that were scanned.
#[derive(Default)]
pub struct Reads(pub BTreeSet<Box<[u8]>>);

/// What a reader of an object's attributes may rely on. That leaves out the times and counts of an
/// index, or all transactions that made or removed a name in it would conflict.
pub fn essence(attr: Attr) -> impl PartialEq {
    let mut meta = attr.meta;
    if attr.is_index() {
        (meta.atime, meta.mtime) = Default::default();
    }
    let contents = (!attr.is_index()).then_some((attr.version, attr.unborn));
    (meta, attr.links, attr.home(), attr.class, attr.xattr_bytes, contents)
}

impl Reads {
    /// Where a pledged draft keeps one of its reads.
    pub(super) fn record_key(draft: DraftId, read: &[u8]) -> Key {
        prefix(draft, Field::Name).with(read)
    }

    pub fn load(store: &Store, draft: DraftId) -> Result<Self> {
        let (mut reads, mut from) = (Self::default(), Self::record_key(draft, &[]));
        loop {
            let keys = store.run(|tx| {
                tx.gather(&from, PREFIX_BYTES, RECORDS_PER_STEP, |key, _| Ok(Key::from(key)))
            })?;
            reads.0.extend(keys.iter().map(|key| key[PREFIX_BYTES..].into()));
            match keys.last() {
                Some(last) if **last >= *from => from = last.clone().successor(),
                _ => return Ok(reads),
            }
        }
    }

    pub fn has(&self, key: &[u8]) -> bool {
        let is_read = |key| self.0.contains(key);
        is_read(key) || key.get(..PREFIX_BYTES).is_some_and(is_read)
    }
}

/// Has the step wait if a change of one record would spoil the commit in doubt, or a frozen tree.
/// `attrs` is asked for the old and the new, if the record is an object's attributes.
pub fn await_leave(
    tx: &mut Txn<'_>,
    key: &[u8],
    attrs: impl FnOnce(&mut Txn<'_>) -> Result<[Option<Attr>; 2]>,
) -> Result<()> {
    let is_content =
        |parts: &Parts<'_>| parts.space == Space::Object && parts.field != Field::Extent;
    let Some(parts) = Parts::of(key).filter(is_content) else { return Ok(()) };
    freeze::await_thaw(tx, parts.object)?;
    if tx.state.doubt.as_ref().is_none_or(|doubt| !doubt.reads.has(key)) {
        return Ok(());
    } else if parts.field == Field::Main {
        let [old, new] = attrs(tx)?.map(|attr| attr.map(essence));
        if old == new {
            return Ok(());
        }
    }
    crate::federation::doubt::await_turn(tx)
}

/// Like [`await_leave`], for one of a draft's records.
pub fn await_leave_to_apply(tx: &mut Txn<'_>, record: &[u8], value: &[u8]) -> Result<()> {
    await_leave(tx, record.get(PREFIX_BYTES..).unwrap_or_default(), |_| {
        let (mine, found): Revision = decode(payload(value)?)?;
        Ok([found, Some(mine)])
    })
}
