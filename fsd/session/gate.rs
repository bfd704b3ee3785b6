//! The one place where rights are checked. Every request passes [`request`] before it is carried
//! out, and every control command passes [`command`]. Neither has a default case.

use super::{Fids, Origin};
use crate::{
    fault::{Fault, Result, require},
    namespace::{Attachment, Collector, Control, Place},
};
use granta_store::View;
use granta_wire::{
    Errno, PlainStat, Request, capability::Rights, control::Command, lock, open_flag, plain_mode,
};

#[derive(Clone, Copy)]
enum Need {
    /// What the collector does in its own tree, too.
    Browse,
    Read,
    Write,
    /// Writing, unless it is to a file that only takes commands.
    Speak,
}

pub fn request(fids: &Fids, request: &Request<'_>) -> Result<()> {
    use Request::*;
    let when = |condition, need| if condition { need } else { Need::Browse };
    let (fid, second, need) = match *request {
        // These use no fid's authority. An attach proves its own.
        Version { .. } | Auth { .. } | Attach { .. } | Flush { .. } | Clunk { .. } => return Ok(()),
        // A session's key stands for the fids that it has already.
        Resume { .. } | Await { .. } | End { .. } | Stamp { .. } => return Ok(()),
        // A claim to write needs a fid that is open for writing.
        Begin { fid, .. } | Look { fid, .. } | Claim { fid, .. } => (fid, None, Need::Read),
        Walk { fid, .. }
        | Read { fid, .. }
        | Readdir { fid, .. }
        | Stat { fid }
        | Getattr { fid, .. } => (fid, None, Need::Browse),
        Open { fid, mode } if mode & plain_mode::RCLOSE != 0 => (fid, None, Need::Write),
        Open { fid, mode } => {
            let writes = matches!(mode & 3, plain_mode::WRITE | plain_mode::RDWR);
            (fid, None, when(writes || mode & plain_mode::TRUNC != 0, Need::Speak))
        }
        Lopen { fid, flags } => {
            (fid, None, when(flags & (open_flag::ACCESS_MASK | open_flag::TRUNC) != 0, Need::Speak))
        }
        Wstat { fid, stat: PlainStat(dir) } if dir.changes_nothing() => (fid, None, Need::Read),
        Write { fid, .. } | Wstat { fid, .. } | Setattr { fid, .. } => (fid, None, Need::Speak),
        Lock { fid, kind: lock::WRITE, .. } => (fid, None, Need::Write),
        Statfs { fid }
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
        | Renameat { old_dfid: fid, new_dfid: dfid, .. } => (fid, Some(dfid), Need::Write),
    };
    let handle = fids.get(fid)?;
    let authority = &handle.attachment.authority;
    authority.confirm()?;
    if let Some(second) = second {
        pair(&handle.attachment, &fids.get(second)?.attachment)?;
    }
    let wanted = match (need, handle.place) {
        (Need::Browse, Place::Collector(_))
        | (Need::Speak, Place::Collector(Collector::Pass | Collector::Cluster)) => Rights::COLLECT,
        (Need::Browse | Need::Read, _)
        | (Need::Speak, Place::Control { file: Control::Ctl, .. }) => Rights::READ,
        (Need::Write | Need::Speak, _) => Rights::WRITE,
    };
    has(&handle.attachment, wanted)
}

/// `attachment` is the one that the command's path has led to, if it has a path.
pub fn command(attachment: &Attachment, command: &Command) -> Result<()> {
    use Command::*;
    const NOT_ADMINISTRATOR: &str =
        "only root or fsd's user may do that, and not through a capability";
    let administrator = || explain(attachment.is_administrator(), NOT_ADMINISTRATOR);
    let rights = attachment.authority.rights;
    let may_grant =
        || explain(rights.includes(Rights::GRANT), "the capability lacks the right `g`");
    match command {
        Preserve { .. } | Delete { .. } | Rehome { .. } | Attach { .. } => {
            has(attachment, Rights::WRITE)
        }
        Class { class: None, .. } => Ok(()),
        _ if attachment.view != View::Present => Err(Fault::Explained(
            Errno::XDEV,
            "that can be done only in the present, and outside a transaction",
        )),
        Keep { count: None, .. } => Ok(()),
        Paranoia { .. } | Class { .. } | Clone { .. } => has(attachment, Rights::WRITE),
        Instant { .. } | SnapshotList | Log { .. } => history(attachment),
        Restore { .. } | Keep { .. } => has(attachment, Rights::WRITE).and(history(attachment)),
        Grant { terms, .. } if terms.rights == Rights::COLLECT => administrator(),
        Grant { terms, .. } => {
            may_grant()?;
            explain(
                rights.includes(terms.rights),
                "a grant cannot have more rights than its maker",
            )?;
            let is_own = terms.uid.is_none_or(|uid| uid == attachment.uid.0);
            explain(
                is_own || attachment.acts_for_all(),
                "only root may grant another user's identity",
            )
        }
        Revoke { .. } if attachment.authority.visit.is_some() => {
            explain(false, "revoke it on the server that made it")
        }
        Grants { .. } | Revoke { .. } => may_grant(),
        Cluster => Ok(()),
        Purge { .. } | Dump { .. } | Load { .. } | Unlock { .. } | Quota { .. } | Move { .. } => {
            explain(attachment.is_steward(), NOT_ADMINISTRATOR)
        }
        SnapshotCreate { .. }
        | SnapshotDelete { .. }
        | ClusterForget { .. }
        | Locks
        | Graph
        | Map
        | Activity
        | Compact
        | Scrub { .. }
        | Grow { .. }
        | MirrorSync { .. } => administrator(),
        // These name files of the host, which is more than even --no-auth gives away.
        MirrorAdd { .. } | MirrorRemove { .. } => administrator().and(explain(
            attachment.origin == Origin::Local,
            "mirrors can be added and removed only over the Unix socket",
        )),
    }
}

pub fn history(attachment: &Attachment) -> Result<()> {
    let allowed = attachment.authority.rights.includes(Rights::HISTORY);
    allowed.then_some(()).ok_or(Fault::Explained(
        Errno::ACCESS,
        "the capability lacks the right `h`, to see history",
    ))
}

pub fn transaction(attachment: &Attachment) -> Result<()> {
    has(attachment, Rights::WRITE)
}

/// An edge may be moved or copied only between places that one user holds on the same terms.
pub fn pair(one: &Attachment, other: &Attachment) -> Result<()> {
    let [a, b] = [&one.authority, &other.authority];
    require(
        (one.uid, one.view) == (other.uid, other.view)
            && (a.rights, a.lineage()) == (b.rights, b.lineage())
            && a.grants().eq(b.grants()),
        Errno::XDEV,
    )
}

fn has(attachment: &Attachment, wanted: Rights) -> Result<()> {
    let rights = attachment.authority.rights;
    require(
        rights.includes(wanted),
        if rights.includes(Rights::READ) { Errno::ROFS } else { Errno::PERM },
    )
}

fn explain(allowed: bool, otherwise: &'static str) -> Result<()> {
    if allowed { Ok(()) } else { Err(Fault::Explained(Errno::PERM, otherwise)) }
}
