//! An asynchronous client for 9P2000.L, the file protocol that fsd speaks.
//!
//! Start with [`Node::connect`], which gives the root of a tree, and walk from there to other
//! files. [`Connection`] is the level below, for sending messages of your own. Any number of tasks
//! may use one connection at once, and their requests are pipelined.

mod address;
mod clock;
mod connection;
mod dial;
mod error;
mod failover;
mod inactive;
mod node;
pub mod spin;
pub mod tls;

pub use address::Address;
pub use clock::Uptime;
pub use connection::{Connection, Frame};
pub use dial::Stream;
pub use error::{Error, Result};
pub use inactive::Inactive;
pub use node::{Attr, Entry, Node};
