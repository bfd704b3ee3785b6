//! Whether a change must wait for a commit in doubt, or for a frozen tree.
//!
//! A prepared transaction has promised that it can commit, so nothing that it has read may change
//! until its outcome is known. And nothing in a tree may change while it is frozen for a move to
//! another member.

use crate::base::encoding::decode;
use crate::base::error::Result;
use crate::format::key::{Field, PREFIX_BYTES, Parts, Space};
use crate::format::record::payload;
use crate::mvcc::prepare;
use crate::mvcc::step::Step;
use crate::objects::attr::Attr;
use crate::objects::object::DraftedAttr;

/// The attributes whose change makes a transaction that has read them conflict. An index's times
/// and counts are left out. Otherwise any two transactions that added names to it would conflict.
pub(crate) fn significant_fields(attr: Attr) -> impl PartialEq {
    let mut meta = attr.meta;
    if attr.is_index() {
        (meta.atime, meta.mtime) = Default::default();
    }
    let contents = (!attr.is_index()).then_some((attr.version, attr.unborn));
    (meta, attr.links, attr.home(), attr.class, attr.xattr_bytes, contents)
}

/// Makes the step wait if the record at `key` belongs to a frozen object, or if the commit in doubt
/// has read it. If the record holds attributes, `attrs` is called for the old and the new ones, and
/// only a change of the significant fields counts.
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

/// Like [`wait_for_conflict`], for one of a draft's records, given its full key and its value.
pub(crate) fn wait_for_conflict_in_draft(
    step: &mut Step<'_>,
    record: &[u8],
    value: &[u8],
) -> Result<()> {
    wait_for_conflict(step, record.get(PREFIX_BYTES..).unwrap_or_default(), |_| {
        let (drafted, original): DraftedAttr = decode(payload(value)?)?;
        Ok([original, Some(drafted)])
    })
}
