//! What a transaction has read, and whether a change would spoil that.

use crate::base::encoding::decode;
use crate::base::error::Result;
use crate::format::key::{Field, PREFIX_BYTES, Parts, Space};
use crate::format::record::payload;
use crate::mvcc::prepare;
use crate::mvcc::step::Step;
use crate::objects::attr::Attr;
use crate::objects::object::Revision;

/// What a reader of an object's attributes may rely on. That leaves out the times and counts of an
/// index, or all transactions that made or removed a name in it would conflict.
pub(crate) fn significant_fields(attr: Attr) -> impl PartialEq {
    let mut meta = attr.meta;
    if attr.is_index() {
        (meta.atime, meta.mtime) = Default::default();
    }
    let contents = (!attr.is_index()).then_some((attr.version, attr.unborn));
    (meta, attr.links, attr.home(), attr.class, attr.xattr_bytes, contents)
}

/// Has the step wait if a change of one record would spoil the commit in doubt, or a frozen tree.
/// `attrs` is asked for the old and the new, if the record is an object's attributes.
pub(crate) fn wait_for_conflict(
    step: &mut Step<'_>,
    key: &[u8],
    attrs: impl FnOnce(&mut Step<'_>) -> Result<[Option<Attr>; 2]>,
) -> Result<()> {
    let is_content =
        |parts: &Parts<'_>| parts.space == Space::Object && parts.field != Field::Extent;
    let Some(parts) = Parts::of(key).filter(is_content) else { return Ok(()) };
    prepare::await_thaw(step, parts.object)?;
    if step.tables.in_doubt.as_ref().is_none_or(|in_doubt| !in_doubt.has_read(key)) {
        return Ok(());
    } else if parts.field == Field::Main {
        let [old, new] = attrs(step)?.map(|attr| attr.map(significant_fields));
        if old == new {
            return Ok(());
        }
    }
    prepare::await_decision(step)
}

/// Like [`await_leave`], for one of a draft's records.
pub(crate) fn wait_for_conflict_in_draft(
    step: &mut Step<'_>,
    record: &[u8],
    value: &[u8],
) -> Result<()> {
    wait_for_conflict(step, record.get(PREFIX_BYTES..).unwrap_or_default(), |_| {
        let (mine, found): Revision = decode(payload(value)?)?;
        Ok([found, Some(mine)])
    })
}
