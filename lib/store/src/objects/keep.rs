//! Keeps: a least number of versions for a name, which neither the ladder nor a lack of space takes.
//!
//! As in Cedar, a keep belongs to the name, so it outlasts an editor's rename. The versions are
//! chosen whenever the name gets a new one, and each then has a record on either side.

use crate::base::encoding::decode;
use crate::base::error::Result;
use crate::base::units::{EdgeId, Instant, ObjectId};
use crate::format::key::{Field, Key, PREFIX_BYTES};
use crate::format::name::check_name;
use crate::format::record::payload;
use crate::format::totals::SweepCause;
use crate::mvcc::past_records::request_sweep;
use crate::mvcc::step::Step;
use crate::mvcc::{instants, kept_versions};
use crate::objects::edge::{self, Edge};
use crate::objects::{index, versions};

pub const KEEP_MAX: u16 = 1000;
/// Of a file with more names than this, the others learn of a new version when they next change.
const NAMES_MAX: usize = 16;
const RELEASES_PER_STEP: usize = 8;

#[derive(Clone)]
pub(crate) struct Kept {
    index: ObjectId,
    name: Vec<u8>,
    at: Instant,
    file: ObjectId,
}

fn setting_key(index: ObjectId, name: Option<&[u8]>) -> Key {
    name.map_or(kept_versions::key(index, Field::Main), |name| {
        kept_versions::key(index, Field::Name).with(name)
    })
}

impl Kept {
    fn keys(&self) -> [Key; 2] {
        [
            kept_versions::name_prefix(self.index, &self.name).numbered(self.at.0),
            kept_versions::key(self.file, Field::Back)
                .numbered(self.at.0)
                .numbered(self.index.0)
                .with(&self.name),
        ]
    }

    fn gather(step: &mut Step<'_>, prefix: &Key, most: usize) -> Result<Vec<Self>> {
        step.gather(prefix, prefix.len(), most, |_, value| {
            let (index, name, at, file) = decode(payload(value)?)?;
            Ok(Self { index, name, at, file })
        })
    }

    fn pin(&self, step: &mut Step<'_>) -> Result<()> {
        let value = step.encode_record(&(self.index, &self.name, self.at, self.file), &[])?;
        self.keys().into_iter().try_for_each(|key| step.write_history(key, &value))
    }

    fn release(&self, step: &mut Step<'_>) -> Result<()> {
        self.keys().into_iter().try_for_each(|key| step.delete(key))?;
        request_sweep(step, SweepCause::Release)
    }
}

/// Sets the keep of one name, or of all names below an index. `None` leaves it to those above.
/// It takes effect as each name is refreshed.
pub fn set(
    step: &mut Step<'_>,
    index: ObjectId,
    name: Option<&[u8]>,
    count: Option<u16>,
) -> Result<()> {
    name.map_or(Ok(()), check_name)?;
    step.totals_mut()?.history.has_keeps = true;
    match count {
        Some(count) => step.put(setting_key(index, name), &count.min(KEEP_MAX), &[]),
        None => step.delete(setting_key(index, name)),
    }
}

/// Whether a name has a keep of its own, which outlasts its files and their history.
pub fn is_set(step: &mut Step<'_>, index: ObjectId, name: &[u8]) -> Result<bool> {
    Ok(step.get::<u16>(&setting_key(index, Some(name)))?.is_some())
}

/// The keep of a name, or else that of the nearest index above it that has one.
pub fn get(step: &mut Step<'_>, index: ObjectId, name: Option<&[u8]>) -> Result<u16> {
    if !step.totals().history.has_keeps {
        return Ok(0);
    } else if let Some(own) = step.get(&setting_key(index, name))? {
        return Ok(own);
    }
    Ok(index::climb(step, index, |step, above| step.get(&setting_key(above, None)))?.unwrap_or(0))
}

