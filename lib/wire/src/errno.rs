//! The text of an error number: one wording for 9P clients to parse, and one for people.

use rustix::io::Errno;

/// The C library's words for an error, which is what clients of the plain dialect match on.
pub fn strerror(errno: Errno) -> String {
    let text = errno.to_string();
    text.split(" (os error").next().unwrap_or_default().to_owned()
}

/// Like [`strerror`], but for people: it says what Granta means by the errors of capabilities and
/// of history.
pub fn explain(errno: Errno) -> String {
    match errno {
        Errno::KEYREJECTED => "the capability is altered, or is another server's".into(),
        Errno::KEYEXPIRED => "the capability has expired".into(),
        Errno::KEYREVOKED => {
            "the capability has been revoked, or is a ticket that has been used".into()
        }
        Errno::IDRM => {
            "the object has been deleted and reclaimed, or is no longer kept for this edge".into()
        }
        Errno::REMOTE => "it is on another server".into(),
        Errno::HOSTDOWN => "a member of the cluster, or etcd, cannot be reached".into(),
        Errno::STALE => "that version has given up its space, or its transaction has ended".into(),
        _ => strerror(errno),
    }
}
