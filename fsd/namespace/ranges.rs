//! Reserves, frees, searches and shares ranges of files, by the same rules as reads and writes.

use super::{
    attributes,
    call::Call,
    context::{Context, as_written},
    handle::{Handle, Open},
    permission::Permission,
    rights, writing,
};
use crate::base::fault::{Result, require};
use granta_store::{
    ObjectId, object,
    ranges::{self, Span},
};
use granta_wire::Errno;
use std::ops::Range;

/// Runs `work` on the file that `handle` has open for writing, as a write would be run.
pub(crate) fn change<T>(
    call: &mut Call<'_>,
    handle: &mut Handle,
    mut work: impl FnMut(&mut Context<'_, '_>, ObjectId) -> Result<T>,
) -> Result<T> {
    let (Open::File(file), true) = (&handle.open, handle.open.is_writer()) else {
        return Err(Errno::BADF.into());
    };
    let id = handle.place.object()?;
    file.confirm_locks()?;
    writing::prepare(call, handle)?;
    let done = call.step(handle, |cx| {
        as_written(cx, id, |cx| {
            cx.respect_claims(id, true)?;
            let attr = object::attr(cx.step, id)?;
            require(!attr.meta.flags.append, Errno::PERM)?;
            let done = work(cx, id)?;
            attributes::drop_privileges(cx, id, &attr).map(|()| done)
        })
    })?;
    if let Open::File(file) = &mut handle.open {
        file.changed = true;
    }
    Ok(done)
}

/// The data or hole at `offset`. Fails with ENXIO at the end of the file.
pub(crate) fn span_at(call: &mut Call<'_>, handle: &Handle, offset: u64) -> Result<Span> {
    let id = opened(handle)?;
    let span =
        call.step(handle, |cx| as_written(cx, id, |cx| Ok(ranges::span_at(cx.step, id, offset)?)))?;
    Ok(span.ok_or(Errno::NXIO)?)
}

/// The file that `handle` has open, in any mode.
fn opened(handle: &Handle) -> Result<ObjectId> {
    let Open::File(file) = &handle.open else { return Err(Errno::BADF.into()) };
    file.confirm_locks().and(handle.place.object())
}

/// The file from which `handle` may borrow blocks, if `source` has it open for reading.
pub(crate) fn lender(handle: &Handle, source: &Handle) -> Result<ObjectId> {
    require(
        source.open.mode().is_some_and(|mode| mode.permission != Permission::WRITE),
        Errno::BADF,
    )?;
    // Blocks may pass between users, as a copy could. They stay under the same grants.
    rights::pair(&handle.attachment, &source.attachment.claimed_by(handle.attachment.uid.0))?;
    let is_drafted = source.attachment.client.writing(source.file_key()?).and_then(|w| w.view());
    require(is_drafted.is_none(), Errno::OPNOTSUPP)?;
    opened(source)
}

/// Makes `file` share the first part of `bytes` with `source`, and returns where to go on.
pub(crate) fn share(
    cx: &mut Context<'_, '_>,
    file: ObjectId,
    source: ObjectId,
    bytes: Range<u64>,
) -> Result<u64> {
    cx.respect_claims(source, false)?;
    Ok(ranges::share(cx.step, file, source, bytes)?.ok_or(Errno::OPNOTSUPP)?)
}
