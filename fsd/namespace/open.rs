//! Opens and creates files, and reads and writes what is open. Fsync and close are in `writing`.
//!
//! Invariants: a fid is opened at most once, and its handle changes only if the open succeeds. A
//! file's permissions are checked at the open, and not at each read or write.

use super::{
    access,
    attributes::{self, Change},
    call::Call,
    context::{Context, as_written, hold},
    control_files,
    ctl::{Ctl, Gathering, Reading},
    entries::{self, New},
    handle::{Buffer, File, Handle, Mode, Open},
    permission::Permission,
    place::{Collector, Control, Place},
    txn, walk,
    watch::{
        lines::{Form, Lines, Rest},
        stream::Watch,
    },
    writing,
    xattrs::{self, Condition},
};
use crate::{
    base::{
        client::Origin,
        fault::{Fault, Result, require},
        output::Output,
    },
    services::collector::PassFile,
};
use granta_store::{
    ObjectId, Slot, View,
    class::{self, Class},
    collector::{self, Pass},
    file::{self, Payload, Sink},
    object::{self, Attr, Kind},
    xattr,
};
use granta_wire::{Dialect, Errno, Name, QId, capability::Rights, extension::APPEND};
use std::sync::{Arc, atomic::Ordering};

/// Opens the in-memory file that `make` returns. Fails with EMFILE if the connection has too many.
fn buffer(handle: &Handle, make: impl FnOnce() -> Result<Buffer>) -> Result<Open> {
    let permit = handle.attachment.client.buffers.take().ok_or(Errno::MFILE)?;
    Ok(Open::Buffer(Box::new(make()?), permit))
}

/// Checks permissions, and opens the handle's place.
pub(crate) fn open(call: &mut Call<'_>, handle: &mut Handle, mode: Mode) -> Result<QId> {
    require(matches!(handle.open, Open::No), Errno::BADF)?;
    let place = handle.place;
    let writes = mode.permission.includes(Permission::WRITE) || mode.truncate;
    require(!(writes && place.is_directory()), Errno::ISDIR)?;
    if mode.remove_on_close {
        call.step(handle, |cx| {
            entries::own_edge(cx, place).and_then(|edge| access::removal(cx, &edge))
        })?;
    }
    if let Place::Object { id, kind: Kind::File | Kind::Index, .. } = place {
        let truncate = |cx: &mut Context<'_, '_>| {
            attributes::set(cx, place, true, Change { size: Some(0), ..Change::default() })
        };
        let (open, qid, is_truncated) = call.step(handle, |cx| {
            let attr = object::attr(cx.step, id)?;
            if !attr.is_index() {
                granta_store::two_phase::await_object(cx.step, id)?;
            }
            let wanted =
                mode.permission | if writes { Permission::WRITE } else { Permission::NONE };
            // v9fs opens a program for reading in order to run it, and itself refuses a true read.
            let to_run = cx.attachment.dialect == Dialect::Linux && wanted == Permission::READ;
            // A mount must be able to reopen a file that was made read-only while it was open. To
            // let the owner through gives nothing away, because an owner could change the mode.
            let is_owner_on_mount = cx.attachment.client.is_mount.load(Ordering::Relaxed)
                && cx.attachment.authority.rights.includes(Rights::WRITE)
                && access::owns(cx, &attr);
            let allowed = is_owner_on_mount
                || access::allows(cx, id, &attr, wanted)?
                || (to_run && access::allows(cx, id, &attr, Permission::EXECUTE)?);
            require(allowed, Errno::ACCESS)?;
            require(
                is_owner_on_mount
                    || !attr.is_index()
                    || access::allows(cx, id, &attr, Permission::READ)?,
                Errno::ACCESS,
            )?;
            require(!writes || attr.class != Class::Immutable, Errno::PERM)?;
            cx.respect_claims(id, writes)?;
            let open = opened(cx, id, &attr, mode, mode.truncate)?;
            let truncates = mode.truncate && !attr.meta.flags.append;
            if truncates && !attr.class.is_atomic() {
                truncate(cx)?;
            }
            Ok((open, place.qid(cx)?, !(truncates && attr.class.is_atomic())))
        })?;
        // The truncation of a special file is held back like its writes, so it needs a draft first.
        if !is_truncated {
            writing::prepare(call, handle)?;
            call.step(handle, truncate)?;
        }
        handle.open = open;
        return Ok(qid);
    }
    let qid = call.step(handle, |cx| place.qid(cx))?;
    handle.open = match place {
        Place::Control { file: Control::Ctl, .. } => {
            buffer(handle, || Ok(Buffer::Ctl(Ctl::default())))?
        }
        Place::Control { index, file: file @ (Control::TxnNew | Control::TxnCtl(_)) } => {
            buffer(handle, || txn::open(call, handle, index, file).map(Buffer::Transaction))?
        }
        Place::Collector(Collector::Pass) => buffer(handle, || {
            let pass = call.step(handle, |cx| Ok(Pass::open(cx.step)?))?;
            Ok(Buffer::Collector(Box::new(PassFile::new(call.server.store().clone(), pass))))
        })?,
        Place::Collector(Collector::Cluster) => buffer(handle, || {
            call.server.cluster().open_collector(handle.attachment.client.id).map(Buffer::Collector)
        })?,
        _ if writes => return Err(Errno::ACCESS.into()),
        Place::Control { index, file: Control::Watch } => buffer(handle, || {
            let lines = call.step(handle, |cx| Lines::open(cx, (index, None), None, Form::Text))?;
            Ok(Buffer::Watch(Watch::start(call.server, lines, Vec::new(), Rest::Ready)?))
        })?,
        Place::Control { index, file: Control::Via | Control::Why | Control::Versions } => {
            call.step(handle, |cx| access::directory(cx, index, Permission::READ))?;
            directory(mode)
        }
        _ if place.is_directory() => directory(mode),
        _ => buffer(handle, || text(call, handle).map(Buffer::Text))?,
    };
    Ok(qid)
}

