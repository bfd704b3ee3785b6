//! Raising inotify events for the changes of other clients.
//!
//! Linux raises an event only for a system call on this machine, and FUSE has no other way to ask for
//! one. So the mount *echoes* each change: one of its own threads makes the matching call on the mount,
//! and the mount answers that call with success, without carrying it out.
//!
//! - `listener`: reads the server's stream of changes.
//! - `echo`: decides which calls stand for a change.
//! - `caller`: the thread that makes them.
//! - `script`: the answers that its calls get, in place of real ones.

pub(crate) mod caller;
pub(crate) mod echo;
pub(crate) mod listener;
pub(crate) mod script;
