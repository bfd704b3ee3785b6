//! Keeps: a least number of versions for a name, which neither the ladder nor a lack of space takes.
//!
//! As in Cedar, a keep belongs to the name, so it outlasts an editor's rename. The versions are
//! chosen whenever the name gets a new one, and each then has a record on either side.

use super::{Cause, fix, request_sweep, versions};
use crate::{
    EdgeId, Instant, ObjectId, Result, Txn,
    block::decode,
    catalog::{
        Key, Past,
        key::{Field, PREFIX_BYTES, Space, leading_number},
    },
    index,
    txn::payload,
};

pub const KEEP_MAX: u16 = 1000;
/// Of a file with more names than this, the others learn of a new version when they next change.
const NAMES_MAX: usize = 16;
const RELEASES_PER_STEP: usize = 8;

#[derive(Clone)]
pub(super) struct Kept {
    index: ObjectId,
    name: Vec<u8>,
    at: Instant,
    file: ObjectId,
}

fn key(object: ObjectId, field: Field) -> Key {
    Key::new(Space::Keep, object, field)
}

fn setting_key(index: ObjectId, name: Option<&[u8]>) -> Key {
    name.map_or(key(index, Field::Main), |name| key(index, Field::Name).with(name))
}

fn name_prefix(index: ObjectId, name: &[u8]) -> Key {
    key(index, Field::Edge).with(name).with(&[0])
}

impl Kept {
    fn keys(&self) -> [Key; 2] {
        [
            name_prefix(self.index, &self.name).numbered(self.at.0),
            key(self.file, Field::Back).numbered(self.at.0).numbered(self.index.0).with(&self.name),
        ]
    }

    fn gather(tx: &mut Txn<'_>, prefix: &Key, most: usize) -> Result<Vec<Self>> {
        tx.gather(prefix, prefix.len(), most, |_, value| {
            let (index, name, at, file) = decode(payload(value)?)?;
            Ok(Self { index, name, at, file })
        })
    }

    fn pin(&self, tx: &mut Txn<'_>) -> Result<()> {
        let value = tx.newborn(&(self.index, &self.name, self.at, self.file), &[])?;
        self.keys().into_iter().try_for_each(|key| tx.write_history(key, &value))
    }

    fn release(&self, tx: &mut Txn<'_>) -> Result<()> {
        self.keys().into_iter().try_for_each(|key| tx.delete(key))?;
        request_sweep(tx, Cause::Release)
    }
}

/// Sets the keep of one name, or of all names below an index. `None` leaves it to those above.
/// It takes effect as each name is refreshed.
pub fn set(
    tx: &mut Txn<'_>,
    index: ObjectId,
    name: Option<&[u8]>,
    count: Option<u16>,
) -> Result<()> {
    name.map_or(Ok(()), index::check_name)?;
    tx.totals_mut()?.history.has_keeps = true;
    match count {
        Some(count) => tx.put(setting_key(index, name), &count.min(KEEP_MAX), &[]),
        None => tx.delete(setting_key(index, name)),
    }
}

/// Whether a name has a keep of its own, which outlasts its files and their history.
pub fn is_set(tx: &mut Txn<'_>, index: ObjectId, name: &[u8]) -> Result<bool> {
    Ok(tx.get::<u16>(&setting_key(index, Some(name)))?.is_some())
}

/// The keep of a name, or else that of the nearest index above it that has one.
pub fn get(tx: &mut Txn<'_>, index: ObjectId, name: Option<&[u8]>) -> Result<u16> {
    if !tx.state.totals.history.has_keeps {
        return Ok(0);
    } else if let Some(own) = tx.get(&setting_key(index, name))? {
        return Ok(own);
    }
    Ok(index::climb(tx, index, |tx, above| tx.get(&setting_key(above, None)))?.unwrap_or(0))
}

