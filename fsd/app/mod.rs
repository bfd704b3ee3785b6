//! The program: its flags, opening the image, the metrics endpoint, and starting and stopping.

pub(crate) mod args;
pub(crate) mod image;
pub(crate) mod metrics;
pub(crate) mod replicas;
pub(crate) mod startup;