/// Makes the kept versions of a name its latest ones.
pub fn refresh(step: &mut Step<'_>, index: ObjectId, name: &[u8]) -> Result<()> {
    if !step.totals().history.has_keeps || step.draft().is_some() {
        return Ok(());
    }
    let count = usize::from(get(step, index, Some(name))?);
    let mut kept = Kept::gather(step, &kept_versions::name_prefix(index, name), usize::MAX)?;
    // A file that was half written when it was kept is no version once it has been closed.
    if let Some(last) = kept.last()
        && versions::find(step, index, name, last.at)?.is_none()
    {
        last.release(step)?;
        kept.pop();
    }
    let pinned = kept.len();
    if count > 0 {
        // With too few, it may be that the keep is new, and older versions count too.
        let after =
            kept.last().filter(|_| pinned >= count).map_or(Instant::default(), |last| last.at);
        let found = versions::list(step, index, name, after, usize::MAX)?.into_iter();
        let found = found.filter(|version| {
            !version.attr.is_index() && kept.iter().all(|kept| kept.at != version.at)
        });
        kept.extend(Vec::from_iter(found.map(|version| Kept {
            index,
            name: name.to_vec(),
            at: version.at,
            file: version.object,
        })));
    }
    let mut kept: Vec<_> =
        kept.into_iter().enumerate().map(|(place, kept)| (kept, place < pinned)).collect();
    kept.sort_by_key(|(kept, _)| kept.at);
    let surplus = kept.len().saturating_sub(count);
    for (place, (kept, is_pinned)) in kept.into_iter().enumerate() {
        if is_pinned && place < surplus {
            kept.release(step)?;
        } else if !is_pinned && place >= surplus {
            instants::make_instant(step)?;
            kept.pin(step)?;
        }
    }
    Ok(())
}

/// Refreshes the names of a file.
pub fn refresh_file(step: &mut Step<'_>, file: ObjectId) -> Result<()> {
    if step.totals().history.has_keeps {
        for edge in edge::edges_to(step, file, EdgeId::default(), NAMES_MAX)? {
            refresh(step, edge.index, &edge.name)?;
        }
    }
    Ok(())
}

/// Stops keeping a file under a name that it has been moved from, as a draft's is.
pub fn follow_rename(step: &mut Step<'_>, edge: &Edge) -> Result<()> {
    if step.totals().history.has_keeps && step.draft().is_none() {
        let kept = Kept::gather(step, &kept_versions::name_prefix(edge.index, &edge.name), 2)?;
        if let [only] = &kept[..]
            && only.file == edge.target
            && step.get_bytes(&setting_key(edge.index, Some(&edge.name)))?.is_none()
        {
            only.release(step)?;
        }
    }
    Ok(())
}

/// Stops keeping a few versions of a file, and says whether there were any.
pub(crate) fn release_file(step: &mut Step<'_>, file: ObjectId) -> Result<bool> {
    release_some(step, &kept_versions::key(file, Field::Back))
}

fn release_some(step: &mut Step<'_>, prefix: &Key) -> Result<bool> {
    let kept = Kept::gather(step, prefix, RELEASES_PER_STEP)?;
    kept.iter().try_for_each(|kept| kept.release(step)).map(|()| !kept.is_empty())
}

/// Removes a few of the keeps of an index that is being freed, and says whether it had any.
pub(crate) fn remove_some(step: &mut Step<'_>, index: ObjectId) -> Result<bool> {
    if !step.totals().history.has_keeps {
        return Ok(false);
    }
    release_some(step, &kept_versions::key(index, Field::Edge))?;
    let keys =
        step.gather(&kept_versions::key(index, Field::Main), PREFIX_BYTES - 1, 1, |key, _| {
            Ok(Key::from(key))
        })?;
    let settings =
        keys.iter().filter(|own| !own.starts_with(&kept_versions::key(index, Field::Edge)));
    settings.cloned().try_for_each(|key| step.delete(key)).map(|()| !keys.is_empty())
}

/// Whether a record of a kept version has its twin.
pub(crate) fn is_whole(step: &mut Step<'_>, own: &Key) -> Result<bool> {
    let Some(kept) = Kept::gather(step, own, 1)?.pop().filter(|kept| kept.keys().contains(own))
    else {
        return Ok(false);
    };
    kept.keys().iter().try_fold(true, |whole, key| Ok(whole && step.get_bytes(key)?.is_some()))
}
