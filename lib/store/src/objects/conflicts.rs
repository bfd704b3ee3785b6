//! Whether a change must wait for a pending commit, or for a frozen tree.
//!
//! A prepared transaction has promised that it can commit, so nothing that it has read may change
//! until its outcome is known. The same goes for what a large commit has checked, until it has
//! checked the rest. And nothing in a tree may change while it is frozen for a move to another
//! member.

use crate::base::encoding::decode;
use crate::base::error::Result;
use crate::format::attr::Attr;
use crate::format::key::{Field, PREFIX_BYTES, Parts, Space};
use crate::format::record::payload;
use crate::mvcc::prepare;
use crate::mvcc::step::Step;
use crate::objects::object::DraftedAttr;
use crate::tables::in_doubt::has_read;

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

/// Whether [`wait_for_conflict`] could make the step wait at all.
pub(crate) fn are_possible(step: &Step<'_>) -> bool {
    let tables = &step.tables;
    let is_checking = tables.drafts.protected_reads().is_some() && !step.effects.is_large_commit;
    tables.in_doubt.is_some() || tables.frozen.is_active() || is_checking
}

/// Makes the step wait if the record at `key` belongs to a frozen object, or if a pending commit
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
    let is_in_doubt = step.tables.in_doubt.as_ref().is_some_and(|in_doubt| in_doubt.has_read(key));
    let checked = step.tables.drafts.protected_reads().filter(|_| !step.effects.is_large_commit);
    if !is_in_doubt && checked.is_none_or(|checked| !has_read(checked, key)) {
        return Ok(());
    } else if parts.field == Field::Main {
        let [old, new] = attrs(step)?.map(|attr| attr.map(significant_fields));
        if old == new {
            return Ok(());
        }
    }
    if is_in_doubt {
        prepare::await_decision(step)
    } else {
        Ok(step.tables.drafts.await_large()?)
    }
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
