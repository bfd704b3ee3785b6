//! What an operator does to an image. No other layer depends on this one.
//!
//! - `backup`: dumps, and loading them.
//! - `check`: verifies an image offline. `audit` is the part that compares catalog records.
//! - `repair`: mends an image offline. `salvage` is the part that replaces lost catalog nodes.
//! - `scrub`: verifies and heals every block while the store serves.
//! - `mirror`: adds, removes and refreshes replicas.
//! - `secret`: replaces the secret behind capabilities.
//! - `standby`: a replica on another machine.
//! - `grow`, `compact` and `wipe`: enlarge the image, defragment its free space, and zero that
//!   space.
//! - `outline`: lists the graph and the free space, for pictures.
//! - `usage`: what takes the space, and what deleting it would free.

pub(crate) mod audit;
pub(crate) mod backup;
pub(crate) mod check;
pub(crate) mod compact;
pub(crate) mod grow;
pub(crate) mod mirror;
pub(crate) mod outline;
pub(crate) mod repair;
pub(crate) mod salvage;
pub(crate) mod scrub;
pub(crate) mod secret;
pub(crate) mod standby;
pub(crate) mod usage;
pub(crate) mod wipe;
