//! The messages of plain 9P2000, translated onto the name space.
//!
//! The dialect has no symlinks, so symlinks and stubs appear as read-only files that hold their
//! targets. It names users and groups by text, and not by number.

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

/// How many directory entries are described in one step.
const LISTING_BATCH: usize = 64;
/// The bits of a 9P2000 mode that fsd supports.
const PERM_KNOWN: u32 =
    plain_perm::DIR | plain_perm::APPEND | plain_perm::EXCL | plain_perm::TMP | 0o777;

/// Carries out a request that only 9P2000 has, and writes its reply.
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
                    new_object(cx, directory, perm)
                })?,
                iounit: 0,
            }
        }
        Request::Stat { fid } => {
            let handle = session.fids.get(fid)?;
            let record = call.step(handle, |cx| {
                handle.place.name(cx).and_then(|name| stat_record(cx, handle.place, &name))
            })?;
            return call.reply(&Reply::Stat {
                stat: PlainStat(Dir::take_sized(&mut &record[..]).or(Err(Errno::IO))?),
            });
        }
        Request::Wstat { fid, stat: PlainStat(dir) } => {
            let handle = session.fids.get(fid)?;
            // The dialect has no fsync. A Twstat that changes nothing asks for one.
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

/// Decodes the mode of a Topen or a Tcreate.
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

/// Decodes the append-only, exclusive-use and temporary bits of a mode.
fn flags(perm: u32) -> Flags {
    Flags {
        append: perm & plain_perm::APPEND != 0,
        exclusive: perm & plain_perm::EXCL != 0,
        temporary: perm & plain_perm::TMP != 0,
    }
}

/// Decodes the `perm` of a Tcreate. 9P2000 has no umask: a new object gets only the permissions
/// that its directory has too, apart from a file's execute bits.
fn new_object(cx: &mut Context<'_, '_>, directory: Place, perm: u32) -> Result<New> {
    require(perm & !(PERM_KNOWN | 0o7000) == 0, Errno::INVAL)?;
    let (kind, always) =
        if perm & plain_perm::DIR == 0 { (Kind::File, 0o111) } else { (Kind::Index, 0) };
    let mode = perm as u16 & 0o777 & (always | directory.describe(cx)?.attr.meta.mode);
    Ok(New { kind, mode, flags: flags(perm), gid: None, device: None })
}

/// Encodes a place's stat record, preceded by its size.
fn stat_record(cx: &mut Context<'_, '_>, place: Place, name: &[u8]) -> Result<Vec<u8>> {
    let Description { qid, attr } = place.describe(cx)?;
    let (owner, group) = (cx.users.account(attr.meta.uid)?, cx.users.group_name(attr.meta.gid)?);
    // Times have 32 bits, and the greatest value means "do not change".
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

/// Carries out a Twstat. A number with all bits set, or an empty text, means "do not change". A
/// mode, owner, time or name that equals the present one is ignored too, and needs no permission.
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
        // The dialect cannot express setgid or sticky, so a directory keeps those bits.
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
        // The specification says to fail if the new name exists. This replaces it instead, because
        // editors save by renaming over the old file.
        let edge = entries::own_edge(cx, place)?;
        entries::rename(cx, &edge, Place::directory(edge.index), dir.name)?;
    }
    if change == Change::default() {
        Ok(())
    } else {
        attributes::set(cx, place, handle.open.is_writer(), change)
    }
}

/// Reads a directory as whole stat records. The offset `at` must be 0, or where the last read
/// ended.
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
                let record = cx.within(*view, |cx| stat_record(cx, *place, name))?;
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
    debug_assert!(sent <= count);
    // Records that were read before an error are still sent. An empty reply means the end, so it
    // must not stand for an error, or for a record that is too long for `count`.
    if sent == 0 {
        listed.and(require(!full, Errno::INVAL))?;
    }
    if let Open::Directory { offset, slot, .. } = &mut handle.open {
        (*offset, *slot) = (at + sent as u64, after);
    }
    Ok(())
}
