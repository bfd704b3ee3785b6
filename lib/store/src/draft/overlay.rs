//! The pages that a draft has written to a file. They belong to a shadow, at the same places, and
//! hide the file's own.

use crate::{
    BLOCK_BYTES, Gid, ObjectId, Refusal, Result, Stall, Txn, Uid,
    catalog::{Key, key::Field},
    class::Class,
    file,
    object::{self, Attr, Kind, Template},
    objects::pages,
    stall::Need,
    view::Lens,
};
use borsh::{BorshDeserialize, BorshSerialize};

#[derive(Clone, Copy, Default, BorshSerialize, BorshDeserialize)]
pub struct Overlay {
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

    pub fn find(tx: &mut Txn<'_>, file: ObjectId) -> Result<Option<Self>> {
        if tx.draft().is_some() { tx.get(&Self::key(file)) } else { Ok(None) }
    }

    /// Readies a file for a change of its contents.
    pub fn prepare(tx: &mut Txn<'_>, file: ObjectId, attr: &mut Attr) -> Result<()> {
        attr.trimming = false;
        match Self::find(tx, file)? {
            Some(Self { shadow: Some(shadow), .. }) => {
                let is_trimming =
                    tx.through(Lens::default(), |tx| object::attr(tx, shadow))?.trimming;
                if is_trimming { Err(Stall::new(Need::Trim(shadow)).into()) } else { Ok(()) }
            }
            None if attr.pages > 0 => {
                let floor = attr.size.div_ceil(BLOCK_BYTES);
                Self { shadow: None, floor, found_pages: attr.pages }.save(tx, file, attr, 0, floor)
            }
            _ => Ok(()),
        }
    }

    /// Has `work` give the shadow pages, of which none is at or past `end`.
    pub fn extend(
        tx: &mut Txn<'_>,
        file: ObjectId,
        attr: &mut Attr,
        end: u64,
        work: impl FnOnce(&mut Txn<'_>, ObjectId, &mut Attr) -> Result<()>,
    ) -> Result<()> {
        let (mut overlay, draft) =
            (Self::find(tx, file)?.unwrap_or_default(), tx.draft().ok_or(Refusal::Gone)?);
        let shadow_pages = tx.through(Lens::default(), |tx| {
            let (shadow, mut own) = match overlay.shadow {
                Some(shadow) => (shadow, object::attr(tx, shadow)?),
                None => {
                    let shadow = ObjectId(tx.fresh_number()?);
                    object::register(tx, shadow, Kind::File)?;
                    let template = Template::new(Kind::File, 0, Uid(0), Gid(0));
                    (
                        shadow,
                        Attr { class: Class::Shadow(draft), ..Attr::new(&template, attr.ctime) },
                    )
                }
            };
            overlay.shadow = Some(shadow);
            work(tx, shadow, &mut own)?;
            own.size = own.size.max(end.saturating_mul(BLOCK_BYTES)).min(file::SIZE_MAX);
            object::save(tx, shadow, &own).map(|()| own.pages)
        })?;
        overlay.save(tx, file, attr, shadow_pages, end.max(attr.size.div_ceil(BLOCK_BYTES)))
    }

    /// Hides the pages past `attr.size`.
    pub fn cut(tx: &mut Txn<'_>, file: ObjectId, attr: &mut Attr) -> Result<()> {
        let (mut overlay, end) =
            (Self::find(tx, file)?.unwrap_or_default(), attr.size.div_ceil(BLOCK_BYTES));
        overlay.floor = overlay.floor.min(end);
        let trim = |tx: &mut Txn<'_>, shadow| {
            let mut own = Attr { size: attr.size, ..object::attr(tx, shadow)? };
            pages::trim(tx, shadow, &mut own)?;
            object::save(tx, shadow, &own).map(|()| own.pages)
        };
        let shadow_pages = tx.through(Lens::default(), |tx| {
            overlay.shadow.map_or(Ok(0), |shadow| trim(tx, shadow))
        })?;
        overlay.save(tx, file, attr, shadow_pages, end)
    }

    /// Until the commit counts them, a file's pages are known exactly only if it has no holes.
    /// Otherwise this errs on the high side.
    fn save(
        self,
        tx: &mut Txn<'_>,
        file: ObjectId,
        attr: &mut Attr,
        shadow_pages: u64,
        end: u64,
    ) -> Result<()> {
        attr.pages = self.found_pages.min(self.floor).saturating_add(shadow_pages).min(end);
        tx.put(Self::key(file), &self, &[])
    }
}
