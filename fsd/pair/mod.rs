//! A pair: the active server of a member, and its standby on another machine. A lone fsd starts none
//! of this. `docs/design/standby.md` has the protocol, and why it is safe.
//!
//! Most of it runs on threads of its own that block, so that busy clients cannot delay a heartbeat.
//! From below, there is only the `Pair` trait of `services`.
//!
//! Both servers:
//!
//! - [`timing`]: the intervals, and how they must relate.
//! - [`record`]: what etcd holds about the pair.
//! - [`wire`]: the messages between the two.
//! - [`channel`]: a connection that carries those.
//! - [`report`]: metrics and health.
//! - [`restart`]: how an active server becomes the standby.
//!
//! The active server:
//!
//! - [`link`]: the heartbeats, and the fence that holds commits back when the standby fails.
//! - [`disk`]: the standby's image, as a disk of the store.
//! - [`active`]: keeps the record true, and the lease renewed.
//! - [`admit`]: lets a standby join.
//! - [`switch`]: hands over to the standby.
//! - [`service`]: starts this side, and implements the `Pair` trait.
//!
//! The standby:
//!
//! - [`replica`]: carries out the active server's I/O.
//! - [`follower`]: joins the active server, and answers its heartbeats.
//! - [`takeover`]: the rules for who may serve, and claiming that in etcd.
//! - [`standby`]: follows until its turn comes.

mod active;
pub(crate) mod admit;
mod channel;
mod disk;
pub(crate) mod follower;
mod link;
pub(crate) mod record;
mod replica;
pub(crate) mod report;
pub(crate) mod restart;
pub(crate) mod service;
pub(crate) mod standby;
mod switch;
pub(crate) mod takeover;
mod timing;
mod wire;
