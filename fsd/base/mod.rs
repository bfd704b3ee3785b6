//! Small things that every other layer uses, and that know nothing of the server.
//!
//! - [`client`]: the state that all the fids (9P file handles) of one connection share.
//! - [`fault`]: the error type, which also says when a request must wait and be run again.
//! - [`json`]: how control files format JSON.
//! - [`limits`]: how much a client may use, and the counters that enforce it.
//! - [`member`]: the identifiers of a server in a cluster.
//! - [`output`]: the buffer of replies on their way to a socket.
//! - [`retention`]: the syntax of `--history`.
//! - [`sabotage`]: deliberate bugs, for tests.
//! - [`tcp`]: socket options.
//! - [`users`]: a cache of the host's users and groups.

pub(crate) mod client;
pub(crate) mod fault;
pub(crate) mod json;
pub(crate) mod limits;
pub(crate) mod member;
pub(crate) mod output;
pub(crate) mod retention;
pub(crate) mod sabotage;
pub(crate) mod tcp;
pub(crate) mod users;
