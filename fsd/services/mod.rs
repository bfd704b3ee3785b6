//! The state that all connections share. Each part is owned by the module that works on it, and
//! none of them resolves paths or handles 9P messages.
//!
//! - [`server`]: gathers the parts.
//! - [`activity`]: who is connected, and how long requests take.
//! - [`budgets`]: the limits on connections and file handles.
//! - [`cluster`]: the one trait through which the lower layers reach other members.
//! - [`collector`]: answers the garbage collector's queries, and checks what it proposes.
//! - [`delegations`]: which mounts hold a delegation, and recalling it.
//! - [`federation`]: whether any object may be on another member.
//! - [`grants`]: capabilities, and what they allow.
//! - [`lease`]: for how long the active server of a pair may serve.
//! - [`lifecycle`]: the start time and the stop flag.
//! - [`locks`]: file locks of every kind.
//! - [`lone_sync`]: lets a lone client's commit skip the hand-over to another thread.
//! - [`maintenance`]: scrubbing, compacting, growing and filling replicas.
//! - [`mounts`]: keeps the caches of mounts up to date.
//! - [`pair`]: the one trait through which the lower layers reach the standby.
//! - [`purge`]: erases files from history.
//! - [`status`]: builds the status report.
//! - [`sweeper`]: removes ended grants in the background.
//! - [`traffic`]: the Prometheus metrics of requests.
//! - [`transactions`]: the transactions that users have open.
//! - [`watchers`]: wakes those who watch a tree.

pub(crate) mod activity;
pub(crate) mod budgets;
pub(crate) mod cluster;
pub(crate) mod collector;
pub(crate) mod delegations;
pub(crate) mod federation;
pub(crate) mod grants;
pub(crate) mod lease;
pub(crate) mod lifecycle;
pub(crate) mod locks;
pub(crate) mod lone_sync;
pub(crate) mod maintenance;
pub(crate) mod mounts;
pub(crate) mod pair;
pub(crate) mod purge;
pub(crate) mod server;
pub(crate) mod status;
pub(crate) mod sweeper;
pub(crate) mod traffic;
pub(crate) mod transactions;
pub(crate) mod watchers;
