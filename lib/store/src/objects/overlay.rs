//! The pages that a draft has written to a file. They belong to a shadow, at the same places, and
//! hide the file's own.

use crate::base::block::BLOCK_BYTES;
use crate::base::error::{Refusal, Result};
use crate::base::units::{Gid, ObjectId, Uid};
use crate::base::would_block::{WaitFor, WouldBlock};
use crate::format::key::{Field, Key};
use crate::mvcc::step::Step;
use crate::objects::attr::{Attr, Class, Kind, SIZE_MAX, Template};
use crate::objects::{object, pages};
use borsh::{BorshDeserialize, BorshSerialize};

#[derive(Clone, Copy, Default, BorshSerialize, BorshDeserialize)]
pub(crate) struct Overlay {
    pub shadow: Option<ObjectId>,
    /// The file's own pages from here on have been cut off.
    pub floor: u64,
    /// How many pages the file had.
    found_pages: u64,
}

impl Overlay {
    fn key(file: ObjectId) -> Key {
        Key::object(file, Field::Extent)
    }

    pub(crate) fn find(step: &mut Step<'_>, file: ObjectId) -> Result<Option<Self>> {
        debug_assert!(step.draft().is_some(), "only a draft has overlays");
        step.get(&Self::key(file))
    }

    /// Readies a file for a change of its contents.
    pub(crate) fn prepare(step: &mut Step<'_>, file: ObjectId, attr: &mut Attr) -> Result<()> {
        attr.trimming = false;
        match Self::find(step, file)? {
            Some(Self { shadow: Some(shadow), .. }) => {
                let is_trimming = step.in_present(|step| object::attr(step, shadow))?.trimming;
                if is_trimming {
                    Err(WouldBlock::new(WaitFor::Trim(shadow)).into())
                } else {
                    Ok(())
                }
            }
            None if attr.pages > 0 => {
                let floor = attr.size.div_ceil(BLOCK_BYTES);
                Self { shadow: None, floor, found_pages: attr.pages }
                    .save(step, file, attr, 0, floor)
            }
            _ => Ok(()),
        }
    }

    /// Has `work` give the shadow pages, of which none is at or past `end`.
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
            let (shadow, mut own) = match overlay.shadow {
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
            work(step, shadow, &mut own)?;
            own.size = own.size.max(end.saturating_mul(BLOCK_BYTES)).min(SIZE_MAX);
            object::save(step, shadow, &own).map(|()| own.pages)
        })?;
        overlay.save(step, file, attr, shadow_pages, end.max(attr.size.div_ceil(BLOCK_BYTES)))
    }

    /// Hides the pages past `attr.size`.
    pub(crate) fn cut(step: &mut Step<'_>, file: ObjectId, attr: &mut Attr) -> Result<()> {
        let (mut overlay, end) =
            (Self::find(step, file)?.unwrap_or_default(), attr.size.div_ceil(BLOCK_BYTES));
        overlay.floor = overlay.floor.min(end);
        let trim = |step: &mut Step<'_>, shadow| {
            let mut own = Attr { size: attr.size, ..object::attr(step, shadow)? };
            pages::trim(step, shadow, &mut own)?;
            object::save(step, shadow, &own).map(|()| own.pages)
        };
        let shadow_pages =
            step.in_present(|step| overlay.shadow.map_or(Ok(0), |shadow| trim(step, shadow)))?;
        overlay.save(step, file, attr, shadow_pages, end)
    }

    /// Until the commit counts them, a file's pages are known exactly only if it has no holes.
    /// Otherwise this errs on the high side.
    fn save(
        self,
        step: &mut Step<'_>,
        file: ObjectId,
        attr: &mut Attr,
        shadow_pages: u64,
        end: u64,
    ) -> Result<()> {
        attr.pages = self.found_pages.min(self.floor).saturating_add(shadow_pages).min(end);
        step.put(Self::key(file), &self, &[])
    }
}
