//! The program: its flags, opening the image, the metrics endpoint, and starting and stopping.

pub mod args;
pub mod image;
pub mod metrics;
pub mod replicas;
pub mod startup;
