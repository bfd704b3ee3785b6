//! Compares two objects, each in a view of the past. Times do not count as a difference.

use crate::base::block::BLOCK_BYTES;
use crate::base::error::{Error, Refusal, Result};
use crate::base::units::ObjectId;
use crate::format::attr::Attr;
use crate::format::extent::Ownership;
use crate::mvcc::view::View;
use crate::objects::contents::Contents;
use crate::objects::xattr::{self, Xattrs};
use crate::objects::{file, object};
use crate::store::handle::Store;

/// How many pages of each file one step compares.
const PAGES_PER_STEP: u64 = if cfg!(test) { 3 } else { 128 };
/// The largest file that is compared or merged by lines.
pub const TEXT_BYTES_MAX: u64 = 32 << 20;

/// An object in one view.
pub(crate) type Located = (View, ObjectId);

/// An object's attributes and extended attributes.
#[derive(Clone)]
pub(crate) struct Properties {
    pub attr: Attr,
    pub xattrs: Xattrs,
}

impl Properties {
    pub(crate) fn of(store: &Store, (view, object): Located) -> Result<Self> {
        store.run(|step| {
            step.enter(view)?;
            Ok(Self { attr: object::attr(step, object)?, xattrs: xattr::all(step, object)? })
        })
    }

    /// Whether the two have the same owner, mode, class and extended attributes.
    pub(crate) fn is_like(&self, other: &Self) -> bool {
        let fields = |Attr { meta, class, device, .. }: Attr| {
            (meta.mode, meta.flags, meta.uid, meta.gid, class.portable(), device)
        };
        fields(self.attr) == fields(other.attr) && self.xattrs == other.xattrs
    }
}

/// Turns the error for bytes that have been purged or erased into `None`.
fn unless_erased<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(Error::Refused(Refusal::Gone)) => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// Whether two objects have the same bytes. Blocks that they share are not read. Bytes that have
/// been erased equal no others.
pub(crate) fn has_same_bytes(
    store: &Store,
    pair: [Located; 2],
    [one, other]: [&Attr; 2],
) -> Result<bool> {
    if (one.kind, one.size) != (other.kind, other.size)
        || one.class.is_portal() != other.class.is_portal()
    {
        return Ok(false);
    } else if one.size == 0
        || one.class.is_portal()
        || (pair[0].1 == pair[1].1 && one.version == other.version)
    {
        return Ok(true);
    }
    let (end, mut first) = (one.size.div_ceil(BLOCK_BYTES), 0);
    while first < end {
        let next = store.run(|step| {
            let pages = first..end.min(first + PAGES_PER_STEP);
            let mut blocks = Vec::new();
            for (view, file) in pair {
                let extents = Contents::in_view(step, view, file)?.extents(
                    step,
                    pages.clone(),
                    usize::MAX,
                )?;
                if extents.iter().any(|extent| extent.ownership == Ownership::Erased) {
                    return Ok(None);
                }
                let parts = extents.iter().filter_map(|extent| extent.clipped(pages.clone()));
                blocks.push(Vec::from_iter(
                    parts.flat_map(|part| part.pages().map(move |page| (page, part.locate(page)))),
                ));
            }
            if blocks[0] != blocks[1] || (first == 0 && (one.inline || other.inline)) {
                let [a, b] = pair.map(|(view, file)| {
                    let len = (PAGES_PER_STEP * BLOCK_BYTES) as usize;
                    step.within(view, |step| {
                        file::read_to_vec(step, file, first * BLOCK_BYTES, len)
                    })
                });
                let (a, b) = (unless_erased(a)?, unless_erased(b)?);
                return Ok((a.is_some() && a == b).then_some(pages.end));
            } else if !blocks[0].is_empty() {
                return Ok(Some(pages.end));
            }
            // Both have a hole here, which may be vast.
            let mut next = end;
            for (view, file) in pair {
                let after =
                    Contents::in_view(step, view, file)?.extents(step, pages.end..next, 1)?;
                next = after.first().map_or(next, |extent| extent.first.0.max(pages.end));
            }
            Ok(Some(next))
        })?;
        let Some(next) = next else { return Ok(false) };
        first = next;
    }
    Ok(true)
}

/// Whether two objects have the same bytes and properties.
pub(crate) fn are_equal(store: &Store, pair: [Located; 2]) -> Result<bool> {
    let (one, other) = (Properties::of(store, pair[0])?, Properties::of(store, pair[1])?);
    Ok(one.is_like(&other) && has_same_bytes(store, pair, [&one.attr, &other.attr])?)
}

/// The bytes of a file, unless it has more than [`TEXT_BYTES_MAX`], or they have been erased.
pub(crate) fn read_whole(store: &Store, (view, file): Located) -> Result<Option<Vec<u8>>> {
    let size = store.run(|step| step.within(view, |step| object::attr(step, file)))?.size;
    let (mut bytes, len) = (Vec::new(), PAGES_PER_STEP * BLOCK_BYTES);
    if size > TEXT_BYTES_MAX {
        return Ok(None);
    }
    for offset in (0..size).step_by(len as usize) {
        let read = store.run(|step| {
            step.within(view, |step| {
                unless_erased(file::read_to_vec(step, file, offset, len as usize))
            })
        });
        let Some(more) = read? else { return Ok(None) };
        bytes.extend(more);
    }
    Ok(Some(bytes))
}
