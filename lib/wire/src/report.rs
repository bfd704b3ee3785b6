//! The JSON that control files hold, and that `granta --json` prints. Fields are only ever added.

use crate::control::Class;
use serde::{Deserialize, Serialize};

/// `.granta/status`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    /// Files and indices that have not been freed.
    pub objects: u64,
    pub indices: u64,
    pub size_bytes: u64,
    pub capacity_bytes: u64,
    /// This includes `history_bytes`.
    pub free_bytes: u64,
    /// Automatic history, which yields its space.
    pub history_bytes: u64,
    /// History that snapshots, keeps and clones need.
    pub pinned_bytes: u64,
    pub instants: u64,
    pub oldest_instant: Option<String>,
    /// As `fsd --history` takes it.
    pub ladder: String,
    pub transactions: u64,
    pub cache_bytes: u64,
    pub cache_limit_bytes: u64,
    pub connections: u64,
    pub fids: u64,
    pub read_only: bool,
    /// Whether dead objects are waiting to be freed.
    pub reclaiming: bool,
    pub damaged_reads: u64,
    pub replicas: Vec<Replica>,
}

/// All the fields of `.granta/status`. [`Status`] is exhaustive, and so cannot have the newer ones.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FullStatus {
    #[serde(flatten)]
    pub status: Status,
    /// What the host's file system has left for the image. `None` on a block device.
    #[serde(default)]
    pub host_free_bytes: Option<u64>,
    /// Whether the host, rather than the image's size, bounds `capacity_bytes` and `free_bytes`.
    #[serde(default)]
    pub host_limited: bool,
    /// Mirrors that the image had when it was last served, and that fsd was not told of.
    #[serde(default)]
    pub missing_replicas: u64,
}

impl From<Status> for FullStatus {
    fn from(status: Status) -> Self {
        Self { status, host_free_bytes: None, host_limited: false, missing_replicas: 0 }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Replica {
    pub image: String,
    pub state: ReplicaState,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ReplicaState {
    Current,
    Syncing,
    Failed,
}

/// `.granta/why/NAME`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Why {
    pub object: u64,
    pub is_root: bool,
    pub edge_count: u64,
    /// The first thousand.
    pub edges: Vec<WhyEdge>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WhyEdge {
    /// A path to the edge. It starts with `<object N>` if no way to it from the root was found.
    pub path: String,
    pub index: u64,
    pub home: bool,
}

/// What a read of `.granta/ctl` gives after a command on the same open file.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Outcome {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scrub: Option<Scrub>,
    /// After `grant`. Nothing else ever shows it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub capability: Option<String>,
    /// After `grant` and `grants`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub grants: Option<Vec<Grant>>,
    /// After `instant` and `restore`: the time that was used.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub instant: Option<String>,
    /// After `snapshot create` and `snapshot list`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub snapshots: Option<Vec<Snapshot>>,
    /// After `log`, the oldest first.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub versions: Option<Vec<Version>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub class: Option<Class>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keep: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub purge: Option<Purge>,
    /// After `compact`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub moved_bytes: Option<u64>,
    /// After the stream that follows `load`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub loaded: Option<Backup>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub activity: Option<Activity>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub locks: Option<Vec<Lock>>,
    /// After `attach`, for each new file.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub attached: Option<Vec<Signature>>,
    /// After `instant`: the time that was asked for, or the present if that is sooner.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub time: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cluster: Option<Cluster>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Cluster {
    /// Why etcd cannot be used, if it cannot.
    pub etcd_error: Option<String>,
    /// The member whose gcd has the collector's lease.
    pub collector: Option<String>,
    pub members: Vec<Member>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Member {
    pub name: String,
    pub id: String,
    /// Empty unless the administrator asks.
    pub address: String,
    /// Whether this is the server that was asked.
    pub local: bool,
    /// Whether it has its lease. `None` without etcd.
    pub registered: Option<bool>,
    /// Whether it answers the server that was asked.
    pub reachable: bool,
    /// Whether it awaits the outcome of a commit.
    pub in_doubt: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Snapshot {
    pub name: String,
    pub time: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Version {
    /// Also its name in `.granta/versions/NAME/`.
    pub time: String,
    pub object: u64,
    pub directory: bool,
    pub size: u64,
    /// Whether the name has these contents now.
    pub current: bool,
    /// When the name was removed or given to another file, if it has been.
    pub unlinked: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Purge {
    /// The files that had the name.
    pub files: u64,
    /// Unless this is empty, the purge is not complete.
    pub obstacles: Vec<String>,
    /// Where the same bytes may still be.
    pub notes: Vec<String>,
}

/// What the `ctl` of a transaction reads as.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Transaction {
    pub name: String,
    pub state: TransactionState,
    /// What had changed, from the directory that the transaction was opened in.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub conflict: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum TransactionState {
    Open,
    Committing,
    Committed,
    Aborted,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Grant {
    pub id: u64,
    /// From the path that was asked about.
    pub path: String,
    pub rights: String,
    /// RFC 3339.
    pub expires: Option<String>,
    /// The user that its holders act as.
    pub uid: Option<u32>,
    pub ticket: Option<Ticket>,
    /// The grant that it was made from.
    pub parent: Option<u64>,
    pub maker: u32,
    pub made: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Ticket {
    Unused,
    Used,
}

/// `.granta/quota`. All is `null` for a directory that is charged to no account.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Quota {
    pub bytes: Option<u64>,
    pub limit_bytes: Option<u64>,
    pub objects: Option<u64>,
    pub limit_objects: Option<u64>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Scrub {
    pub checked_bytes: u64,
    pub repaired: u64,
    pub lost_blocks: u64,
    pub losses: Vec<String>,
}

/// What a dump holds.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Backup {
    pub instant: String,
    /// The snapshot that it has the changes since, unless it is whole.
    pub since: Option<String>,
    pub objects: u64,
    pub data_bytes: u64,
    /// The paths of edges that were made from capabilities.
    pub left_out: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum GraphLine {
    Index { id: u64, entries: u64, open: bool },
    Edge { from: u64, to: u64, name: String, home: bool, granted: bool },
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Cylinder {
    pub bytes: u64,
    pub free_bytes: u64,
    /// The free bytes in runs of less than 512 KiB.
    pub scattered_bytes: u64,
}

/// Counts that only grow. Rates come from two of these.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Activity {
    pub status: Status,
    /// Counted only while somebody watches.
    pub operations: Vec<Operation>,
    pub clients: Vec<Client>,
    pub cache_hits: u64,
    pub cache_misses: u64,
    pub commits: u64,
    pub checkpoints: u64,
    pub awaits_collector: bool,
    pub collector_passes: u64,
    pub collected_objects: u64,
    pub freed_objects: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Operation {
    pub name: String,
    pub count: u64,
    pub errors: u64,
    pub nanos: u64,
    /// Place N counts those that took under 2^N microseconds, and no less than half that.
    pub latencies: [u64; 32],
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Client {
    pub id: u64,
    pub peer: String,
    /// Of its latest attach.
    pub uid: Option<u32>,
    pub path: Option<String>,
    pub grant: Option<u64>,
    pub requests: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lock {
    pub path: String,
    pub peer: String,
    /// `read`, `write` or `cowrite`.
    pub mode: String,
    /// Whether it is on the whole file, and held against all clients. Otherwise it is advisory.
    pub enforced: bool,
    pub process: Option<u32>,
    pub start: u64,
    /// `None` is to the end.
    pub last: Option<u64>,
}

/// Any change to a file's contents or mode changes this.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signature {
    pub version: u32,
    pub mode: u16,
    pub size: u64,
    pub mtime: (i64, u32),
}
