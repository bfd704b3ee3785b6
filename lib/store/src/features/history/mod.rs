//! Work on history that takes many steps. The layer `mvcc` writes the past and reads it. This
//! folder shrinks it and searches it.
//!
//! History shrinks in two stages: *thinning* drops instants, and then a *sweep* frees the past
//! records that nothing can see any more.
//!
//! - `deleted`: the edges that an index has had, for finding what was deleted.
//! - `deletion`: finding the last whole state of a tree that was deleted one name at a time.
//! - `eras`: recording that the host's clock was set back, and turning instants into its times.
//! - `last_change`: finding when a tree last changed.
//! - `lineage`: following a path through every edge that its names have been.
//! - `maintenance`: the periodic job that thins and sweeps.
//! - `marking`: making an instant, unless the store refuses.
//! - `pressure`: making automatic history give up space when the store is short of it.
//! - `purge`: erasing from history every file that a path has named.
//! - `sweep`: one pass over the past records, which frees those that are not needed.
//! - `thinning`: dropping instants.
//! - `twins`: for a purge, finding copies of small files.
//! - `unnamed`: for a purge, finding past files that never had a name.

pub(crate) mod deleted;
pub(crate) mod deletion;
pub(crate) mod eras;
pub(crate) mod last_change;
pub(crate) mod lineage;
pub(crate) mod maintenance;
pub(crate) mod marking;
pub(crate) mod pressure;
pub(crate) mod purge;
pub(crate) mod sweep;
pub(crate) mod thinning;
pub(crate) mod twins;
pub(crate) mod unnamed;