/// The state of a directory that has just been opened.
pub(crate) fn directory(mode: Mode) -> Open {
    Open::Directory { offset: 0, slot: Slot::default(), remove_on_close: mode.remove_on_close }
}

/// The state of an object that has just been opened. `changed` says that the open has created or
/// truncated it. Fails if it is an exclusive-use file that is open already.
fn opened(
    cx: &Context<'_, '_>,
    id: ObjectId,
    attr: &Attr,
    mode: Mode,
    changed: bool,
) -> Result<Open> {
    if attr.is_index() {
        return Ok(directory(mode));
    }
    let key @ (view, _) = (cx.attachment.view, id);
    let exclusion =
        attr.meta.flags.exclusive.then(|| cx.server.locks().exclusions().claim(key)).transpose()?;
    let writing = (changed || mode.permission.includes(Permission::WRITE)).then(|| {
        cx.attachment.client.begin_writing(key, attr.class.is_atomic() && view == View::Present)
    });
    Ok(Open::File(File {
        mode,
        changed,
        writing,
        broken: None,
        claim: None,
        _exclusion: exclusion,
    }))
}

/// The contents of a place that is read from memory: a control file, one of the collector's files,
/// or in the plain dialect a symlink.
fn text(call: &mut Call<'_>, handle: &Handle) -> Result<Vec<u8>> {
    match (handle.place, handle.place.kind(), handle.attachment.dialect) {
        (Place::Control { index, file }, ..) => control_files::text(call, handle, index, file),
        (Place::Collector(Collector::Losses), ..) => Ok(format!(
            "{} {}\n",
            call.server.lifecycle().started(),
            collector::losses(call.server.store())
        )
        .into()),
        (Place::Collector(_), ..) => {
            Ok(format!("{}\n", u8::from(collector::pass_needed(call.server.store()))).into())
        }
        (place, Kind::Symlink, Dialect::Plain) => {
            call.step(handle, |cx| entries::read_link(cx, place))
        }
        (_, Kind::Symlink, _) => Err(Errno::LOOP.into()),
        // Clients serve devices, pipes and sockets themselves.
        _ => Err(Errno::NXIO.into()),
    }
}

