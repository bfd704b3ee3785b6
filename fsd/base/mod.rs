//! Small things that every other layer uses, and that know nothing of the server.
//!
//! [`fault`] is the error type, which also says when a request must wait and be run again. [`client`]
//! is what the fids of one connection share, and [`limits`] bounds what a client may use. [`output`]
//! holds replies on their way to the socket, and [`users`] caches the host's users and groups.

pub(crate) mod client;
pub(crate) mod fault;
pub(crate) mod json;
pub(crate) mod limits;
pub(crate) mod member;
pub(crate) mod output;
pub(crate) mod retention;
pub(crate) mod tcp;
pub(crate) mod users;