/// Makes the kept versions of a name its latest ones.
pub fn refresh(tx: &mut Txn<'_>, index: ObjectId, name: &[u8]) -> Result<()> {
    if !tx.state.totals.history.has_keeps || tx.draft().is_some() {
        return Ok(());
    }
    let count = usize::from(get(tx, index, Some(name))?);
    let mut kept = Kept::gather(tx, &name_prefix(index, name), usize::MAX)?;
    // A file that was half written when it was kept is no version once it has been closed.
    if let Some(last) = kept.last()
        && versions::find(tx, index, name, last.at)?.is_none()
    {
        last.release(tx)?;
        kept.pop();
    }
    let pinned = kept.len();
    if count > 0 {
        // With too few, it may be that the keep is new, and older versions count too.
        let after =
            kept.last().filter(|_| pinned >= count).map_or(Instant::default(), |last| last.at);
        let found = versions::list(tx, index, name, after, usize::MAX)?.into_iter();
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
            kept.release(tx)?;
        } else if !is_pinned && place >= surplus {
            fix(tx)?;
            kept.pin(tx)?;
        }
    }
    Ok(())
}

/// Refreshes the names of a file.
pub fn refresh_file(tx: &mut Txn<'_>, file: ObjectId) -> Result<()> {
    if tx.state.totals.history.has_keeps {
        for edge in index::edges_to(tx, file, EdgeId::default(), NAMES_MAX)? {
            refresh(tx, edge.index, &edge.name)?;
        }
    }
    Ok(())
}

/// Stops keeping a file under a name that it has been moved from, as a draft's is.
pub fn follow_rename(tx: &mut Txn<'_>, edge: &index::Edge) -> Result<()> {
    if tx.state.totals.history.has_keeps && tx.draft().is_none() {
        let kept = Kept::gather(tx, &name_prefix(edge.index, &edge.name), 2)?;
        if let [only] = &kept[..]
            && only.file == edge.target
            && tx.get_bytes(&setting_key(edge.index, Some(&edge.name)))?.is_none()
        {
            only.release(tx)?;
        }
    }
    Ok(())
}

/// Whether a kept version needs a past record.
pub(super) fn needs(tx: &mut Txn<'_>, past: &Past) -> Result<bool> {
    let prefix = match past.field {
        _ if !tx.state.totals.history.has_keeps => return Ok(false),
        Field::Name => name_prefix(past.object, &past.key[PREFIX_BYTES..]),
        _ => key(past.object, Field::Back),
    };
    let shared = prefix.len();
    let first = tx.gather(&prefix.numbered(past.birth.0), shared, 1, |key, _| {
        leading_number(&key[shared..])
    })?;
    Ok(first.first().is_some_and(|&at| at < past.death.0))
}

/// Stops keeping a few versions of a file, and says whether there were any.
pub(super) fn release_file(tx: &mut Txn<'_>, file: ObjectId) -> Result<bool> {
    release_some(tx, &key(file, Field::Back))
}

fn release_some(tx: &mut Txn<'_>, prefix: &Key) -> Result<bool> {
    let kept = Kept::gather(tx, prefix, RELEASES_PER_STEP)?;
    kept.iter().try_for_each(|kept| kept.release(tx)).map(|()| !kept.is_empty())
}

/// Removes a few of the keeps of an index that is being freed, and says whether it had any.
pub(crate) fn shed(tx: &mut Txn<'_>, index: ObjectId) -> Result<bool> {
    if !tx.state.totals.history.has_keeps {
        return Ok(false);
    }
    release_some(tx, &key(index, Field::Edge))?;
    let keys =
        tx.gather(&key(index, Field::Main), PREFIX_BYTES - 1, 1, |key, _| Ok(Key::from(key)))?;
    let settings = keys.iter().filter(|own| !own.starts_with(&key(index, Field::Edge)));
    settings.cloned().try_for_each(|key| tx.delete(key)).map(|()| !keys.is_empty())
}

/// Whether a record of a kept version has its twin.
pub(crate) fn is_whole(tx: &mut Txn<'_>, own: &Key) -> Result<bool> {
    let Some(kept) = Kept::gather(tx, own, 1)?.pop().filter(|kept| kept.keys().contains(own))
    else {
        return Ok(false);
    };
    kept.keys().iter().try_fold(true, |whole, key| Ok(whole && tx.get_bytes(key)?.is_some()))
}
