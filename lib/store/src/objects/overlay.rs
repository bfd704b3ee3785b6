//! The pages that a draft has written to a file.
//!
//! They are stored in a *shadow file*: a nameless file of the present, which has them at the same
//! page numbers. In the draft they hide the file's original pages, and the commit moves them to the
//! file. So a draft's data is written to the disk like any other, and need not fit in the cache.

use crate::base::block::BLOCK_BYTES;
use crate::base::error::{Refusal, Result};
use crate::base::units::{Gid, ObjectId, Uid};
use crate::base::would_block::{WaitFor, WouldBlock};
use crate::format::attr::{Attr, Class, Kind, SIZE_MAX, Template};
use crate::format::key::{Field, Key};
use crate::mvcc::step::Step;
use crate::objects::{object, pages};
use borsh::{BorshDeserialize, BorshSerialize};

/// A draft's record of what it has done to one file's pages.
#[derive(Clone, Copy, Default, BorshSerialize, BorshDeserialize)]
pub(crate) struct Overlay {
    /// The shadow file. `None` until the draft writes a page.
    pub shadow: Option<ObjectId>,
    /// The draft has truncated away the file's original pages from this one on.
    pub truncated_at: u64,
    /// How many pages the file had before the draft changed it.
    original_pages: u64,
}

impl Overlay {
    /// The overlay's key within the draft. No extent has it, since theirs end with a page number.
    fn key(file: ObjectId) -> Key {
        Key::object(file, Field::Extent)
    }

    /// The overlay that the step's draft has for `file`, if it has made one.
    pub(crate) fn find(step: &mut Step<'_>, file: ObjectId) -> Result<Option<Self>> {
        debug_assert!(step.draft().is_some(), "only a draft has overlays");
        step.get(&Self::key(file))
    }

    /// Readies a file for a change in a draft. A file that has pages gets its overlay now. If the
    /// shadow is still being trimmed after a truncation, the step waits for that.
    pub(crate) fn prepare(step: &mut Step<'_>, file: ObjectId, attr: &mut Attr) -> Result<()> {
        attr.upkeep.trimming = false;
        match Self::find(step, file)? {
            Some(Self { shadow: Some(shadow), .. }) => {
                let is_trimming =
                    step.in_present(|step| object::attr(step, shadow))?.upkeep.trimming;
                if is_trimming {
                    Err(WouldBlock::new(WaitFor::Trim(shadow)).into())
                } else {
                    Ok(())
                }
            }
            None if attr.pages > 0 => {
                let truncated_at = attr.size.div_ceil(BLOCK_BYTES);
                Self { shadow: None, truncated_at, original_pages: attr.pages }.save(
                    step,
                    file,
                    attr,
                    0,
                    truncated_at,
                )
            }
            _ => Ok(()),
        }
    }

    /// Calls `work` to add pages to the shadow file, which is created if need be. `work` runs in
    /// the present, and is given the shadow and its attributes. All its pages must be before `end`.
    pub(crate) fn extend(
        step: &mut Step<'_>,
        file: ObjectId,
        attr: &mut Attr,
        end: u64,
        work: impl FnOnce(&mut Step<'_>, ObjectId, &mut Attr) -> Result<()>,
    ) -> Result<()> {
        let (mut overlay, draft) =
            (Self::find(step, file)?.unwrap_or_default(), step.draft().ok_or(Refusal::Gone)?);
        let shadow_pages = step.in_present(|step| {
            let (shadow, mut shadow_attr) = match overlay.shadow {
                Some(shadow) => (shadow, object::attr(step, shadow)?),
                None => {
                    let shadow = ObjectId(step.fresh_number()?);
                    object::register(step, shadow, Kind::File)?;
                    let template = Template::new(Kind::File, 0, Uid(0), Gid(0));
                    (
                        shadow,
                        Attr { class: Class::Shadow(draft), ..Attr::new(&template, attr.ctime) },
                    )
                }
            };
            overlay.shadow = Some(shadow);
            work(step, shadow, &mut shadow_attr)?;
            shadow_attr.size = shadow_attr.size.max(end.saturating_mul(BLOCK_BYTES)).min(SIZE_MAX);
            object::save(step, shadow, &shadow_attr).map(|()| shadow_attr.pages)
        })?;
        overlay.save(step, file, attr, shadow_pages, end.max(attr.size.div_ceil(BLOCK_BYTES)))
    }

    /// Hides the file's original pages past `attr.size`, and frees those of the shadow.
    pub(crate) fn cut(step: &mut Step<'_>, file: ObjectId, attr: &mut Attr) -> Result<()> {
        let (mut overlay, end) =
            (Self::find(step, file)?.unwrap_or_default(), attr.size.div_ceil(BLOCK_BYTES));
        overlay.truncated_at = overlay.truncated_at.min(end);
        let trim = |step: &mut Step<'_>, shadow| {
            let mut shadow_attr = Attr { size: attr.size, ..object::attr(step, shadow)? };
            pages::trim(step, shadow, &mut shadow_attr)?;
            object::save(step, shadow, &shadow_attr).map(|()| shadow_attr.pages)
        };
        let shadow_pages =
            step.in_present(|step| overlay.shadow.map_or(Ok(0), |shadow| trim(step, shadow)))?;
        overlay.save(step, file, attr, shadow_pages, end)
    }

    /// Writes the overlay, and sets `attr.pages` to an estimate of at most `end`. That is exact for
    /// a file without holes, and otherwise may be too high. The commit counts the pages exactly.
    fn save(
        self,
        step: &mut Step<'_>,
        file: ObjectId,
        attr: &mut Attr,
        shadow_pages: u64,
        end: u64,
    ) -> Result<()> {
        attr.pages =
            self.original_pages.min(self.truncated_at).saturating_add(shadow_pages).min(end);
        if let Some(inherited) = &mut attr.upkeep.inherited {
            inherited.pages = inherited.pages.min(attr.pages.saturating_sub(shadow_pages));
        }
        step.put(Self::key(file), &self, &[])
    }
}
