//! Sockets: accepting clients, reading their requests and sending the replies.
//!
//! [`listen`] decides who may connect. Each [`connection`] is one task. It runs its client's requests,
//! and parks those that must wait for the disk, for a lock or for another member.

pub(crate) mod busy_poll;
pub(crate) mod connection;
pub(crate) mod listen;
