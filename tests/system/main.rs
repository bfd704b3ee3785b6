//! Whole-system tests: the real programs, over real sockets and mounts.

mod capabilities;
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
mod quotas;
mod raw;
mod rights;
mod space;
mod startup;
mod tenant;
mod tls;