/// Creates the file or directory that `new` describes, and turns `handle` into an open one on it.
/// As on Unix, the creator gets the access that it asks for, whatever the new object's mode.
///
/// Unless `exclusive`, a file that already has the name is opened instead. That happens when
/// another client creates it just after this one has looked for it.
pub(crate) fn create(
    call: &mut Call<'_>,
    handle: &mut Handle,
    name: Name<'_>,
    exclusive: bool,
    mode: Mode,
    mut new: impl FnMut(&mut Context<'_, '_>) -> Result<New>,
) -> Result<QId> {
    require(matches!(handle.open, Open::No), Errno::BADF)?;
    let directory = handle.place;
    let made = call.step(handle, |cx| {
        let new = new(cx)?;
        require(
            new.kind != Kind::Index || !mode.permission.includes(Permission::WRITE),
            Errno::ISDIR,
        )?;
        let place = entries::create(cx, directory, name, new)?;
        open_new(cx, place, mode)
    });
    match made {
        Err(fault) if !exclusive && fault.errno() == Errno::EXIST => {
            // If the name is taken but cannot be found, another client is still creating the file,
            // and it is hidden until that client closes it.
            let hidden = |fault: Fault| {
                if fault.errno() == Errno::NOENT { Errno::BUSY.into() } else { fault }
            };
            let mut existing =
                walk::walk(call, handle, &[name]).map_err(hidden)?.1.ok_or(Errno::NOENT)?;
            require(!existing.place.is_directory(), Errno::ISDIR)?;
            require(existing.place.kind() == Kind::File, Errno::EXIST)?;
            open(call, &mut existing, mode).inspect(|_| *handle = existing)
        }
        made => {
            let qid;
            (*handle, qid) = made?;
            Ok(qid)
        }
    }
}

/// Like [`create`], for a file that gets no name.
pub(crate) fn create_unnamed(
    call: &mut Call<'_>,
    handle: &mut Handle,
    mode: Mode,
    new: New,
) -> Result<QId> {
    require(matches!(handle.open, Open::No), Errno::BADF)?;
    let qid;
    (*handle, qid) = call.step(handle, |cx| {
        let (place, _hold) = entries::create_unnamed(cx, handle.place, new)?;
        open_new(cx, place, mode)
    })?;
    Ok(qid)
}

/// An open handle on an object that this step has created, and its qid.
fn open_new(cx: &mut Context<'_, '_>, place: Place, mode: Mode) -> Result<(Handle, QId)> {
    let id = place.object()?;
    let attr = object::attr(cx.step, id)?;
    if attr.class.is_atomic() && !attr.is_index() && cx.step.view() == View::Present {
        class::mark_unpublished(cx.step, id, cx.attachment.client.id)?;
    }
    let (hold, open) = (hold(cx, place)?, opened(cx, id, &attr, mode, true)?);
    Ok((Handle { attachment: Arc::clone(&cx.attachment), place, hold, open }, place.qid(cx)?))
}

/// Returns a new handle from which an extended attribute's value can be read, and the value's size.
/// For the empty name, the value is the list of names.
pub(crate) fn read_xattr(
    call: &mut Call<'_>,
    handle: &Handle,
    name: Name<'_>,
) -> Result<(Handle, u64)> {
    let value = call.step(handle, |cx| xattrs::get(cx, handle.place, name))?;
    let size = value.len() as u64;
    Ok((Handle { open: buffer(handle, || Ok(Buffer::Text(value)))?, ..handle.duplicate() }, size))
}

/// Turns `handle` into one to which the value of an extended attribute is written.
pub(crate) fn write_xattr(
    call: &mut Call<'_>,
    handle: &mut Handle,
    name: Name<'_>,
    size: u64,
    condition: Condition,
) -> Result<()> {
    require(matches!(handle.open, Open::No), Errno::BADF)?;
    require(size <= xattr::VALUE_BYTES_MAX as u64, Errno::TOOBIG)?;
    call.step(handle, |cx| xattrs::authorize(cx, handle.place, name, size as usize, condition))?;
    handle.open = buffer(handle, || {
        Ok(Buffer::Xattr { name: name.into(), size: size as usize, value: Vec::new(), condition })
    })?;
    Ok(())
}

