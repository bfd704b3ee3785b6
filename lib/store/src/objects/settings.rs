//! The settings of an index, as one list: its quota, its paranoia factor, its keeps and its
//! compression. Dumps and tree copies use this to carry them along.
//!
//! Settings have no history. Every view of the past shows those that the index has now or, once it
//! has been freed, those that it had last. A draft can change them, which takes effect at its
//! commit.

use crate::base::encoding::{decode, encode};
use crate::base::error::{Damage, Refusal, Result};
use crate::base::unit::Compression;
use crate::base::units::{Instant, ObjectId};
use crate::device::volume::REPLICAS_MAX;
use crate::format::attr::Attr;
use crate::format::key::{Field, Key, PREFIX_BYTES, Space};
use crate::format::name::check_name;
use crate::format::past::PastState;
use crate::format::record::payload;
use crate::mvcc::step::Step;
use crate::mvcc::{draft_records, instants, past_records};
use crate::objects::account::{self, Quota};
use crate::objects::{compression, keep, object, paranoia};
use borsh::{BorshDeserialize, BorshSerialize};
use std::ops::ControlFlow;

/// How many keeps of an index that is being freed one step moves to the past.
const SETTINGS_PER_STEP: usize = 4;

/// One setting of an index. A factor or count of `None` removes the setting, so that the one from
/// the indices above applies.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) enum Setting {
    /// The index has an account of its own, with these limits.
    Quota(Quota),
    /// How many replicas must have a file below the index before its close returns.
    Paranoia(Option<u8>),
    /// How many versions one name keeps, or with no name, all the names below the index.
    Keep { name: Option<Vec<u8>>, count: Option<u16> },
    /// How the files below the index are compressed.
    Compression(Compression),
}

impl Setting {
    /// A short key for what is being set, such as `q` for the quota or `kfoo` for the keep of the
    /// name `foo`. No two settings of an index have the same topic.
    pub(crate) fn topic(&self) -> Vec<u8> {
        match self {
            Self::Quota(_) => b"q".into(),
            Self::Paranoia(_) => b"p".into(),
            Self::Compression(_) => b"c".into(),
            Self::Keep { name, .. } => [b"k", name.as_deref().unwrap_or_default()].concat(),
        }
    }

    /// The setting that removes this one. `None` for a quota, since an account cannot be closed, and
    /// for compression, which a copy may well have although its source has not.
    pub(crate) fn undoing(self) -> Option<Self> {
        match self {
            Self::Quota(_) | Self::Compression(_) => None,
            Self::Paranoia(_) => Some(Self::Paranoia(None)),
            Self::Keep { name, .. } => Some(Self::Keep { name, count: None }),
        }
    }
}

/// The settings that an index has in the present, with up to `most` keeps of single names.
fn present(step: &mut Step<'_>, index: ObjectId, most: usize) -> Result<Vec<Setting>> {
    step.in_present(|step| {
        let mut found = Vec::new();
        if object::find(step, index)?.is_some_and(|attr| attr.account == Some(index)) {
            found.push(Setting::Quota(account::get(step, index)?.quota));
        }
        let factor: Option<u8> = step.get(&paranoia::setting_key(index))?;
        found.extend(factor.map(|_| Setting::Paranoia(factor)));
        found.extend(compression::own(step, index)?.map(Setting::Compression));
        for field in [Field::Main, Field::Name] {
            let from = Key::new(Space::Keep, index, field);
            found.extend(step.gather(&from, PREFIX_BYTES, most, |key, value| {
                let name = (field == Field::Name).then(|| key[PREFIX_BYTES..].to_vec());
                Ok(Setting::Keep { name, count: Some(decode(payload(value)?)?) })
            })?);
        }
        Ok(found)
    })
}

/// The key under which a freed index's setting goes to the past. It uses the field of a small
/// file's bytes, which an index has no other use for.
fn past_key(index: ObjectId, topic: &[u8]) -> Key {
    Key::object(index, Field::Inline).with(topic)
}

