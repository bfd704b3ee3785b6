//! The subcommands, in one folder for each family. A family imports nothing from another.
//!
//! Each subcommand is a struct that holds its arguments. The doc comments on the struct and its
//! fields are its `--help`, so they are written for users. Most implement
//! `session::command::ServerCommand`. Those that need no server, or make their own connections,
//! have a `run` method of their own.
//!
//! To add a subcommand, write its struct in the right family, then list it in `app/cli.rs` and,
//! with an example, in `app/help.rs`.

pub(crate) mod cluster;
pub(crate) mod files;
pub(crate) mod forks;
pub(crate) mod history;
pub(crate) mod links;
pub(crate) mod maintenance;
pub(crate) mod monitoring;
pub(crate) mod service;
pub(crate) mod sharing;
pub(crate) mod transactions;
pub(crate) mod web;
