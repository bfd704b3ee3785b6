//! Plain 9P2000. It has no symlinks, so they and stubs appear as read-only files that hold their
//! targets.

use crate::{
    base::{
        fault::{Result, require},
        output::Output,
    },
    namespace::{
        attributes::{self, Change, When},
        call::Call,
        context::Context,
        describe::Description,
        entries::{self, New},
        handle::{Handle, Mode, Open},
        listing, open,
        permission::Permission,
        place::Place,
        txn, writing,
    },
    protocol::session::Session,
};
use granta_store::{
    Timestamp,
    object::{Flags, Kind},
};
use granta_wire::{
    Dir, Errno, PlainStat,
    message::{Reply, Request},
    plain_mode, plain_perm,
};
use std::ops::ControlFlow;

/// Entries described in one step.
const LISTING_BATCH: usize = 64;
const PERM_KNOWN: u32 =
    plain_perm::DIR | plain_perm::APPEND | plain_perm::EXCL | plain_perm::TMP | 0o777;

pub(crate) fn handle(
    session: &mut Session,
    call: &mut Call<'_>,
    request: &Request<'_>,
) -> Result<()> {
    let reply = match *request {
        Request::Open { fid, mode } => Reply::Open {
            qid: open::open(call, session.fids.get_mut(fid)?, open_mode(mode))?,
            iounit: 0,
        },
        Request::Create { fid, name, perm, mode } => {
            let handle = session.fids.get_mut(fid)?;
            if perm & plain_perm::DIR != 0
                && let Some((place, qid)) = txn::make(call, handle, name)?
            {
                (handle.place, handle.open) = (place, open::directory(open_mode(mode & 3)));
                return call.reply(&Reply::Create { qid, iounit: 0 });
            }
            let directory = handle.place;
            Reply::Create {
                qid: open::create(call, handle, name, true, open_mode(mode), |cx| {
                    new(cx, directory, perm)
                })?,
                iounit: 0,
            }
        }
        Request::Stat { fid } => {
            let handle = session.fids.get(fid)?;
            let record = call.step(handle, |cx| {
                handle.place.name(cx).and_then(|name| record(cx, handle.place, &name))
            })?;
            return call.reply(&Reply::Stat {
                stat: PlainStat(Dir::take_sized(&mut &record[..]).or(Err(Errno::IO))?),
            });
        }
        Request::Wstat { fid, stat: PlainStat(dir) } => {
            let handle = session.fids.get(fid)?;
            if dir.changes_nothing() {
                writing::sync(call, handle)?;
            } else {
                if dir.length != !0 {
                    writing::prepare(call, handle)?;
                }
                call.step(handle, |cx| write_stat(cx, handle, &dir))?;
            }
            Reply::Wstat {}
        }
        _ => return Err(Errno::OPNOTSUPP.into()),
    };
    call.reply(&reply)
}

fn open_mode(mode: u8) -> Mode {
    let permission = match mode & 3 {
        plain_mode::READ => Permission::READ,
        plain_mode::WRITE => Permission::WRITE,
        plain_mode::RDWR => Permission::READ | Permission::WRITE,
        _ => Permission::EXECUTE,
    };
    Mode {
        permission,
        truncate: mode & plain_mode::TRUNC != 0,
        sync: false,
        remove_on_close: mode & plain_mode::RCLOSE != 0,
    }
}

fn flags(perm: u32) -> Flags {
    Flags {
        append: perm & plain_perm::APPEND != 0,
        exclusive: perm & plain_perm::EXCL != 0,
        temporary: perm & plain_perm::TMP != 0,
    }
}

/// As in Plan 9, a directory withholds from what is made in it the permissions that it lacks.
fn new(cx: &mut Context<'_, '_>, directory: Place, perm: u32) -> Result<New> {
    require(perm & !(PERM_KNOWN | 0o7000) == 0, Errno::INVAL)?;
    let (kind, always) =
        if perm & plain_perm::DIR == 0 { (Kind::File, 0o111) } else { (Kind::Index, 0) };
    let mode = perm as u16 & 0o777 & (always | directory.describe(cx)?.attr.meta.mode);
    Ok(New { kind, mode, flags: flags(perm), gid: None, device: None })
}