/// The settings that an index has itself, without inherited ones, in the order of their topics.
pub(crate) fn list(step: &mut Step<'_>, index: ObjectId) -> Result<Vec<Setting>> {
    let mut found = present(step, index, usize::MAX)?;
    if step.in_present(|step| object::find(step, index))?.is_none_or(|now| now.links == 0) {
        step.scan_past(&past_key(index, &[]), PREFIX_BYTES, |past| {
            if past.state != PastState::Erased {
                found.push(decode(payload(&past.value)?)?);
            }
            Ok(ControlFlow::Continue(()))
        })?;
    }
    found.sort_by_cached_key(Setting::topic);
    found.dedup_by_key(|setting| setting.topic());
    Ok(found)
}

/// Records a setting in the step's draft, to take effect at the commit. After a quota has been
/// proposed, what the draft creates in the index is charged to the new account.
pub(crate) fn propose(step: &mut Step<'_>, index: ObjectId, setting: &Setting) -> Result<()> {
    let (id, attr) = (step.draft().ok_or(Refusal::Gone)?, object::attr(step, index)?);
    attr.listing.ok_or(Refusal::NotIndex)?;
    // Upgrade the image first. An older release does not know this kind of record, so it could not
    // finish the commit after a crash.
    step.require_newest_format()?;
    match setting {
        Setting::Quota(_) if attr.account != Some(index) => {
            object::save(step, index, &Attr { account: Some(index), ..attr })?
        }
        Setting::Paranoia(Some(factor)) if usize::from(*factor) > REPLICAS_MAX => {
            return Err(Damage::Malformed("a paranoia factor is too large").into());
        }
        // The commit moves the draft's data before it makes its settings.
        Setting::Compression(_) => step.tables.write()?.to_compress.is_on = true,
        Setting::Keep { name, .. } => {
            name.as_deref().map_or(Ok(()), check_name)?;
            // The commit then chooses the kept versions of the names that it makes.
            step.totals_mut()?.history.has_keeps = true;
        }
        _ => {}
    }
    let value = step.encode_record(&(index, setting), &[])?;
    draft_records::set(step, id, &draft_records::setting_key(index, &setting.topic()), Some(&value))
}

/// Makes a setting in the present.
pub(crate) fn apply(step: &mut Step<'_>, index: ObjectId, setting: &Setting) -> Result<()> {
    match setting {
        Setting::Quota(quota) => account::set_quota(step, index, |current| *current = *quota),
        Setting::Paranoia(factor) => paranoia::set_paranoia(step, index, *factor),
        Setting::Compression(method) => compression::set(step, index, Some(*method)),
        Setting::Keep { name, count } => {
            object::attr(step, index)?;
            keep::set(step, index, name.as_deref(), *count)?;
            name.as_deref().map_or(Ok(()), |name| keep::refresh(step, index, name))
        }
    }
}

/// Moves a few settings of an index that is being freed to its past, where they last for as long as
/// an instant can see the index. Says whether there were any.
pub(crate) fn move_some_to_past(step: &mut Step<'_>, index: ObjectId, attr: &Attr) -> Result<bool> {
    let (birth, mut has_worked) = (Instant::from(attr.created), false);
    for setting in present(step, index, SETTINGS_PER_STEP)? {
        let key = past_key(index, &setting.topic());
        if birth <= instants::horizon(step)?
            && step.past_outliving(&key, Instant::default())?.is_none()
        {
            let mut value = Vec::new();
            encode(&(birth, &setting), &mut value);
            past_records::move_to_past(step, key, value)?;
            has_worked = true;
        }
        match setting {
            Setting::Quota(_) => continue,
            Setting::Paranoia(_) => paranoia::set_paranoia(step, index, None)?,
            Setting::Compression(_) => compression::set(step, index, None)?,
            Setting::Keep { name, .. } => keep::set(step, index, name.as_deref(), None)?,
        }
        has_worked = true;
    }
    Ok(has_worked)
}
