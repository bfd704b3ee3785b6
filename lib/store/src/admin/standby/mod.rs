//! A standby: a replica on another machine, which can take the server's place. The server supplies
//! the network, as a disk that is [`Remote`](crate::device::disk::Remote), and decides who serves.
//!
//! - `receiving`: the standby's side. It describes an image that is not open, and readies it.
//! - `survey`: finds which blocks a returning standby still has.
//! - `filling`: the active server's side. It copies the rest.

pub(crate) mod filling;
pub(crate) mod receiving;
mod survey;
