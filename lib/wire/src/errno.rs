//! The text of an error number: one wording for 9P clients to parse, and one for people.

use rustix::io::Errno;

/// The C library's text for an error, such as "No such file or directory". Plain 9P2000 sends
/// errors as text, and its clients turn exactly these words back into numbers.
pub fn strerror(errno: Errno) -> String {
    let text = errno.to_string();
    text.split(" (os error").next().unwrap_or_default().to_owned()
}

/// An error's text for people. Granta gives some error numbers a meaning of its own, such as
/// EKEYEXPIRED for a capability that has expired. For those this gives the cause and the remedy,
/// and for the rest it is [`strerror`].
pub fn explain(errno: Errno) -> String {
    let words = match errno {
        Errno::KEYREJECTED => {
            "the capability is altered, or is another server's; check that it was copied whole, \
             and that this is the server that made it, and has not had its secret replaced"
        }
        Errno::KEYEXPIRED => "the capability has expired; ask whoever gave it to you for a new one",
        Errno::KEYREVOKED => {
            "the capability has been revoked, or is a ticket (good for one use) that has been \
             used; ask whoever gave it to you for a new one"
        }
        Errno::IDRM => {
            "the file or directory has been deleted and reclaimed, or is no longer kept by the \
             server that held it; look for it in a snapshot or a backup"
        }
        Errno::REMOTE => {
            "it is on another server of the cluster, and this operation cannot cross servers; \
             run it from a directory on that server"
        }
        Errno::HOSTDOWN => {
            "a member of the cluster, or etcd, cannot be reached; `granta cluster` shows which"
        }
        Errno::STALE => {
            "that old version was discarded to free space, or its transaction has ended; choose \
             another version, or start a new transaction"
        }
        _ => return strerror(errno),
    };
    words.into()
}
