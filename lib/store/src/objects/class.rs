//! Setting a file's class, hiding unpublished files, and what closing a file does.
//!
//! A new file can be *unpublished*: only the client that is creating it sees it, until that client
//! closes it. If the client goes away or the server restarts first, the file is discarded. So
//! nobody sees it half written.

use crate::base::error::{Refusal, Result};
use crate::base::units::{ClientId, EdgeId, ObjectId};
use crate::format::attr::{Attr, Class};
use crate::format::key::{Field, Key, Space, object_of};
use crate::mvcc::instants;
use crate::mvcc::step::Step;
use crate::mvcc::view::{RetainedBy, View};
use crate::objects::index::{self, Removal};
use crate::objects::{edge, keep, object};

/// Changes an object's class. This is refused for a portal, for a file that is immutable, and for
/// one that is unpublished or has a writer's draft.
pub fn set(step: &mut Step<'_>, object: ObjectId, class: Class) -> Result<()> {
    let (since, is_busy) = (step.instant()?, step.tables.drafts.is_writing(object));
    let changed = object::update(step, object, |attr, now| {
        attr.class = match (attr.class, class) {
            (Class::Portal(_), _) => return Err(Refusal::REMOTE.into()),
            (old @ Class::Scratch { .. }, Class::Scratch { .. }) => old,
            (Class::Immutable, new) if new != Class::Immutable && !attr.is_index() => {
                return Err(Refusal::Immutable.into());
            }
            _ if is_busy || attr.is_unpublished() => return Err(Refusal::BeingWritten.into()),
            (_, Class::Scratch { .. }) => Class::Scratch { since },
            _ => class,
        };
        attr.ctime = now;
        Ok(())
    });
    changed.map(drop)
}

/// The key of the record that lists a file as unpublished, so that a restart can find and discard
/// it.
pub(crate) fn unpublished_key(file: ObjectId) -> Key {
    Key::new(Space::Unpublished, file, Field::Main)
}

/// Hides a new file from all clients but `maker`, until it is published.
pub fn mark_unpublished(step: &mut Step<'_>, file: ObjectId, maker: ClientId) -> Result<()> {
    object::update(step, file, |attr, _| {
        attr.unborn = Some(maker);
        Ok(())
    })?;
    step.tables.write()?.any_unpublished = true;
    step.put(unpublished_key(file), &(), &[])
}

/// Shows a file to everyone, if it is unpublished.
pub fn publish(step: &mut Step<'_>, file: ObjectId) -> Result<()> {
    let attr = object::attr(step, file)?;
    if !attr.is_unpublished() {
        return Ok(());
    }
    // The listing changes now, as far as anyone else can tell.
    for edge in edge::edges_to(step, file, EdgeId::default(), 1)? {
        object::update(step, edge.index, |attr, now| {
            attr.touch(now);
            Ok(())
        })?;
    }
    object::save(step, file, &Attr { unborn: None, ..attr })?;
    step.delete(unpublished_key(file))
}

/// Removes a file if it is still unpublished.
pub fn discard(step: &mut Step<'_>, file: ObjectId) -> Result<()> {
    if object::find(step, file)?.is_some_and(|attr| attr.is_unpublished()) {
        for edge in edge::edges_to(step, file, EdgeId::default(), 1)? {
            index::remove(step, &edge, Removal::Force)?;
        }
    }
    step.delete(unpublished_key(file))
}

/// The unpublished file with the lowest number, if there is any.
pub(crate) fn first_unpublished(step: &mut Step<'_>) -> Result<Option<ObjectId>> {
    Ok(step.gather(&unpublished_key(ObjectId::default()), 1, 1, |key, _| object_of(key))?.pop())
}

/// Whether [`is_shown`] can be false for anything in the step's view. If not, a listing need not
/// ask it about each entry.
pub fn may_hide(step: &mut Step<'_>) -> Result<bool> {
    Ok(step.view() != View::Present
        || (step.tables.any_unpublished && first_unpublished(step)?.is_some()))
}

/// Whether `client` should see an object that has an edge in the step's view. Hidden are files that
/// are unpublished, files that have been purged, and scratch files in automatic history.
pub fn is_shown(step: &mut Step<'_>, object: ObjectId, client: Option<ClientId>) -> Result<bool> {
    let Some(attr) = object::peek(step, object)? else { return Ok(false) };
    Ok(match step.view() {
        View::Present => !attr.is_unpublished() || attr.unborn == client,
        View::Past(_, RetainedBy::History | RetainedBy::Version(_)) if attr.is_scratch_file() => {
            false
        }
        _ => !attr.is_unpublished(),
    })
}

/// Call this when a writer closes a file. It publishes the file, and makes a write-once file
/// immutable. Unless the file is scratch, its contents become a version in history.
pub fn finish(step: &mut Step<'_>, file: ObjectId) -> Result<()> {
    publish(step, file)?;
    let attr = object::attr(step, file)?;
    // If another writer's changes are still held back in a draft, its own close seals the file.
    let seals = attr.class == Class::WRITE_ONCE
        && !(step.view() == View::Present && step.tables.drafts.is_writing(file));
    let class = if seals { Class::Immutable } else { attr.class };
    if attr.unfinished || class != attr.class {
        object::save(step, file, &Attr { unfinished: false, class, ..attr })?;
    }
    if step.view() == View::Present && !attr.is_scratch_file() {
        instants::mark(step)?;
        keep::refresh_file(step, file)?;
    }
    Ok(())
}
