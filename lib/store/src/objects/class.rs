//! File classes, and what closing a file does in each.

use super::{
    index::{self, Removal},
    object::{self, Attr, Kind},
    reclaim,
};
use crate::{
    ClientId, DraftId, EdgeId, Error, Instant, Keeper, MemberId, ObjectId, Refusal, Result, Store,
    Txn, View,
    block::decode,
    catalog::{
        Key,
        key::{Field, Space},
    },
    history::{self, keep},
    txn::payload,
};
use borsh::{BorshDeserialize, BorshSerialize};

/// An index has a class only to pass it on to what is made in it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Class {
    #[default]
    Normal,
    /// It is written through a draft.
    Special,
    Immutable,
    /// Immutable from its next close after writing, and until then special.
    Pliable,
    /// What it is given after `since` gets no automatic history.
    Scratch {
        since: Instant,
    },
    /// It has no name, and holds pages that a draft has written to another file.
    Shadow(DraftId),
    /// It is empty, and stands for an object of another server.
    Portal(MemberId),
}

impl Class {
    /// Scratch, for an object that has never been anything else.
    pub const SCRATCH: Self = Self::Scratch { since: Instant(0) };

    /// The class of what is made in, or copied from, an object of this class.
    pub(crate) fn bequest(self, kind: Kind) -> Self {
        match (self, kind) {
            (Self::Immutable, Kind::File) => Self::Pliable,
            (Self::Scratch { .. }, Kind::File | Kind::Index) => Self::SCRATCH,
            (_, Kind::File | Kind::Index) => self,
            _ => Self::Normal,
        }
    }

    /// Whether a writer's changes are held back until it closes the file.
    pub fn is_atomic(self) -> bool {
        matches!(self, Self::Special | Self::Pliable)
    }

    pub fn destination(self) -> Option<MemberId> {
        if let Self::Portal(member) = self { Some(member) } else { None }
    }

    pub(crate) fn is_portal(self) -> bool {
        self.destination().is_some()
    }

    pub(crate) fn is_shadow(self) -> bool {
        matches!(self, Self::Shadow(_))
    }
}

impl Attr {
    pub(crate) fn is_scratch_file(&self) -> bool {
        matches!(self.class, Class::Scratch { .. }) && !self.is_index()
    }
}

pub fn set(tx: &mut Txn<'_>, object: ObjectId, class: Class) -> Result<()> {
    let (since, is_busy) = (tx.instant()?, tx.state.drafts.is_writing(object));
    let changed = object::update(tx, object, |attr, now| {
        attr.class = match (attr.class, class) {
            (Class::Portal(_), _) => return Err(Refusal::Abroad.into()),
            (old @ Class::Scratch { .. }, Class::Scratch { .. }) => old,
            (Class::Immutable, new) if new != Class::Immutable && !attr.is_index() => {
                return Err(Refusal::Immutable.into());
            }
            _ if is_busy || attr.unborn.is_some() => return Err(Refusal::BeingWritten.into()),
            (_, Class::Scratch { .. }) => Class::Scratch { since },
            _ => class,
        };
        attr.ctime = now;
        Ok(())
    });
    changed.map(drop)
}

/// Of the bytes that a file gives up, those born by this instant must be kept.
pub(crate) fn horizon(tx: &mut Txn<'_>, attr: &Attr) -> Result<Instant> {
    Ok(match attr.class {
        Class::Shadow(_) => Instant::default(),
        Class::Scratch { since } => {
            let pinned = tx.state.totals.history.snapshot.max(tx.state.drafts.latest_basis());
            history::horizon(tx)?.min(since.max(pinned))
        }
        _ => history::horizon(tx)?,
    })
}

pub(crate) fn unborn_key(file: ObjectId) -> Key {
    Key::new(Space::Unborn, file, Field::Main)
}

/// Hides a new file from all but its maker, until that closes it.
pub fn conceal(tx: &mut Txn<'_>, file: ObjectId, maker: ClientId) -> Result<()> {
    object::update(tx, file, |attr, _| {
        attr.unborn = Some(maker);
        Ok(())
    })?;
    tx.state.any_unborn = true;
    tx.put(unborn_key(file), &(), &[])
}

/// Shows a file to everyone, if it is unborn.
pub fn reveal(tx: &mut Txn<'_>, file: ObjectId) -> Result<()> {
    let attr = object::attr(tx, file)?;
    if attr.unborn.is_none() {
        return Ok(());
    }
    // The listing changes now, as far as anyone else can tell.
    for edge in index::edges_to(tx, file, EdgeId::default(), 1)? {
        object::update(tx, edge.index, |attr, now| {
            attr.touch(now);
            Ok(())
        })?;
    }
    object::save(tx, file, &Attr { unborn: None, ..attr })?;
    tx.delete(unborn_key(file))
}

/// Removes a file if it is unborn.
pub fn miscarry(tx: &mut Txn<'_>, file: ObjectId) -> Result<()> {
    if object::find(tx, file)?.is_some_and(|attr| attr.unborn.is_some()) {
        for edge in index::edges_to(tx, file, EdgeId::default(), 1)? {
            index::remove(tx, &edge, Removal::Force)?;
        }
    }
    tx.delete(unborn_key(file))
}

fn first_unborn(tx: &mut Txn<'_>) -> Result<Option<ObjectId>> {
    Ok(tx.gather(&unborn_key(ObjectId::default()), 1, 1, |key, _| reclaim::object_of(key))?.pop())
}

/// Removes the files whose makers a restart has cut off. Any that cannot go yet stay hidden.
pub(crate) fn remove_unborn(store: &Store) -> Result<()> {
    loop {
        match store.run(|tx| first_unborn(tx)?.map(|file| miscarry(tx, file)).transpose()) {
            Ok(Some(())) => {}
            Ok(None) => return Ok(()),
            Err(error @ Error::Io(_)) => return Err(error),
            Err(error) => {
                tracing::warn!(%error, "cannot remove a file that was never closed");
                store.state.lock().any_unborn = true;
                return Ok(());
            }
        }
    }
}

/// Whether [`is_shown`] can be false for anything in the step's view.
pub fn may_hide(tx: &mut Txn<'_>) -> Result<bool> {
    Ok(tx.view() != View::Present || (tx.state.any_unborn && first_unborn(tx)?.is_some()))
}

/// Whether `client` is to see an object that has an edge in the step's view. It is not if the file
/// is unborn, has been purged, or is scratch and the view is of automatic history.
pub fn is_shown(tx: &mut Txn<'_>, object: ObjectId, client: Option<ClientId>) -> Result<bool> {
    let Some(value) = tx.peek(&object::key(object))? else { return Ok(false) };
    let attr: Attr = decode(payload(value)?)?;
    Ok(match tx.view() {
        View::Present => attr.unborn.is_none() || attr.unborn == client,
        View::Past(_, Keeper::History | Keeper::Version(_)) if attr.is_scratch_file() => false,
        _ => attr.unborn.is_none(),
    })
}

/// Ends a spell of writing: the file appears, is sealed if it is to be, and is a new version.
pub fn finish(tx: &mut Txn<'_>, file: ObjectId) -> Result<()> {
    reveal(tx, file)?;
    let attr = object::attr(tx, file)?;
    let class = if attr.class == Class::Pliable { Class::Immutable } else { attr.class };
    if attr.unfinished || class != attr.class {
        object::save(tx, file, &Attr { unfinished: false, class, ..attr })?;
    }
    if tx.view() == View::Present && !attr.is_scratch_file() {
        history::mark(tx)?;
        keep::refresh_file(tx, file)?;
    }
    Ok(())
}
