//! What happens to a file's writes at an fsync, at a close, and when its connection is lost.
//!
//! Writes to a normal file take effect at once. Special and immutable files are *atomic*: others
//! see all of a writer's changes or none. A new atomic file is hidden (unpublished) until it is
//! closed. Changes to an existing one are held back in a draft. An fsync publishes a special file
//! too.
//!
//! Invariants: all the fids through which one connection writes a file count as one writer, and
//! only the last close finishes the file. If one write to an atomic file fails, none that was held
//! back with it ever appears.

use super::{
    call::Call,
    context::{Context, as_written, run},
    handle::{Buffer, File, Handle, Mode, Open},
    place::Place,
    xattrs,
};
use crate::{
    base::{
        client::Writing,
        fault::{Result, require},
    },
    services::{server::Server, transactions::FailedWrite},
};
use granta_store::{
    Error, Refusal, View,
    class::{self, Class},
    draft::Draft,
    history,
    index::{self, Removal},
    object,
};
use granta_wire::Errno;
use std::sync::{Arc, atomic::Ordering::Relaxed};

/// The connection's state as a writer of the handle's file, if any of its fids is writing that.
fn writing_of(handle: &Handle) -> Option<Arc<Writing>> {
    handle.attachment.client.writing(handle.file_key().ok()?)
}

/// Call this before changing a file's contents. It opens a draft if the change is to be held back.
pub(crate) fn prepare(call: &mut Call<'_>, handle: &Handle) -> Result<()> {
    if let Some(writing) = writing_of(handle)
        && writing.is_atomic.load(Relaxed)
        && writing.view().is_none()
    {
        let id = handle.place.object()?;
        // Nobody else can see an unpublished file, so it needs no draft.
        *writing.draft.lock() = call.step(handle, |cx| {
            let is_published = !object::attr(cx.step, id)?.is_unpublished();
            Ok(is_published.then(|| Draft::of_file(cx.step, id)).transpose()?)
        })?;
    }
    Ok(())
}

/// Records that a write has failed, so that the other changes of its transaction, or of its special
/// or immutable file, never appear.
pub(crate) fn note_failure(server: &Server, handle: &Handle, errno: Errno) {
    let file = match (&handle.open, handle.place) {
        (Open::Remote { is_control: false, .. }, _) => None,
        (Open::File(_) | Open::No, Place::Object { id, kind: object::Kind::File, .. }) => Some(id),
        _ => return,
    };
    // A mount reports a write that it could not send by writing to a fid that is not open. The user
    // should then see an I/O error, and not EBADF.
    let errno = if errno == Errno::BADF { Errno::IO } else { errno };
    if let View::Draft(id) = handle.attachment.view {
        server.transactions().note_failed_write(id, FailedWrite { file, errno });
    } else if let Some(writing) =
        writing_of(handle).filter(|writing| writing.is_atomic.load(Relaxed))
    {
        writing.failure.get_or_init(|| errno);
    }
}

/// Commits a file's draft. The reply waits for that and, unless `replicas` is 0, until it is
/// durable on that many replicas.
fn publish(call: &mut Call<'_>, handle: &Handle, writing: &Writing, replicas: usize) -> Result<()> {
    let mut draft = writing.draft.lock();
    call.step(handle, |cx| Ok(draft.as_ref().map_or(Ok(()), |draft| draft.submit(cx.step))?))?;
    let (draft, store) = (draft.take(), call.server.store().clone());
    call.reply_after = Some(Box::new(move |_| {
        draft.map(|draft| draft.conclude(&store)).transpose()?;
        require(
            replicas == 0 || (store.sync().is_ok() && store.healthy_replicas() >= replicas),
            Errno::IO,
        )
    }));
    Ok(())
}

/// Ignores the error of a store that has become read-only. What was written before is still there,
/// so a close or an fsync need not fail just because it cannot record a version.
fn ignore_read_only(outcome: granta_store::Result<()>) -> Result<()> {
    if let Err(Error::Refused(Refusal::ReadOnly)) = outcome { Ok(()) } else { Ok(outcome?) }
}

/// Carries out an fsync. For a special file, that publishes the writes so far. For a directory, it
/// adds an instant to history, as a close does for a file.
pub(crate) fn sync(call: &mut Call<'_>, handle: &Handle) -> Result<()> {
    if handle.attachment.view != View::Present {
        // Nothing in a transaction is durable before its commit, and the past does not change. The
        // empty step only checks that the view and the grants are still valid.
        return call.step(handle, |_| Ok(()));
    } else if handle.place.is_directory() {
        let is_durable = call.server.store().unsynced().is_none();
        call.step(handle, |cx| ignore_read_only(history::mark(cx.step)))?;
        if is_durable {
            // The instant alone is not worth a flush. If a crash loses it, the store is left in the
            // same state, and the first change in a later second makes that an instant again.
            return Ok(());
        }
    } else if let Some(writing) =
        writing_of(handle).filter(|writing| writing.is_atomic.load(Relaxed))
    {
        writing.failure.get().map_or(Ok(()), |&errno| Err(errno))?;
        let id = handle.place.object()?;
        let is_special = call.step(handle, |cx| {
            let attr = object::attr(cx.step, id)?;
            if attr.class == Class::Special && attr.is_unpublished() {
                class::finish(cx.step, id)?;
            }
            Ok(attr.class == Class::Special)
        })?;
        // An immutable file appears only at its close, so the close must make it durable.
        writing.owes_sync.fetch_or(!is_special, Relaxed);
        if is_special && writing.view().is_some() {
            return publish(call, handle, &writing, 1);
        }
    }
    call.hold_until_durable(1);
    Ok(())
}

