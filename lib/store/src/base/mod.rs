//! TODO

pub(crate) mod block;
pub(crate) mod charge;
pub(crate) mod counter;
pub(crate) mod encoding;
pub(crate) mod error;
pub(crate) mod node_pointer;
pub(crate) mod object_path;
pub(crate) mod proceed;
pub(crate) mod random;
pub(crate) mod retention;
pub(crate) mod sabotage;
pub(crate) mod signal;
pub(crate) mod units;
pub(crate) mod would_block;
