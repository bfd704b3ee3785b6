//! Whole-system tests: the real programs, over real sockets and mounts.

mod capabilities;
mod classes;
mod collector;
mod commands;
mod copies;
mod durability;
mod guest;
mod harness;
mod history;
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
mod transactions;
