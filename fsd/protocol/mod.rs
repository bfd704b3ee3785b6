//! 9P itself: sessions, their fids, and the translation of each message onto the name space.
//!
//! [`dispatch::handle`] takes a decoded request. It passes it through [`gate`], which checks its
//! rights, and then carries it out or hands it to its [`dialect`]. Nothing here touches a socket.

pub(crate) mod detached;
pub(crate) mod dialect;
pub(crate) mod dispatch;
pub(crate) mod fids;
pub(crate) mod gate;
pub(crate) mod session;
