//! Keeps: a least number of versions that a name retains, whatever the retention policy says and
//! however short space is.
//!
//! As in the Cedar file system, a keep belongs to the name and not to the file. So it still applies
//! after an editor has saved by renaming a new file over the old one. Whenever the name gets a new
//! version, the versions to keep are chosen again.
//!
//! Invariants: each kept version has two records with the same value, one under the name and one
//! under the file.

use crate::base::encoding::decode;
use crate::base::error::Result;
use crate::base::units::{EdgeId, Instant, ObjectId};
use crate::format::edge::Edge;
use crate::format::key::{Field, Key, PREFIX_BYTES};
use crate::format::name::check_name;
use crate::format::record::payload;
use crate::format::totals::SweepCause;
use crate::mvcc::past_records::request_sweep;
use crate::mvcc::step::Step;
use crate::mvcc::{instants, kept_versions};
use crate::objects::{edge, index, versions};

/// The most versions that a name can keep.
pub const KEEP_MAX: u16 = 1000;
/// How many of a file's names are refreshed when it gets a new version. Any others catch up when
/// they are next refreshed.
const NAMES_MAX: usize = 16;
/// How many kept versions one step releases while their file or index is being freed.
const RELEASES_PER_STEP: usize = 8;

/// One kept version: `name` in `index` had the contents of `file` from the instant `at`.
#[derive(Clone)]
struct KeptVersion {
    index: ObjectId,
    name: Vec<u8>,
    at: Instant,
    file: ObjectId,
}

/// The key of the count that is set for one name, or with `None` for all below the index.
fn setting_key(index: ObjectId, name: Option<&[u8]>) -> Key {
    name.map_or(kept_versions::key(index, Field::Main), |name| {
        kept_versions::key(index, Field::Name).with(name)
    })
}

impl KeptVersion {
    /// The keys of its two records: under the name, and under the file.
    fn keys(&self) -> [Key; 2] {
        [
            kept_versions::name_prefix(self.index, &self.name).numbered(self.at.0),
            kept_versions::key(self.file, Field::Back)
                .numbered(self.at.0)
                .numbered(self.index.0)
                .with(&self.name),
        ]
    }

    /// Up to `most` of the kept versions whose keys begin with `prefix`.
    fn gather(step: &mut Step<'_>, prefix: &Key, most: usize) -> Result<Vec<Self>> {
        step.gather(prefix, prefix.len(), most, |_, value| {
            let (index, name, at, file) = decode(payload(value)?)?;
            Ok(Self { index, name, at, file })
        })
    }

    /// Starts keeping this version.
    fn pin(&self, step: &mut Step<'_>) -> Result<()> {
        let value = step.encode_record(&(self.index, &self.name, self.at, self.file), &[])?;
        self.keys().into_iter().try_for_each(|key| step.write_history(key, &value))
    }

    /// Stops keeping this version, and asks for a sweep to free what only it needed.
    fn release(&self, step: &mut Step<'_>) -> Result<()> {
        self.keys().into_iter().try_for_each(|key| step.delete(key))?;
        request_sweep(step, SweepCause::Release)
    }
}

/// Sets how many versions one name keeps, or with no `name`, all the names below `index`. A `count`
/// of `None` removes the setting, so that one from above applies. The change takes effect for each
/// name at its next [`refresh`].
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

/// How many versions a name keeps: its own setting, or else that of the nearest index at or above
/// `index` that has one, or else 0.
pub fn get(step: &mut Step<'_>, index: ObjectId, name: Option<&[u8]>) -> Result<u16> {
    if !step.totals().history.has_keeps {
        return Ok(0);
    } else if let Some(count) = step.get(&setting_key(index, name))? {
        return Ok(count);
    }
    Ok(index::find_in_ancestors(step, index, |step, above| step.get(&setting_key(above, None)))?
        .unwrap_or(0))
}

