//! The settings of an index: its quota, its paranoia factor and its keeps.
//!
//! They are the same in every view of the past: those that the index has now or, once it has been
//! freed, those that it had last. A draft can change them, which takes effect at its commit.

use crate::{
    Damage, Instant, ObjectId, Refusal, Result, Slot, Stall, Store, Txn,
    account::{self, Quota},
    block::{decode, encode},
    catalog::{
        Key, Past, Standing,
        key::{Field, PREFIX_BYTES, Space},
    },
    draft,
    history::{self, keep},
    index,
    mirror::REPLICAS_MAX,
    object::{self, Attr},
    stall::Need,
    superblock::FORMAT_VERSION,
    txn::payload,
    view::Lens,
};
use borsh::{BorshDeserialize, BorshSerialize};
use std::ops::ControlFlow;

const SETTINGS_PER_STEP: usize = 4;

/// A value of `None` inherits.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Setting {
    /// The index has an account of its own, with these limits.
    Quota(Quota),
    Paranoia(Option<u8>),
    /// For one name, or for all below the index.
    Keep {
        name: Option<Vec<u8>>,
        count: Option<u16>,
    },
}

impl Setting {
    /// What it sets. Of an index's settings, no two have the same topic.
    pub fn topic(&self) -> Vec<u8> {
        match self {
            Self::Quota(_) => b"q".into(),
            Self::Paranoia(_) => b"p".into(),
            Self::Keep { name, .. } => [b"k", name.as_deref().unwrap_or_default()].concat(),
        }
    }

    /// The setting that undoes this one. An account cannot be closed.
    pub fn undoing(self) -> Option<Self> {
        match self {
            Self::Quota(_) => None,
            Self::Paranoia(_) => Some(Self::Paranoia(None)),
            Self::Keep { name, .. } => Some(Self::Keep { name, count: None }),
        }
    }
}

/// Up to `most` keeps of an index, after its other settings.
fn present(tx: &mut Txn<'_>, index: ObjectId, most: usize) -> Result<Vec<Setting>> {
    tx.through(Lens::default(), |tx| {
        let mut found = Vec::new();
        if object::find(tx, index)?.is_some_and(|attr| attr.account == Some(index)) {
            found.push(Setting::Quota(account::get(tx, index)?.quota));
        }
        let factor: Option<u8> = tx.get(&index::setting_key(index))?;
        found.extend(factor.map(|_| Setting::Paranoia(factor)));
        for field in [Field::Main, Field::Name] {
            let from = Key::new(Space::Keep, index, field);
            found.extend(tx.gather(&from, PREFIX_BYTES, most, |key, value| {
                let name = (field == Field::Name).then(|| key[PREFIX_BYTES..].to_vec());
                Ok(Setting::Keep { name, count: Some(decode(payload(value)?)?) })
            })?);
        }
        Ok(found)
    })
}

/// An index has no bytes, so its past has room for a setting where a small file's has those.
fn past_key(index: ObjectId, topic: &[u8]) -> Key {
    Key::object(index, Field::Inline).with(topic)
}

/// The settings that an index has itself, in the order of their topics.
pub fn list(tx: &mut Txn<'_>, index: ObjectId) -> Result<Vec<Setting>> {
    let mut found = present(tx, index, usize::MAX)?;
    if tx.through(Lens::default(), |tx| object::find(tx, index))?.is_none_or(|now| now.links == 0) {
        Past::scan(&mut tx.state.tree, &past_key(index, &[]), PREFIX_BYTES, |past| {
            if past.standing != Standing::Erased {
                found.push(decode(payload(&past.value)?)?);
            }
            Ok(ControlFlow::Continue(()))
        })?;
    }
    found.sort_by_cached_key(Setting::topic);
    found.dedup_by_key(|setting| setting.topic());
    Ok(found)
}

/// Has the step's draft make a setting. What the draft makes in an index after giving it a quota is
/// charged to that.
pub fn propose(tx: &mut Txn<'_>, index: ObjectId, setting: &Setting) -> Result<()> {
    let (id, attr) = (tx.draft().ok_or(Refusal::Gone)?, object::attr(tx, index)?);
    attr.listing.ok_or(Refusal::NotIndex)?;
    // After a crash, a release that knows no such record could not finish the commit.
    if tx.state.format_version < FORMAT_VERSION {
        return Err(Stall::new(Need::Upgrade).into());
    }
    match setting {
        Setting::Quota(_) if attr.account != Some(index) => {
            object::save(tx, index, &Attr { account: Some(index), ..attr })?
        }
        Setting::Paranoia(Some(factor)) if usize::from(*factor) > REPLICAS_MAX => {
            return Err(Damage::Malformed("a paranoia factor is too large").into());
        }
        Setting::Keep { name, .. } => {
            name.as_deref().map_or(Ok(()), index::check_name)?;
            // The commit then chooses the kept versions of the names that it makes.
            tx.totals_mut()?.history.has_keeps = true;
        }
        _ => {}
    }
    let value = tx.newborn(&(index, setting), &[])?;
    draft::set(tx, id, &draft::setting_key(index, &setting.topic()), Some(&value))
}

/// Makes a setting in the present.
pub fn apply(tx: &mut Txn<'_>, index: ObjectId, setting: &Setting) -> Result<()> {
    match setting {
        Setting::Quota(quota) => account::set_quota(tx, index, |own| *own = *quota),
        Setting::Paranoia(factor) => index::set_paranoia(tx, index, *factor),
        Setting::Keep { name, count } => {
            object::attr(tx, index)?;
            keep::set(tx, index, name.as_deref(), *count)?;
            name.as_deref().map_or(Ok(()), |name| keep::refresh(tx, index, name))
        }
    }
}

/// Extends a setting that an index has been given to the tree that was below it already.
pub fn spread(store: &Store, top: ObjectId, setting: &Setting) -> Result<()> {
    let mut pending = match setting {
        Setting::Quota(_) => return account::adopt_tree(store, top, || true).map(drop),
        Setting::Keep { name: None, .. } => vec![(top, Slot::default())],
        _ => return Ok(()),
    };
    while let Some((index, after)) = pending.pop() {
        let next = store.run(|tx| {
            let edge = index::edges(tx, index, after, 1)?.pop();
            edge.map(|edge| keep::refresh(tx, index, &edge.name).map(|()| edge)).transpose()
        })?;
        if let Some(edge) = next {
            pending.push((index, edge.slot));
            pending.extend(edge.is_home.then_some((edge.target, Slot::default())));
        }
    }
    Ok(())
}

/// Moves a few settings of an index that is being freed to its past, where they last for as long as
/// an instant can see the index. Says whether there were any.
pub fn shed(tx: &mut Txn<'_>, index: ObjectId, attr: &Attr) -> Result<bool> {
    let (birth, mut has_worked) = (Instant::from(attr.created), false);
    for setting in present(tx, index, SETTINGS_PER_STEP)? {
        let key = past_key(index, &setting.topic());
        if birth <= history::horizon(tx)?
            && Past::outliving(&mut tx.state.tree, &key, Instant::default())?.is_none()
        {
            let mut value = Vec::new();
            encode(&(birth, &setting), &mut value);
            history::bury(tx, key, value)?;
            has_worked = true;
        }
        match setting {
            Setting::Quota(_) => continue,
            Setting::Paranoia(_) => index::set_paranoia(tx, index, None)?,
            Setting::Keep { name, .. } => keep::set(tx, index, name.as_deref(), None)?,
        }
        has_worked = true;
    }
    Ok(has_worked)
}
