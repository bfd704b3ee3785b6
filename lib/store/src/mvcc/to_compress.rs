//! Telling the compressor where to look.
//!
//! The regions themselves are only in memory. While there are any, the catalog has one record, the
//! *reminder*. So after a restart the compressor knows to search for extents born since then.

use crate::base::error::Result;
use crate::base::units::{Instant, ObjectId};
use crate::format::key::{Field, Key, Space};
use crate::format::record::birth_of;
use crate::mvcc::step::Step;
use crate::tables::to_compress::Region;
use std::ops::Range;

pub(crate) fn reminder_key() -> Key {
    Key::new(Space::Compression, ObjectId::default(), Field::Back)
}

/// The birth of the reminder, if there is one.
pub(crate) fn reminder(step: &mut Step<'_>) -> Result<Option<Instant>> {
    step.raw_get(&reminder_key())?.map(birth_of).transpose()
}

/// Has the compressor look at some pages of a file, once they have stopped changing. The image must
/// have the newest format.
pub(crate) fn note(step: &mut Step<'_>, file: ObjectId, pages: Range<u64>) -> Result<()> {
    for region in Region::covering(file, pages) {
        if !step.tables.to_compress.is_noted(region) {
            if reminder(step)?.is_none() {
                // This one small record must not make a deletion wait for room.
                let (value, growth) = (step.encode_record(&(), &[])?, step.effects.growth_bytes);
                step.write(reminder_key(), Some(&value))?;
                step.effects.growth_bytes = growth;
            }
            step.tables.write()?.to_compress.note(region);
            step.signals().compress.raise(false);
        }
    }
    Ok(())
}

/// Like [`note`], for pages that have just been written, and only if compression may be on.
pub(crate) fn note_written(step: &mut Step<'_>, file: ObjectId, pages: Range<u64>) -> Result<()> {
    if step.tables.to_compress.is_on { note(step, file, pages) } else { Ok(()) }
}
