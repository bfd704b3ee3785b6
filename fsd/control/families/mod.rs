//! The families of commands, one to a file, and the table of them.
//!
//! To add a command, write a file here with a type that implements
//! [`Family`](super::family::Family), and list it below. `paranoia.rs` is a short example. Nothing
//! in `granta_wire` has to change: a client builds the line with `control::join_words`, and the
//! handler can answer with any struct that serde can serialize.
//!
//! - [`activity`] handles `activity`.
//! - [`attach`] handles `attach`.
//! - [`backup`] handles `dump` and `load`.
//! - [`class`] handles `class`.
//! - [`cluster`] handles `cluster` and `move`.
//! - [`compress`] handles `compress`.
//! - [`copies`] handles `restore` and `clone`.
//! - [`deleted`] handles `deleted`.
//! - [`diff`] handles `diff`.
//! - [`du`] handles `du`.
//! - [`edges`] handles `preserve`, `delete` and `rehome`.
//! - [`fork`] handles `fork`.
//! - [`forks`] handles `forks`.
//! - [`grants`] handles `grant`, `grants` and `revoke`.
//! - [`instant`] handles `instant`.
//! - [`keep`] handles `keep`.
//! - [`layout`] handles `graph` and `map`.
//! - [`locks`] handles `locks` and `unlock`.
//! - [`log`] handles `log`.
//! - [`maintenance`] handles `scrub`, `compact`, `grow` and `mirror`.
//! - [`merge`] handles `merge`.
//! - [`paranoia`] handles `paranoia`.
//! - [`purge`] handles `purge`.
//! - [`quota`] handles `quota`.
//! - [`snapshots`] handles `snapshot`.
//! - [`timeline`] handles `timeline`.
//! - [`undelete`] handles `undelete`.
//! - [`watch`] handles `watch`.

mod activity;
mod attach;
mod backup;
mod class;
mod cluster;
mod compress;
mod copies;
mod deleted;
mod diff;
mod du;
mod edges;
mod fork;
mod forks;
mod grants;
mod instant;
mod keep;
mod layout;
mod locks;
mod log;
mod maintenance;
mod merge;
mod paranoia;
mod purge;
mod quota;
mod snapshots;
mod timeline;
mod undelete;
mod watch;

use super::family::Syntax;

/// The error for an unknown command lists the verbs in this order.
pub(super) const FAMILIES: &[Syntax] = &[
    Syntax::of::<edges::Command>(),
    Syntax::of::<grants::Command>(),
    Syntax::of::<quota::Command>(),
    Syntax::of::<paranoia::Command>(),
    Syntax::of::<compress::Command>(),
    Syntax::of::<instant::Command>(),
    Syntax::of::<snapshots::Command>(),
    Syntax::of::<log::Command>(),
    Syntax::of::<timeline::Command>(),
    Syntax::of::<deleted::Command>(),
    Syntax::of::<undelete::Command>(),
    Syntax::of::<copies::Command>(),
    Syntax::of::<fork::Command>(),
    Syntax::of::<forks::Command>(),
    Syntax::of::<diff::Command>(),
    Syntax::of::<watch::Command>(),
    Syntax::of::<merge::Command>(),
    Syntax::of::<class::Command>(),
    Syntax::of::<keep::Command>(),
    Syntax::of::<purge::Command>(),
    Syntax::of::<backup::Command>(),
    Syntax::of::<layout::Command>(),
    Syntax::of::<du::Command>(),
    Syntax::of::<activity::Command>(),
    Syntax::of::<locks::Command>(),
    Syntax::of::<attach::Command>(),
    Syntax::of::<cluster::Command>(),
    Syntax::of::<maintenance::Command>(),
];
