//! Whole-system tests: the real programs, over real sockets and mounts.

mod collector;
mod commands;
mod durability;
mod guest;
mod harness;
mod limits;
mod metrics;
mod mirrors;
mod permissions;
mod plain;
mod protocol;
mod raw;
mod space;
mod startup;
