//! What a connection must know of each kind of request before it runs one.

use crate::base::{client::Origin, limits};
use granta_wire::{extension::POLL, message::Request};
use std::time::Duration;

/// The longest that a request waits for something that another client must do.
pub(super) fn wait_max(request: &Request<'_>, origin: Origin) -> Option<Duration> {
    match (request, origin) {
        (Request::Lock { .. }, _) => Some(limits::LOCK_WAIT_MAX),
        (Request::Await { .. }, _) => Some(POLL),
        (Request::Read { .. }, Origin::Peer(_)) => Some(limits::PEER_READ_WAIT_MAX),
        _ => None,
    }
}

/// Whether a request only looks at what is there.
fn is_query(request: &Request<'_>) -> bool {
    use Request::*;
    matches!(
        request,
        Walk { .. }
            | Read { .. }
            | Readdir { .. }
            | Getattr { .. }
            | Stat { .. }
            | Look { .. }
            | Seek { .. }
            | Find { .. }
    )
}

/// Whether a request might change something that a mount has cached.
pub(super) fn may_change(request: &Request<'_>) -> bool {
    use Request::*;
    !is_query(request)
        && !matches!(
            request,
            Delegate { .. } | Return { .. } | Refer { .. } | Stamp { .. } | Await { .. }
        )
}

/// Whether a request will probably change nothing in the store, so that it can run beside others.
/// A wrong guess costs only time.
pub(super) fn mostly_reads(request: &Request<'_>) -> bool {
    use Request::*;
    is_query(request)
        || matches!(
            request,
            Lopen { .. } | Open { .. } | Readlink { .. } | Statfs { .. } | Xattrwalk { .. }
        )
}