/// Chooses again which versions of a name are kept: the latest ones, as many as its keep says. In a
/// draft this does nothing, and the commit does it instead.
pub fn refresh(step: &mut Step<'_>, index: ObjectId, name: &[u8]) -> Result<()> {
    if !step.totals().history.has_keeps
        || step.draft().is_some()
        || step.tables.forks.is_discarded(index)
    {
        return Ok(());
    }
    let count = usize::from(get(step, index, Some(name))?);
    let mut kept = KeptVersion::gather(step, &kept_versions::name_prefix(index, name), usize::MAX)?;
    // The last one may have been kept while it was half written. If the writer has gone on since,
    // it no longer counts as a version.
    if let Some(last) = kept.last()
        && versions::find(step, index, name, last.at)?.is_none()
    {
        last.release(step)?;
        kept.pop();
    }
    let pinned = kept.len();
    if count > 0 {
        // Normally only versions after the last kept one are candidates. If too few are kept, the
        // keep may be new or larger, so older versions are candidates too.
        let after =
            kept.last().filter(|_| pinned >= count).map_or(Instant::default(), |last| last.at);
        let found = versions::list(step, index, name, after, usize::MAX)?.into_iter();
        let found = found.filter(|version| {
            !version.attr.is_index() && kept.iter().all(|kept| kept.at != version.at)
        });
        kept.extend(Vec::from_iter(found.map(|version| KeptVersion {
            index,
            name: name.to_vec(),
            at: version.at,
            file: version.object,
        })));
    }
    let mut kept: Vec<_> =
        kept.into_iter().enumerate().map(|(position, kept)| (kept, position < pinned)).collect();
    kept.sort_by_key(|(kept, _)| kept.at);
    let surplus = kept.len().saturating_sub(count);
    for (position, (kept, is_pinned)) in kept.into_iter().enumerate() {
        if is_pinned && position < surplus {
            kept.release(step)?;
        } else if !is_pinned && position >= surplus {
            instants::make_instant(step)?;
            kept.pin(step)?;
        }
    }
    Ok(())
}

/// Calls [`refresh`] for the names of a file, or for the first 16 if it has more.
pub fn refresh_file(step: &mut Step<'_>, file: ObjectId) -> Result<()> {
    if step.totals().history.has_keeps {
        for edge in edge::edges_to(step, file, EdgeId::default(), NAMES_MAX)? {
            refresh(step, edge.index, &edge.name)?;
        }
    }
    Ok(())
}

/// Call this after renaming `edge`. If the old name keeps only one version, of this file, and has
/// no keep of its own, that version is released. Otherwise each temporary file that an editor saves
/// through would be kept for ever under its temporary name.
pub fn follow_rename(step: &mut Step<'_>, edge: &Edge) -> Result<()> {
    if step.totals().history.has_keeps && step.draft().is_none() {
        let kept =
            KeptVersion::gather(step, &kept_versions::name_prefix(edge.index, &edge.name), 2)?;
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

/// Releases a few of the kept versions under `prefix`, and says whether there were any.
fn release_some(step: &mut Step<'_>, prefix: &Key) -> Result<bool> {
    let kept = KeptVersion::gather(step, prefix, RELEASES_PER_STEP)?;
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
        keys.iter().filter(|key| !key.starts_with(&kept_versions::key(index, Field::Edge)));
    settings.cloned().try_for_each(|key| step.delete(key)).map(|()| !keys.is_empty())
}

/// Whether the record at `record_key` is one of a kept version's two, and both exist.
pub(crate) fn has_both_records(step: &mut Step<'_>, record_key: &Key) -> Result<bool> {
    let Some(kept) = KeptVersion::gather(step, record_key, 1)?
        .pop()
        .filter(|kept| kept.keys().contains(record_key))
    else {
        return Ok(false);
    };
    kept.keys().iter().try_fold(true, |whole, key| Ok(whole && step.get_bytes(key)?.is_some()))
}