/// Appends to `output` up to `count` bytes of whatever is open. Each dialect reads directories
/// itself.
pub(crate) fn read(
    call: &mut Call<'_>,
    handle: &Handle,
    offset: u64,
    count: usize,
    output: &mut Output,
) -> Result<()> {
    let may_wait = call.may_wait;
    let reading =
        || Reading { offset, count, gathering: Gathering::of(&handle.attachment), may_wait };
    match &handle.open {
        Open::File(file) if file.mode.permission != Permission::WRITE => {
            let (id, start) = (handle.place.object()?, output.mark());
            // If a read cannot bypass the cache after all, it is made again through the cache.
            for may_bypass in [output.can_bypass(), false] {
                let bypass = call.step(handle, |cx| {
                    // The step may be run again, so drop what an earlier run has appended.
                    output.rewind(start);
                    file.confirm_locks().and_then(|()| cx.respect_claims(id, false))?;
                    as_written(cx, id, |cx| {
                        if may_bypass && let Some(it) = file::bypass(cx.step, id, offset, count)? {
                            return Ok(Some(it));
                        }
                        Ok(file::read(cx.step, id, offset, count, output).map(|_| None)?)
                    })
                })?;
                if bypass.is_none_or(|bypass| output.read_bypassing(call.server.store(), bypass)) {
                    break;
                }
            }
        }
        Open::Buffer(buffer, _) => match &**buffer {
            Buffer::Text(text) => {
                let rest = usize::try_from(offset)
                    .ok()
                    .and_then(|offset| text.get(offset..))
                    .unwrap_or_default();
                output.copy(&rest[..rest.len().min(count)]);
            }
            Buffer::Ctl(ctl) => ctl.read(call.server, reading(), output)?,
            Buffer::Watch(watch) => watch.read(reading(), output)?,
            Buffer::Transaction(ctl) => ctl.unread.read(count, output),
            Buffer::Collector(file) => file.read(count, output)?,
            Buffer::Xattr { .. } => return Err(Errno::BADF.into()),
        },
        Open::Directory { .. } => return Err(Errno::ISDIR.into()),
        _ => return Err(Errno::BADF.into()),
    }
    Ok(())
}

/// Writes to whatever is open. What is written to a `.granta/ctl` is handed to `run_command`.
pub(crate) fn write(
    call: &mut Call<'_>,
    handle: &mut Handle,
    offset: u64,
    data: &[u8],
    run_command: impl FnOnce(&mut Call<'_>, &Handle, &Ctl, &[u8]) -> Result<()>,
) -> Result<()> {
    if let Open::File(file) = &handle.open
        && handle.open.is_writer()
    {
        let id = handle.place.object()?;
        file.confirm_locks()?;
        writing::prepare(call, handle)?;
        let payload = payload(offset, data);
        call.step(handle, |cx| as_written(cx, id, |cx| write_file(cx, id, offset, &payload)))?;
    }
    let is_writer = handle.open.is_writer();
    match &mut handle.open {
        Open::File(file) if is_writer => {
            file.changed = true;
            if file.mode.sync {
                writing::sync(call, handle)?;
            }
        }
        Open::Buffer(buffer, _) => match &mut **buffer {
            Buffer::Ctl(ctl) => {
                let ctl = ctl.clone();
                run_command(call, handle, &ctl, data)?;
            }
            Buffer::Transaction(ctl) => {
                let (id, answer) = (ctl.id, ctl.unread.clone());
                txn::end(call, handle, id, &answer, data)?;
            }
            Buffer::Collector(file) => call.reply_after = file.write(data)?,
            Buffer::Xattr { size, value, .. } => {
                debug_assert!(value.len() <= *size);
                require(
                    offset == value.len() as u64 && data.len() <= *size - value.len(),
                    Errno::INVAL,
                )?;
                value.extend(data);
            }
            Buffer::Text(_) | Buffer::Watch(_) => return Err(Errno::BADF.into()),
        },
        _ => return Err(Errno::BADF.into()),
    }
    Ok(())
}

/// Prepares a write before its step. An append is guessed to begin a block, as large ones mostly do.
pub(crate) fn payload(offset: u64, data: &[u8]) -> Payload<'_> {
    Payload::new(if offset == APPEND { 0 } else { offset }, data)
}

/// Writes to a regular file, and then drops its setuid and similar privileges.
///
/// O_APPEND on a fid is ignored, because v9fs writes cached pages back through fids that have it.
/// `granta mount` asks for an append with the special offset [`APPEND`] instead.
pub(super) fn write_file(
    cx: &mut Context<'_, '_>,
    id: ObjectId,
    mut offset: u64,
    payload: &Payload<'_>,
) -> Result<()> {
    cx.respect_claims(id, true)?;
    let attr = object::attr(cx.step, id)?;
    let uses_append_offset = || {
        cx.attachment.client.is_mount.load(Ordering::Relaxed)
            || matches!(cx.attachment.origin, Origin::Peer(_))
    };
    if offset == APPEND && uses_append_offset() {
        offset = attr.size;
    }
    // In an append-only file, plain 9P2000 ignores the offset, and Linux refuses to overwrite.
    if attr.meta.flags.append {
        require(cx.attachment.dialect == Dialect::Plain || offset >= attr.size, Errno::PERM)?;
        offset = if cx.attachment.dialect == Dialect::Plain { attr.size } else { offset };
    }
    file::write_payload(cx.step, id, offset, payload)?;
    if payload.bytes().is_empty() { Ok(()) } else { attributes::drop_privileges(cx, id, &attr) }
}
