//! [`Contents`]: the data of one file, in whatever view a step has.
//!
//! All reading and writing of file data goes through this type, so no other code needs to know
//! where the data of each view lives:
//!
//! - in the present, in the file's extents and its dirty pages;
//! - at an instant, in those of its extents, past or present, that were alive then;
//! - in a draft, in an [`Overlay`], whose pages hide those that the draft is based on.
//!
//! A small file has no pages in any view. Its bytes are *inline*, in one catalog record.

use crate::base::block::{BLOCK_BYTES, BLOCK_SIZE, Page, SummedPage, ZEROS};
use crate::base::error::{Damage, Refusal, Result};
use crate::base::units::ObjectId;
use crate::base::would_block::{WaitFor, WouldBlock};
use crate::engine::bypass::Bypass;
use crate::format::attr::{Attr, Class, Kind};
use crate::format::extent::{Extent, Ownership};
use crate::format::key::{Field, Key};
use crate::mvcc::extent_map::ExtentMap;
use crate::mvcc::step::Step;
use crate::mvcc::view::View;
use crate::objects::overlay::Overlay;
use crate::objects::pages;
use crate::objects::sink::Sink;
use smallvec::{SmallVec, smallvec};
use std::ops::Range;

/// The data of one file. Its methods must be called in the view that it was made in. Those that
/// take the file's attributes update them, and leave it to the caller to save them.
#[derive(Clone, Copy)]
pub(crate) struct Contents {
    file: ObjectId,
    view: View,
    /// The extents that the view shows, or that its draft is based on.
    base: ExtentMap,
}

/// One extent map that is being read, up to the page `end`.
struct MapCursor {
    map: ExtentMap,
    end: u64,
    extents: std::iter::Peekable<std::vec::IntoIter<Extent>>,
}

/// The numbers of the pages that a range of bytes touches.
pub(crate) fn pages_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES)
}

/// The part of a page that lies within `bytes`.
pub(crate) fn part_of(page: u64, bytes: &Range<u64>) -> Range<usize> {
    debug_assert!(pages_of(bytes).contains(&page), "the page is outside the range");
    let start = page * BLOCK_BYTES;
    bytes.start.saturating_sub(start) as usize..(bytes.end - start).min(BLOCK_BYTES) as usize
}

/// The key of the record that holds a small file's bytes.
pub(crate) fn inline_key(file: ObjectId) -> Key {
    Key::object(file, Field::Inline)
}

impl Contents {
    /// The data that `file` has in the step's view.
    pub(crate) fn of(step: &Step<'_>, file: ObjectId) -> Self {
        Self { file, view: step.view(), base: ExtentMap { file, at: step.view_instant() } }
    }

    /// The data that `file` has in another view. Only [`Self::extents`] may be asked of it.
    pub(crate) fn in_view(step: &mut Step<'_>, view: View, file: ObjectId) -> Result<Self> {
        step.within(view, |step| Ok(Self::of(step, file)))
    }

    /// Whether the view is a draft, so that writes go to an overlay.
    fn is_drafted(self, step: &Step<'_>) -> bool {
        debug_assert_eq!(self.view, step.view(), "file data is used in another view than its own");
        matches!(self.view, View::Draft(_))
    }

    /// The bytes of a small file.
    pub(crate) fn inline<'s>(self, step: &'s mut Step<'_>) -> Result<&'s [u8]> {
        let missing = Damage::Data { object: self.file, offset: 0 };
        Ok(step.get_bytes(&inline_key(self.file))?.ok_or(missing)?)
    }

    /// Up to `most` of the extents that hold any of `pages`, for comparing or sharing blocks. The
    /// step waits until dirty pages among them have blocks. A draft's own writes are not included.
    pub(crate) fn extents(
        self,
        step: &mut Step<'_>,
        pages: Range<u64>,
        most: usize,
    ) -> Result<Vec<Extent>> {
        self.base.require_placed(step, pages.start..pages.end.max(pages.start))?;
        self.base.extents(step, pages, most)
    }

