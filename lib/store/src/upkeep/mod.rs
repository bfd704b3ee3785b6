//! What an operator does to an image: check, repair, scrub, mirror and grow it.

mod audit;
pub mod check;
mod grow;
pub mod mirror;
pub mod repair;
mod salvage;
pub mod scrub;

pub use grow::grow;
