//! The program as a whole: parses the command line, runs one subcommand and sets the exit status.

mod cli;
mod help;
mod mount_helper;
pub(crate) mod start;
