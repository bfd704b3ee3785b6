//! 9P itself: sessions, their fids, and the translation of each message onto the name space. It
//! works on decoded requests, and nothing here touches a socket.
//!
//! - [`dispatch`]: the entry point. It carries out the messages that both dialects share.
//! - [`gate`]: checks the rights that each request needs, before it is carried out.
//! - [`dialect`]: the messages that only one dialect has.
//! - [`session`]: the state of one client, and its Tversion and Tattach.
//! - [`fids`]: a session's table of fids.
//! - [`changes`]: what a mount's session remembers of its Tchange requests.
//! - [`detached`]: the sessions of mounts that are waiting for a new connection.

mod changes;
pub(crate) mod detached;
pub(crate) mod dialect;
pub(crate) mod dispatch;
pub(crate) mod fids;
pub(crate) mod gate;
pub(crate) mod session;
