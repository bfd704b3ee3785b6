//! What an operator does to an image: check, repair, scrub, mirror, grow, compact and wipe it.

mod audit;
pub mod check;
mod compact;
mod grow;
pub mod mirror;
pub mod outline;
pub mod repair;
mod salvage;
pub mod scrub;
mod wipe;

pub use compact::compact;
pub use grow::grow;
pub use wipe::wipe;
