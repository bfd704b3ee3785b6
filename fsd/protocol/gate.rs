//! Checks that a request's fids have the capability rights that it needs. Unix permissions are
//! checked later, by the name space.
//!
//! Invariants: every request passes [`request`] before it is carried out on this server. A new
//! message is refused, and clippy fails, until it has a rule here. Control commands have a gate of
//! their own, in the `control` layer.

use super::fids::Fids;
use crate::{
    base::fault::Result,
    namespace::{
        place::{Collector, Control, Place},
        rights,
    },
};
use granta_wire::{
    Errno, Fid, PlainStat, capability::Rights, lock, message::Request, open_flag, plain_mode,
};

/// What a request does. Together with the fid's place, this decides which right it needs.
#[derive(Clone, Copy)]
enum Need {
    /// Walking, reading and stat. That needs `r`, or among the collector's files `c`.
    Browse,
    /// Needs `r` everywhere.
    Read,
    /// Needs `w` everywhere.
    Write,
    /// Needs `w`, except for a file that takes commands. `.granta/ctl` needs only `r`, because each
    /// command is checked by itself. The collector's files need `c`.
    WriteOrCommand,
}

/// Fails unless the grants of the request's fid are still valid, and give the right that it needs.
#[deny(clippy::wildcard_enum_match_arm, reason = "a new message must have a rule")]
pub(crate) fn request(fids: &Fids, request: &Request<'_>) -> Result<()> {
    use Request::*;
    let when = |condition, need| if condition { need } else { Need::Browse };
    let (fid, second, need) = match *request {
        // These need no right. An attach is checked against its own credential.
        Version { .. } | Auth { .. } | Attach { .. } | Flush { .. } | Clunk { .. } => return Ok(()),
        // These act on a mount's session, for which the secret key is the proof.
        Resume { .. } | Await { .. } | End { .. } | Stamp { .. } | Return { .. } => return Ok(()),
        // These have no fid. Their handlers require `w` of the fid that began the session.
        Delegate { .. } | Change { .. } => return Ok(()),
        // A Tclaim for writing also needs a fid that is open for writing, which its handler checks.
        Begin { fid, .. }
        | Look { fid, .. }
        | Find { fid, .. }
        | Refer { fid }
        | Reclaim { fid }
        | Claim { fid, .. } => (fid, None, Need::Read),
        Walk { fid, .. }
        | Read { fid, .. }
        | Readdir { fid, .. }
        | Stat { fid }
        | Getattr { fid, .. } => (fid, None, Need::Browse),
        Open { fid, mode } if mode & plain_mode::RCLOSE != 0 => (fid, None, Need::Write),
        Open { fid, mode } => {
            let writes = matches!(mode & 3, plain_mode::WRITE | plain_mode::RDWR);
            (fid, None, when(writes || mode & plain_mode::TRUNC != 0, Need::WriteOrCommand))
        }
        Lopen { fid, flags } => (
            fid,
            None,
            when(flags & (open_flag::ACCESS_MASK | open_flag::TRUNC) != 0, Need::WriteOrCommand),
        ),
        Wstat { fid, stat: PlainStat(dir) } if dir.changes_nothing() => (fid, None, Need::Read),
        Write { fid, .. } | Wstat { fid, .. } | Setattr { fid, .. } => {
            (fid, None, Need::WriteOrCommand)
        }
        Lock { fid, kind: lock::WRITE, .. } => (fid, None, Need::Write),
        Allocate { fid, .. } => (fid, None, Need::Write),
        Share { fid, source_fid, .. } => {
            request_on(fids, source_fid, None, Need::Read)?;
            (fid, None, Need::Write)
        }
        Statfs { fid }
        | Seek { fid, .. }
        | Readlink { fid }
        | Xattrwalk { fid, .. }
        | Fsync { fid, .. }
        | Lock { fid, .. }
        | Getlock { fid, .. } => (fid, None, Need::Read),
        Remove { fid }
        | Create { fid, .. }
        | Lcreate { fid, .. }
        | Symlink { fid, .. }
        | Xattrcreate { fid, .. }
        | Mknod { dfid: fid, .. }
        | Mkdir { dfid: fid, .. }
        | Unlinkat { dfid: fid, .. } => (fid, None, Need::Write),
        Rename { fid, dfid, .. }
        | Link { fid, dfid, .. }
        | Renameat2 { old_dfid: fid, new_dfid: dfid, .. }
        | Renameat { old_dfid: fid, new_dfid: dfid, .. } => (fid, Some(dfid), Need::Write),
        _ => return Err(Errno::OPNOTSUPP.into()),
    };
    request_on(fids, fid, second, need)
}

/// Checks one fid. `second` is the other fid of a request that joins two places, such as a link.
fn request_on(fids: &Fids, fid: Fid, second: Option<Fid>, need: Need) -> Result<()> {
    let handle = fids.get(fid)?;
    let authority = &handle.attachment.authority;
    authority.confirm()?;
    if let Some(second) = second {
        rights::pair(&handle.attachment, &fids.get(second)?.attachment)?;
    }
    let wanted = match (need, handle.place) {
        (Need::Browse, Place::Collector(_))
        | (Need::WriteOrCommand, Place::Collector(Collector::Pass | Collector::Cluster)) => {
            Rights::COLLECT
        }
        (Need::Browse | Need::Read, _)
        | (Need::WriteOrCommand, Place::Control { file: Control::Ctl, .. }) => Rights::READ,
        (Need::Write | Need::WriteOrCommand, _) => Rights::WRITE,
    };
    rights::has(&handle.attachment, wanted)
}