/// The paranoia factor of a file's directory: how many replicas must hold the file before its close
/// returns. 0 means that the close does not wait.
pub(crate) fn paranoia(cx: &mut Context<'_, '_>, place: Place) -> Result<u8> {
    let is_file = matches!(place, Place::Object { kind: object::Kind::File, .. });
    let has_paranoia = is_file && cx.step.view() == View::Present && index::any_paranoia(cx.step)?;
    let edge = if has_paranoia { place.edge(cx)? } else { None };
    Ok(edge.map_or(Ok(0), |edge| index::paranoia(cx.step, edge.index))?)
}

/// Closes a fid that could write. If the file has changed, that makes a version. The connection's
/// last such close also publishes an atomic file, or discards its changes if a write has failed.
fn close_file(
    call: &mut Call<'_>,
    handle: &Handle,
    file: &File,
    writing: &Arc<Writing>,
) -> Result<()> {
    let (id, is_last) = (handle.place.object()?, Arc::strong_count(writing) == 1);
    if let Some(&errno) = writing.failure.get().filter(|_| is_last) {
        // A quiet stamp would suppress the notice that tells the mount that its new file is gone.
        call.stamp = None;
        call.step(handle, |cx| ignore_read_only(class::discard(cx.step, id)))?;
        return Err(errno.into());
    }
    let paranoia = call.step(handle, |cx| {
        let is_changed = as_written(cx, id, |cx| {
            let attr = object::attr(cx.step, id)?;
            let is_changed = file.changed || attr.unfinished || attr.is_unpublished();
            match (is_changed, is_last) {
                (true, true) => ignore_read_only(class::finish(cx.step, id))?,
                (true, false) => ignore_read_only(history::mark(cx.step))?,
                _ => {}
            }
            Ok(is_changed)
        })?;
        if is_changed { paranoia(cx, handle.place) } else { Ok(0) }
    })?;
    let replicas = paranoia.max(writing.owes_sync.load(Relaxed).into()).into();
    if is_last && writing.view().is_some() {
        publish(call, handle, writing, replicas)?;
    } else if replicas > 0 {
        call.hold_until_durable(replicas);
    }
    Ok(())
}

/// Does the work of a clunk, before the fid is freed: finishes a written file, sets an extended
/// attribute, or removes a name that was opened with remove-on-close.
pub(crate) fn close(call: &mut Call<'_>, handle: &mut Handle) -> Result<()> {
    let place = handle.place;
    match &handle.open {
        Open::File(File { mode: Mode { remove_on_close: true, .. }, .. })
        | Open::Directory { remove_on_close: true, .. } => {
            call.step(handle, |cx| remove_on_close(cx, place))?;
            handle.open.take_remove_on_close();
        }
        Open::File(file @ File { writing: Some(writing), .. }) => {
            close_file(call, handle, file, writing)?
        }
        Open::Buffer(buffer, _) => {
            if let Buffer::Xattr { name, size, value, condition } = &**buffer {
                require(value.len() == *size, Errno::INVAL)?;
                call.step(handle, |cx| xattrs::set(cx, place, name, value, *condition))?;
            }
        }
        _ => {}
    }
    if let Open::File(file) = &mut handle.open {
        file.writing = None;
    }
    Ok(())
}

/// Removes the place's name, if it still has one. The permission was checked at the open.
fn remove_on_close(cx: &mut Context<'_, '_>, place: Place) -> Result<()> {
    Ok(place.edge(cx)?.map_or(Ok(()), |edge| index::remove(cx.step, &edge, Removal::Either))?)
}

/// Releases a handle, and cleans up if it was not closed properly, as when its connection is lost.
/// Changes that were held back are dropped, and a file that was still unpublished is removed.
pub(crate) fn abandon(server: &Arc<Server>, mut handle: Handle) {
    let removes = handle.open.take_remove_on_close();
    let writing = if let Open::File(file) = &mut handle.open { file.writing.take() } else { None };
    let was_last_writer =
        writing.and_then(Arc::into_inner).is_some() && handle.attachment.view == View::Present;
    if !removes && !was_last_writer {
        return;
    }
    let server = server.clone();
    // There is nobody to tell if any of this fails.
    tokio::task::spawn_blocking(move || {
        if removes {
            let _ = run(&server, &handle.attachment, |cx| remove_on_close(cx, handle.place));
        }
        if let Place::Object { id, .. } = handle.place
            && was_last_writer
        {
            let _ = server.store().run(|step| match object::attr(step, id)? {
                attr if attr.is_unpublished() => class::discard(step, id),
                attr if attr.unfinished && !attr.class.is_atomic() => class::finish(step, id),
                _ => Ok(()),
            });
        }
    });
}
