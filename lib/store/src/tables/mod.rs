//! What the store's features keep in memory, such as open drafts and held objects.
//!
//! These are plain data structures that never read the catalog or the disk. They lie this low so
//! that a step can consult them without importing the features that fill them.
//!
//! - `all`: the struct of all the tables that the store's main lock guards.
//! - `clock`: the host's clock, and the eras that relate the store's instants to it.
//! - `delegations`: the objects that clients may change without asking first.
//! - `drafts`: the open drafts, and what each transaction has read.
//! - `forks`: the forks, and which trees of the past they need.
//! - `frozen_set`: the objects of a tree that is moving to another member.
//! - `holds`: the objects that clients are using, and the reclaimer's place in its queue.
//! - `in_doubt`: the two-phase commit that is prepared and not yet decided.
//! - `journal`: the latest changes to names and attributes, for those who watch a tree.
//! - `passes`: the indices that each open pass of the collector may have missed.
//! - `readers`: the instants that clients are reading.
//! - `recent`: the objects that have changed lately.
//! - `to_compress`: the parts of files that the compressor has yet to look at.

pub(crate) mod all;
pub(crate) mod clock;
pub(crate) mod delegations;
pub(crate) mod drafts;
pub(crate) mod forks;
pub(crate) mod frozen_set;
pub(crate) mod holds;
pub(crate) mod in_doubt;
pub(crate) mod journal;
pub(crate) mod passes;
pub(crate) mod readers;
pub(crate) mod recent;
pub(crate) mod to_compress;
