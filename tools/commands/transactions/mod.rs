//! Commands that make changes atomic: transactions, and the classes of files.

mod background;
pub(crate) mod class;
pub(crate) mod namespace;
pub(crate) mod run;
