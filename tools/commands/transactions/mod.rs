//! Commands that make changes atomic: transactions, and the classes of files.

mod background;
pub(crate) mod class;
mod keep;
pub(crate) mod namespace;
mod reply;
pub(crate) mod run;
