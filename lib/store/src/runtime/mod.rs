//! Opening a store and keeping it running. This layer ties the lower ones together, so it may call
//! any feature.
//!
//! - `background`: the threads that commit, checkpoint, reclaim and thin history.
//! - `election`: choosing the newest replica of an image, and finding which others are up to date.
//! - `encryption`: encrypting a disk, unlocking one, and changing its key.
//! - `open`: making an image, and opening one.
//! - `pace`: slowing a long job down while clients are active.
//! - `recovery`: replaying the log after a restart.
//! - `room`: finding space for a step that lacks it.
//! - `waits`: what to do about each thing that a step can wait for.

pub(crate) mod background;
pub(crate) mod election;
pub(crate) mod encryption;
pub(crate) mod open;
pub(crate) mod pace;
pub(crate) mod recovery;
pub(crate) mod room;
pub(crate) mod waits;
