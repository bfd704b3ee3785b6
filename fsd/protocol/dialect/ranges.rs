//! Tallocate, Tseek and Tshare: the extension messages that act on a range of an open file.

use crate::{
    base::fault::Result,
    namespace::{call::Call, ranges},
    protocol::fids::Fids,
};
use granta_store::ranges::{fill, punch};
use granta_wire::{
    Errno,
    extension::allocation,
    message::{Reply, Request},
};

/// Carries out one of the three messages.
pub(super) fn handle(
    fids: &mut Fids,
    call: &mut Call<'_>,
    request: &Request<'_>,
) -> Result<Reply<'static>> {
    match *request {
        Request::Allocate { fid, mode, offset, end } if offset <= end => {
            let work = match mode {
                allocation::FILL => fill,
                allocation::PUNCH => punch,
                _ => return Err(Errno::OPNOTSUPP.into()),
            };
            let offset = ranges::change(call, fids.get_mut(fid)?, |cx, file| {
                Ok(work(cx.step, file, offset..end)?)
            })?;
            Ok(Reply::Allocate { offset })
        }
        Request::Seek { fid, offset } => {
            let span = ranges::span_at(call, fids.get(fid)?, offset)?;
            Ok(Reply::Seek { is_data: span.is_data.into(), end: span.end })
        }
        Request::Share { fid, source_fid, offset, end } if offset <= end => {
            let source = ranges::lender(fids.get(fid)?, fids.get(source_fid)?)?;
            let offset = ranges::change(call, fids.get_mut(fid)?, |cx, file| {
                ranges::share(cx, file, source, offset..end)
            })?;
            Ok(Reply::Share { offset })
        }
        _ => Err(Errno::INVAL.into()),
    }
}
