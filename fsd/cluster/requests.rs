//! Classifies 9P requests, for deciding where and how to forward them.

use granta_wire::{Dir, Fid, PlainStat, message::Request, open_flag, plain_mode};

/// The existing fids that a request acts on, at most two. They are mutable so that they can be
/// replaced with the fids of a link.
#[deny(clippy::wildcard_enum_match_arm, reason = "a new message must name its fids")]
pub(super) fn fids<'r>(request: &'r mut Request<'_>) -> [Option<&'r mut Fid>; 2] {
    use Request::*;
    match request {
        Version { .. }
        | Auth { .. }
        | Attach { .. }
        | Flush { .. }
        | Begin { .. }
        | Resume { .. }
        | End { .. }
        | Await { .. }
        | Delegate { .. }
        | Change { .. }
        | Return { .. }
        | Stamp { .. } => [None, None],
        Rename { fid, dfid, .. }
        | Link { fid, dfid, .. }
        | Share { fid, source_fid: dfid, .. }
        | Renameat2 { old_dfid: fid, new_dfid: dfid, .. }
        | Renameat { old_dfid: fid, new_dfid: dfid, .. } => [Some(fid), Some(dfid)],
        Walk { fid, .. }
        | Read { fid, .. }
        | Write { fid, .. }
        | Clunk { fid }
        | Remove { fid }
        | Open { fid, .. }
        | Create { fid, .. }
        | Stat { fid }
        | Wstat { fid, .. }
        | Statfs { fid }
        | Lopen { fid, .. }
        | Lcreate { fid, .. }
        | Symlink { fid, .. }
        | Readlink { fid }
        | Getattr { fid, .. }
        | Setattr { fid, .. }
        | Xattrwalk { fid, .. }
        | Xattrcreate { fid, .. }
        | Readdir { fid, .. }
        | Fsync { fid, .. }
        | Lock { fid, .. }
        | Getlock { fid, .. }
        | Look { fid, .. }
        | Claim { fid, .. }
        | Allocate { fid, .. }
        | Seek { fid, .. }
        | Find { fid, .. }
        | Refer { fid }
        | Reclaim { fid }
        | Mknod { dfid: fid, .. }
        | Mkdir { dfid: fid, .. }
        | Unlinkat { dfid: fid, .. } => [Some(fid), None],
        _ => [None, None],
    }
}

/// Whether a request may change the store, so that a later sync has to cover it. A new message is
/// taken to, unless it is listed here.
pub(super) fn changes(request: &Request<'_>) -> bool {
    use Request::*;
    match *request {
        Lopen { flags, .. } => flags & open_flag::TRUNC != 0,
        Open { mode, .. } => mode & (plain_mode::TRUNC | plain_mode::RCLOSE) != 0,
        _ => !matches!(
            request,
            Version { .. }
                | Auth { .. }
                | Attach { .. }
                | Flush { .. }
                | Walk { .. }
                | Read { .. }
                | Clunk { .. }
                | Stat { .. }
                | Statfs { .. }
                | Readlink { .. }
                | Getattr { .. }
                | Xattrwalk { .. }
                | Readdir { .. }
                | Fsync { .. }
                | Lock { .. }
                | Getlock { .. }
                | Begin { .. }
                | Resume { .. }
                | End { .. }
                | Await { .. }
                | Stamp { .. }
                | Look { .. }
                | Claim { .. }
                | Seek { .. }
                | Find { .. }
                | Refer { .. }
                | Reclaim { .. }
        ),
    }
}

/// Whether a request renames, links or removes its fid's file. On a portal, such a request concerns
/// the directory entry on this server, and not the remote target.
pub(super) fn is_about_name(request: &Request<'_>) -> bool {
    match request {
        Request::Wstat { stat: PlainStat(dir), .. } => {
            !dir.name.is_empty() && Dir { name: b"", ..*dir }.changes_nothing()
        }
        _ => matches!(
            request,
            Request::Remove { .. } | Request::Rename { .. } | Request::Link { .. }
        ),
    }
}
