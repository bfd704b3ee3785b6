//! Sockets: accepting clients, reading their requests and sending the replies.
//!
//! - [`listen`]: the listening sockets, TLS, and who may connect.
//! - [`connection`]: one task for each client. It runs the client's requests, and parks those that
//!   must wait for the disk, for a lock or for another member.
//! - [`inactive`]: what a client is told while this server may not serve.
//! - [`requests`]: which requests read, change or wait.
//! - [`demand`]: whether a client is flooding the store.
//! - [`turns`]: when a busy connection lets the others go first.
//! - [`busy_poll`]: a socket wrapper that cuts latency by polling briefly before it sleeps.

pub(crate) mod busy_poll;
pub(crate) mod connection;
mod demand;
mod inactive;
pub(crate) mod listen;
mod requests;
mod turns;