/// A place's stat record, after its size.
fn record(cx: &mut Context<'_, '_>, place: Place, name: &[u8]) -> Result<Vec<u8>> {
    let Description { qid, attr } = place.describe(cx)?;
    let (owner, group) = (cx.users.account(attr.meta.uid)?, cx.users.group_name(attr.meta.gid)?);
    let seconds = |time: Timestamp| time.seconds.clamp(0, (u32::MAX - 1).into()) as u32;
    let permissions = if attr.kind == Kind::Symlink { 0o444 } else { attr.meta.mode & 0o777 };
    let mut record = Vec::with_capacity(96 + name.len());
    Dir {
        kind: 0,
        dev: 0,
        qid,
        mode: u32::from(qid.typ.bits()) << 24 | u32::from(permissions),
        atime: seconds(attr.meta.atime),
        mtime: seconds(attr.meta.mtime),
        length: attr.size,
        name,
        uid: owner.name.as_bytes(),
        gid: group.as_bytes(),
        muid: owner.name.as_bytes(),
    }
    .put_sized(&mut record);
    Ok(record)
}

/// A field that is given as it already is changes nothing, and needs no permission.
fn write_stat(cx: &mut Context<'_, '_>, handle: &Handle, dir: &Dir<'_>) -> Result<()> {
    let place = handle.place;
    let attr = place.describe(cx)?.attr;
    let when = |seconds: u32, old: Timestamp| {
        let time = Timestamp { seconds: seconds.into(), nanos: 0 };
        (seconds != !0 && time != old).then_some(When::At(time))
    };
    let mut change = Change {
        atime: when(dir.atime, attr.meta.atime),
        mtime: when(dir.mtime, attr.meta.mtime),
        ..Change::default()
    };
    change.size =
        Some(dir.length).filter(|&length| length != !0 && !(length == 0 && attr.is_index()));
    if dir.mode != !0 {
        require(dir.mode & !(PERM_KNOWN | 0o7000) == 0, Errno::INVAL)?;
        require((dir.mode & plain_perm::DIR != 0) == attr.is_index(), Errno::PERM)?;
        // The dialect cannot say setgid or sticky, so a directory keeps them.
        let kept = if attr.is_index() { attr.meta.mode & 0o7000 } else { 0 };
        change.mode = Some(dir.mode as u16 & 0o777)
            .filter(|&bits| bits != attr.meta.mode & 0o777)
            .map(|bits| bits | kept);
        change.flags = Some(flags(dir.mode)).filter(|&flags| flags != attr.meta.flags);
    }
    if !dir.uid.is_empty() {
        change.uid =
            Some(cx.users.uid(dir.uid)?.ok_or(Errno::INVAL)?).filter(|&uid| uid != attr.meta.uid);
    }
    if !dir.gid.is_empty() {
        change.gid =
            Some(cx.users.gid(dir.gid)?.ok_or(Errno::INVAL)?).filter(|&gid| gid != attr.meta.gid);
    }
    if !dir.name.is_empty() && dir.name != place.name(cx)? {
        // Against stat(9p), this replaces a file of the new name. Editors cannot save otherwise.
        let edge = entries::own_edge(cx, place)?;
        entries::rename(cx, &edge, Place::directory(edge.index), dir.name)?;
    }
    if change == Change::default() {
        Ok(())
    } else {
        attributes::set(cx, place, handle.open.is_writer(), change)
    }
}

/// Reads whole stat records, from the start or from where the last read ended.
pub(crate) fn read_directory(
    call: &mut Call<'_>,
    handle: &mut Handle,
    at: u64,
    count: usize,
    output: &mut Output,
) -> Result<()> {
    let Open::Directory { offset, slot, .. } = handle.open else { return Err(Errno::BADF.into()) };
    require(at == 0 || at == offset, Errno::INVAL)?;
    let (start, mut after) = (output.bytes.len(), if at == 0 { Default::default() } else { slot });
    let (mut full, mut listed) = (false, Ok(true));
    while matches!(listed, Ok(true)) && !full {
        listed = call.step(handle, |cx| {
            let mut batch = Vec::new();
            listing::list(cx, handle.place, after, |item| {
                batch.push((item.slot, item.name.to_vec(), item.place, item.view));
                if batch.len() < LISTING_BATCH {
                    ControlFlow::Continue(())
                } else {
                    ControlFlow::Break(())
                }
            })?;
            for (slot, name, place, view) in &batch {
                let record = cx.within(*view, |cx| record(cx, *place, name))?;
                full = output.bytes.len() - start + record.len() > count;
                if full {
                    break;
                }
                output.bytes.extend(record);
                after = *slot;
            }
            Ok(batch.len() == LISTING_BATCH)
        });
    }
    let sent = output.bytes.len() - start;
    if sent == 0 {
        listed.and(require(!full, Errno::INVAL))?;
    }
    if let Open::Directory { offset, slot, .. } = &mut handle.open {
        (*offset, *slot) = (at + sent as u64, after);
    }
    Ok(())
}