    /// Gives `sink` a range of the bytes of a file that has pages. Holes read as zeros.
    pub(crate) fn read_pages(
        self,
        step: &mut Step<'_>,
        bytes: &Range<u64>,
        sink: &mut impl Sink,
    ) -> Result<()> {
        let pages = pages_of(bytes);
        // The maps to try for each page, in order: the draft's shadow file if there is one, and
        // then the base, up to where the draft has truncated it.
        let mut maps: SmallVec<[_; 2]> = smallvec![(self.base, pages.end)];
        if self.is_drafted(step)
            && let Some(overlay) = Overlay::find(step, self.file)?
        {
            maps[0].1 = overlay.truncated_at.min(pages.end);
            maps.insert_many(
                0,
                overlay.shadow.map(|shadow| (ExtentMap::present(shadow), pages.end)),
            );
        }
        let mut cursors = SmallVec::<[MapCursor; 2]>::new();
        for (map, end) in maps {
            let extents = map.extents(step, pages.start..end, usize::MAX)?.into_iter().peekable();
            cursors.push(MapCursor { map, end, extents });
        }
        'pages: for number in pages.clone() {
            let (part, cache) = (part_of(number, bytes), step.state().cache());
            for MapCursor { map, end, extents } in
                cursors.iter_mut().filter(|cursor| number < cursor.end)
            {
                while extents.next_if(|extent| extent.pages().end <= number).is_some() {}
                let page = match extents.peek().filter(|extent| extent.first.0 <= number) {
                    Some(extent) if extent.ownership == Ownership::Erased => {
                        return Err(Refusal::Gone.into());
                    }
                    Some(extent) => match cache.get(extent.locate(number).0) {
                        None => {
                            return Err(map.request_pages(step, self.file, number..*end)?.into());
                        }
                        page => page,
                    },
                    None => cache
                        .dirty_page(map.file, number)
                        .filter(|dirty| map.sees(dirty.birth))
                        .map(|dirty| &dirty.page),
                };
                if let Some(page) = page {
                    sink.share(page, part);
                    continue 'pages;
                }
            }
            sink.copy(&ZEROS[part]);
        }
        step.state().cache().hits.own().add(pages.end - pages.start);
        Ok(())
    }

    /// See [`ExtentMap::bypass`]. A draft's reads never do that.
    pub(crate) fn bypass(self, step: &mut Step<'_>, bytes: &Range<u64>) -> Result<Option<Bypass>> {
        if self.is_drafted(step) { Ok(None) } else { self.base.bypass(step, bytes) }
    }

    /// A copy of one page, for changing. Any part of it past the end of the file is zeros.
    pub(crate) fn copy_page(self, step: &mut Step<'_>, number: u64) -> Result<Page> {
        let mut bytes = Vec::with_capacity(BLOCK_SIZE);
        self.read_pages(step, &(number * BLOCK_BYTES..(number + 1) * BLOCK_BYTES), &mut bytes)?;
        Ok(Page::holding(&bytes))
    }

    /// Updates `attr` for a change that reaches as far as the byte `end`. Refuses the change if the
    /// file is immutable, or another writer has a draft of it.
    pub(crate) fn begin_writing(
        self,
        step: &mut Step<'_>,
        attr: &mut Attr,
        end: u64,
    ) -> Result<()> {
        attr.touch(step.begin_change()?);
        attr.unfinished = attr.kind == Kind::File;
        if attr.class == Class::Immutable {
            Err(Refusal::Immutable.into())
        } else if self.is_drafted(step) {
            Overlay::prepare(step, self.file, attr)
        } else if step.tables.drafts.is_writing(self.file) {
            Err(Refusal::BeingWritten.into())
        } else if attr.upkeep.trimming && end > attr.size {
            // Growing now would bring back old data that a truncation has yet to free.
            Err(WouldBlock::new(WaitFor::Trim(self.file)).into())
        } else {
            Ok(())
        }
    }

    /// Sets the bytes of a small file, or with `None` removes them.
    pub(crate) fn set_inline(
        self,
        step: &mut Step<'_>,
        attr: &mut Attr,
        bytes: Option<&[u8]>,
    ) -> Result<()> {
        attr.inline = bytes.is_some();
        let value = bytes.map(|bytes| step.encode_record(&(), bytes)).transpose()?;
        if self.is_drafted(step) {
            return step.set(inline_key(self.file), value.as_deref());
        }
        let horizon = pages::horizon(step, attr)?;
        step.supersede(inline_key(self.file), value.as_deref(), horizon)
    }

    /// Replaces as many pages as `new` has, starting with the page `first`.
    pub(crate) fn replace_pages(
        self,
        step: &mut Step<'_>,
        attr: &mut Attr,
        first: u64,
        new: Vec<SummedPage>,
    ) -> Result<()> {
        if !self.is_drafted(step) {
            return pages::replace(step, self.file, attr, first, new);
        }
        let end = first + new.len() as u64;
        Overlay::extend(step, self.file, attr, end, |step, shadow, attr| {
            pages::replace(step, shadow, attr, first, new)
        })
    }

    /// Makes this file share the blocks that `source` has in `extents`, at the same pages. The view
    /// must be a draft, and the extents must be in order.
    pub(crate) fn borrow(
        self,
        step: &mut Step<'_>,
        attr: &mut Attr,
        source: ObjectId,
        extents: Vec<Extent>,
    ) -> Result<()> {
        let Some(end) = extents.last().map(|last| last.pages().end) else { return Ok(()) };
        Overlay::prepare(step, self.file, attr)?;
        Overlay::extend(step, self.file, attr, end, |step, shadow, shadow_attr| {
            extents.into_iter().try_for_each(|extent| {
                pages::attach(step, shadow, shadow_attr, extent.lent_by(source)?)
            })
        })
    }

    /// Removes the data past `attr.size`, and zeroes the rest of the last page. If there is too
    /// much to free in one step, it sets `attr.upkeep.trimming`.
    pub(crate) fn cut(self, step: &mut Step<'_>, attr: &mut Attr) -> Result<()> {
        if attr.inline && attr.size == 0 {
            return self.set_inline(step, attr, None);
        } else if attr.inline {
            let inline = self.inline(step)?;
            let kept = inline[..inline.len().min(attr.size as usize)].to_vec();
            return self.set_inline(step, attr, Some(&kept));
        } else if attr.pages == 0 {
            attr.upkeep.trimming = false;
            return Ok(());
        }
        let (last, kept) = (attr.size / BLOCK_BYTES, (attr.size % BLOCK_BYTES) as usize);
        if kept > 0 {
            let mut page = self.copy_page(step, last)?;
            if page[kept..] != ZEROS[kept..] {
                page.bytes_mut()[kept..].fill(0);
                self.replace_pages(step, attr, last, vec![page.into()])?;
            }
        }
        if self.is_drafted(step) {
            Overlay::cut(step, self.file, attr)
        } else {
            pages::trim(step, self.file, attr)
        }
    }
}
