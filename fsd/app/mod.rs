//! The program itself: it reads the flags, puts the other layers together, and runs them.
//!
//! - [`args`]: the flags.
//! - [`image`]: finding, making and opening the image and its mirrors.
//! - [`key`]: finding the key of an encrypted image.
//! - [`metrics`]: what `/metrics` and `/health` report.
//! - [`replicas`]: bringing stale replicas up to date at start.
//! - [`role`]: whether to serve at once, or to wait as a standby.
//! - [`startup`]: `main`, and the order of starting and stopping.

pub(crate) mod args;
pub(crate) mod image;
pub(crate) mod key;
pub(crate) mod metrics;
pub(crate) mod replicas;
pub(crate) mod role;
pub(crate) mod startup;
