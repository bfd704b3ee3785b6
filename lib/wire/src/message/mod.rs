//! The messages of 9P2000, of 9P2000.L and of Granta's extensions, under their names in 9P.
//!
//! [`Request`] and [`Reply`] have every message, and are `#[non_exhaustive]` so that they can gain
//! more. The enums of the same names at the root of the crate are exhaustive, and so are frozen
//! with the messages of version 0.1.0. Both pairs are generated from one table, so a message has
//! the same fields, bytes and cost in each. To move a program from the frozen pair to this one,
//! change its imports, and refuse unknown requests in a `_` arm.
//!
//! ```
//! use granta_wire::{Fid, Tag, message::Request};
//!
//! let (request, mut frame) = (Request::Clunk { fid: Fid(7) }, Vec::new());
//! request.encode(Tag(1), &mut frame);
//! assert_eq!(Request::decode(&frame), Ok((Tag(1), request)));
//! ```
//!
//! # Adding a message
//!
//! 1. Declare it under `added` in `request.rs`, with the next even type number after the last
//!    extension's. Declare its reply under `added` in `reply.rs`, with that number plus one.
//! 2. Give clients a way to learn that a server has it, such as a bit in
//!    [`traits`](crate::extension::traits). An older server closes the connection when it gets a type
//!    number that it does not know.
//!
//! Invariants:
//! - The `frozen` lists never change, nor do the fields of any message that has been released.
//! - No two messages have the same type number.

mod declare;
pub(crate) mod reply;
pub(crate) mod request;

pub use reply::Reply;
pub use request::Request;
