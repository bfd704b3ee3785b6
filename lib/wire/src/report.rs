//! The JSON that control files hold, and that `granta --json` prints. Control files are the virtual
//! files under `.granta/` in every directory. Times are RFC 3339 strings in UTC.
//!
//! Invariant: a JSON field is never removed, renamed or given a new meaning. Readers ignore the
//! fields that they do not know.
//!
//! # Adding a field
//!
//! Other programs build and destructure the structs of version 0.1.0, so those cannot gain a field.
//! Wrap the struct in a new one instead, as [`FullStatus`] wraps [`Status`]:
//!
//! 1. Make the wrapper `#[non_exhaustive]`, so that later fields can go straight into it.
//! 2. Hold the released struct in a `#[serde(flatten)]` field, so that the JSON stays one flat
//!    object.
//! 3. Mark each new field `#[serde(default)]`, so that an older server's answer still parses.
//! 4. Implement `From` the released struct, since other crates cannot write the wrapper as a
//!    literal.
//!
//! A new command answers with a type of its own, and not with an [`Outcome`]. A struct that is
//! nested in a released one cannot be swapped for its wrapper. Put its new facts in a new field of
//! the outermost wrapper. A released enum gains no value, because old readers would fail to parse
//! it.

use crate::control::Class;
use serde::{Deserialize, Serialize};

/// The state of the whole store, as `.granta/status` gives it. [`FullStatus`] has the newer fields.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    /// The version of fsd, such as `0.1.0`.
    pub version: String,
    /// How many files and directories there are, including deleted ones that have yet to be freed.
    pub objects: u64,
    /// How many of `objects` are directories.
    pub indices: u64,
    /// The size of the image, which is the file or device that holds the store.
    pub size_bytes: u64,
    /// The space that data and metadata could take up if the store were empty.
    pub capacity_bytes: u64,
    /// The space available for new data. It includes `history_bytes`.
    pub free_bytes: u64,
    /// The space in old versions that the server keeps only while it has room. It frees them before
    /// any write fails for lack of space.
    pub history_bytes: u64,
    /// The space in old versions that snapshots, keeps and clones need. It is not available for new
    /// data.
    pub pinned_bytes: u64,
    /// How many past points in time can be read.
    pub instants: u64,
    /// The time of the earliest of them, if there are any.
    pub oldest_instant: Option<String>,
    /// The retention policy, written as for `fsd --history`, such as `all:1h,1m:1d`.
    pub ladder: String,
    /// How many transactions are open.
    pub transactions: u64,
    /// The memory that the server's cache is using.
    pub cache_bytes: u64,
    /// The most memory that the cache may use.
    pub cache_limit_bytes: u64,
    /// How many client connections are open.
    pub connections: u64,
    /// How many file handles all clients hold.
    pub fids: u64,
    /// Whether the store refuses changes, as it does after a disk failure.
    pub read_only: bool,
    /// Whether deleted objects are still waiting to have their space freed.
    pub reclaiming: bool,
    /// How many reads have found no intact copy of a block, since fsd started.
    pub damaged_reads: u64,
    /// The image and each of its mirrors.
    pub replicas: Vec<Replica>,
}

/// All the fields of `.granta/status`, including those added since [`Status`] was released.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FullStatus {
    /// The fields of version 0.1.0. In JSON they are at the top level, beside the others.
    #[serde(flatten)]
    pub status: Status,
    /// The free space in the host file system that holds the image. `None` on a block device.
    #[serde(default)]
    pub host_free_bytes: Option<u64>,
    /// Whether `capacity_bytes` and `free_bytes` are limited by the host's free space, rather than
    /// by the image's size.
    #[serde(default)]
    pub host_limited: bool,
    /// How many mirrors the image had when it was last served that fsd was not given this time.
    #[serde(default)]
    pub missing_replicas: u64,
    /// The image's own setting: `zstd`, `lz4` or `off`. Directories may have others.
    #[serde(default)]
    pub compression: String,
    /// How much more space files and history would take without compression.
    #[serde(default)]
    pub saved_bytes: u64,
    /// Whether data has been written that the compressor has yet to look at.
    #[serde(default)]
    pub compressing: bool,
    /// Whether every replica is encrypted.
    #[serde(default)]
    pub encrypted: bool,
    /// If the server has a key, the replicas that are not encrypted. See [`Replica::image`].
    #[serde(default)]
    pub unencrypted_replicas: Vec<String>,
    /// Present if the server has a standby.
    #[serde(default)]
    pub pair: Option<crate::pair::Status>,
}

/// The answer to `compress`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
#[serde(default)]
pub struct Compression {
    /// What applies to the directory: `zstd`, `lz4` or `off`.
    pub method: String,
    /// Whether that comes from a directory above.
    pub inherited: bool,
    /// The space that `now` has freed.
    pub freed_bytes: u64,
    /// What it left alone because clones share it.
    pub shared_bytes: u64,
    /// What it left alone because some of it is damaged.
    pub damaged_bytes: u64,
}

impl From<Status> for FullStatus {
    fn from(status: Status) -> Self {
        Self {
            status,
            host_free_bytes: None,
            host_limited: false,
            missing_replicas: 0,
            compression: String::new(),
            saved_bytes: 0,
            compressing: false,
            encrypted: false,
            unencrypted_replicas: Vec::new(),
            pair: None,
        }
    }
}

/// One complete copy of the store: the image, or a mirror of it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Replica {
    /// Its path on the server's host. Empty for a client that attached with a capability.
    pub image: String,
    /// Whether it is up to date.
    pub state: ReplicaState,
}

/// The health of a [`Replica`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ReplicaState {
    /// It is up to date.
    Current,
    /// It is being brought up to date from another replica.
    Syncing,
    /// It has failed, and is no longer written to.
    Failed,
}

/// Why an object is alive: the directory entries that lead to it. `.granta/why/NAME` gives this.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Why {
    /// The object's number.
    pub object: u64,
    /// Whether it is the root of the store, which is alive without any entry.
    pub is_root: bool,
    /// How many entries lead to it. Under a capability, only those in `edges` are counted.
    pub edge_count: u64,
    /// The entries, up to the first thousand.
    pub edges: Vec<WhyEdge>,
}

/// One directory entry that leads to the object of a [`Why`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WhyEdge {
    /// The entry's path. It starts with `<object N>` if no way to it from the root was found, or if
    /// the client may not see the way.
    pub path: String,
    /// The object number of the directory that has the entry.
    pub index: u64,
    /// Whether this is the home of a directory: the one entry through which it appears as a
    /// directory. Its other entries appear as symbolic links.
    pub home: bool,
}

/// The result of a control command. A client writes the command to `.granta/ctl`, and reads this
/// from the same open file. Fields that do not apply to the command are left out of the JSON.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Outcome {
    /// Why the command failed, in words for people.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// After `scrub`, or a command that fills a mirror: what was checked and repaired.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scrub: Option<Scrub>,
    /// After `grant`: the new capability. The server does not store it, so it is shown only this
    /// once.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub capability: Option<String>,
    /// After `grant`: the new grant. After `grants`: those on and below the path.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub grants: Option<Vec<Grant>>,
    /// After `instant` and `restore`: the time of the kept point in history that was used.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub instant: Option<String>,
    /// After `snapshot create`: the new snapshot. After `snapshot list`: all that the client may
    /// see.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub snapshots: Option<Vec<Snapshot>>,
    /// After `log`: the versions of the path, oldest first.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub versions: Option<Vec<Version>>,
    /// After `class`: the file's class, which says how writes to it take effect.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub class: Option<Class>,
    /// After `keep`: how many versions are kept whatever the retention policy says.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keep: Option<u16>,
    /// After `purge`: what was erased from history, and what could not be.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub purge: Option<Purge>,
    /// After `compact`: how much data was moved to bring free space together.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub moved_bytes: Option<u64>,
    /// After `load` and the dump that is written after it: what the dump held.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub loaded: Option<Backup>,
    /// After `activity`: the server's counters and clients.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub activity: Option<Activity>,
    /// After `locks`: the locks that clients hold.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub locks: Option<Vec<Lock>>,
    /// After `attach`: the signature of each new file, in the order given.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub attached: Option<Vec<Signature>>,
    /// After `instant`: the time that was asked for, or the present if that time is in the future.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub time: Option<String>,
    /// After `cluster`: the members and their health.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cluster: Option<Cluster>,
}

/// A cluster as one of its members sees it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Cluster {
    /// Why etcd, where the cluster keeps its shared state, cannot be used. `None` if it can.
    pub etcd_error: Option<String>,
    /// The name of the member whose gcd collects the garbage that spans servers, if any does.
    pub collector: Option<String>,
    /// Every member, sorted by name.
    pub members: Vec<Member>,
}

/// One server of a [`Cluster`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Member {
    /// The name that it was given with `fsd --name`.
    pub name: String,
    /// Its number, as 16 hexadecimal digits.
    pub id: String,
    /// Where other members connect to it. Empty unless the administrator asks.
    pub address: String,
    /// Whether this is the server that was asked.
    pub local: bool,
    /// Whether it holds its lease in etcd, as a running member does. `None` if etcd cannot be used.
    pub registered: Option<bool>,
    /// Whether it answers the server that was asked.
    pub reachable: bool,
    /// Whether it has prepared a commit across servers, and has yet to learn the outcome.
    pub in_doubt: bool,
}

/// A named point in history, which is kept until it is deleted.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Snapshot {
    /// Its name, which is also its directory in `.granta/snap/`.
    pub name: String,
    /// The point in history that it shows.
    pub time: String,
}

/// What a path held during one part of its history.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Version {
    /// When the path came to hold this. It is also the version's name in `.granta/versions/NAME/`.
    pub time: String,
    /// The object's number. It differs between versions if the file was replaced, not rewritten.
    pub object: u64,
    /// Whether it is a directory.
    pub directory: bool,
    /// Its size in bytes.
    pub size: u64,
    /// Whether this is what the path holds now.
    pub current: bool,
    /// When the name was removed or given to another file, if it has been.
    pub unlinked: Option<String>,
}

/// The result of erasing a path's past versions from history.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Purge {
    /// How many different files had been at the path.
    pub files: u64,
    /// What kept some versions from being erased, in words. The purge is complete only if this is
    /// empty.
    pub obstacles: Vec<String>,
    /// Warnings about other places where the same bytes may remain.
    pub notes: Vec<String>,
}

/// The state of a transaction, as its file `.granta/txn/NAME/ctl` gives it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Transaction {
    /// The name that its client gave it.
    pub name: String,
    /// How far it has got.
    pub state: TransactionState,
    /// If its commit failed on a conflict, the path that someone else had changed. It is relative
    /// to the directory that the transaction was opened in.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub conflict: Option<String>,
    /// Why it failed, in words for people.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

/// How far a [`Transaction`] has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum TransactionState {
    /// It takes reads and writes, which nobody else sees yet.
    Open,
    /// Its commit has started, and the outcome is not known yet.
    Committing,
    /// All its changes have taken effect.
    Committed,
    /// It has ended, and none of its changes has taken effect.
    Aborted,
}

/// The server's record of a capability that it has made. It does not include the secret.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Grant {
    /// The number by which it can be revoked.
    pub id: u64,
    /// What it gives access to, relative to the path that was asked about.
    pub path: String,
    /// What it allows, as the letters of [`Rights`](crate::capability::Rights), such as `rw`.
    pub rights: String,
    /// When it stops working. `None` is never.
    pub expires: Option<String>,
    /// The user that its holders act as, if the grant fixes one.
    pub uid: Option<u32>,
    /// Present only if the capability is good for one use.
    pub ticket: Option<Ticket>,
    /// The `id` of the grant that it was made from, if any. It ends when that grant does.
    pub parent: Option<u64>,
    /// The uid of the user who made it.
    pub maker: u32,
    /// When it was made.
    pub made: String,
}

/// The state of a ticket, which is a capability that is good for one use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Ticket {
    /// It can still be used.
    Unused,
    /// It has been used, and no other connection can use it.
    Used,
}

/// The usage and limits that a directory is charged to, as `.granta/quota` gives them. Every field
/// is `null` if no quota applies to the directory.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Quota {
    /// The space in use: data, extended attributes, and 512 bytes for each directory entry.
    pub bytes: Option<u64>,
    /// The most that `bytes` may reach. `None` is no limit.
    pub limit_bytes: Option<u64>,
    /// How many files and directories are charged to the quota.
    pub objects: Option<u64>,
    /// The most that `objects` may reach. `None` is no limit.
    pub limit_objects: Option<u64>,
}

/// The result of a scrub, which verifies the checksum of every block and repairs what it can.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Scrub {
    /// How much was verified.
    pub checked_bytes: u64,
    /// How many damaged copies of blocks, and allocation maps, were rewritten.
    pub repaired: u64,
    /// How many 4 KiB blocks have no intact copy left. Those that only automatic history needed are
    /// not counted.
    pub lost_blocks: u64,
    /// What has been lost, in words.
    pub losses: Vec<String>,
}

/// A summary of a dump, which is a backup of a tree as one stream.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Backup {
    /// The point in history that the dump shows.
    pub instant: String,
    /// For an incremental dump, the snapshot that it has the changes since. `None` for a full dump.
    pub since: Option<String>,
    /// How many new or changed files and directories it holds.
    pub objects: u64,
    /// How much file data it holds.
    pub data_bytes: u64,
    /// The paths of the entries that it omits, because they were made from a capability or lead to
    /// another server.
    pub left_out: Vec<String>,
}

/// One line of the answer to the `graph` command, which lists the directories of the store and the
/// entries that connect them.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum GraphLine {
    /// A directory.
    Index {
        /// Its object number.
        id: u64,
        /// How many entries it has.
        entries: u64,
        /// Whether it is in use, which keeps it alive even if no entry leads to it.
        open: bool,
    },
    /// An entry of one directory that leads to another.
    Edge {
        /// The object number of the directory that has the entry.
        from: u64,
        /// The object number of the directory that it leads to.
        to: u64,
        /// The entry's name.
        name: String,
        /// Whether it is the one entry through which `to` appears as a directory.
        home: bool,
        /// Whether it was made from a capability, and so goes when that is revoked.
        granted: bool,
    },
}

/// One line of the answer to the `map` command: the space in one cylinder. Cylinders are the equal
/// regions that the image is divided into.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Cylinder {
    /// The cylinder's size.
    pub bytes: u64,
    /// How much of it is free.
    pub free_bytes: u64,
    /// How much of the free space is in runs of less than 512 KiB: a measure of fragmentation.
    pub scattered_bytes: u64,
}

/// What the server is doing, as `granta top` shows it. The counters only grow while fsd runs, so
/// subtract two reports to get rates.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Activity {
    /// The state of the store.
    pub status: Status,
    /// Counters for each type of request. They advance only while some client is watching activity.
    pub operations: Vec<Operation>,
    /// Every open connection.
    pub clients: Vec<Client>,
    /// How many lookups found their block in the cache.
    pub cache_hits: u64,
    /// How many lookups did not.
    pub cache_misses: u64,
    /// How many batches of changes have been written to the log.
    pub commits: u64,
    /// How many checkpoints have been written. Each one frees the log before it.
    pub checkpoints: u64,
    /// Whether a pass of the garbage collector is needed or is running.
    pub awaits_collector: bool,
    /// How many passes of the garbage collector have finished.
    pub collector_passes: u64,
    /// How many of `freed_objects` only the garbage collector could free.
    pub collected_objects: u64,
    /// How many files and directories have been freed, for any reason.
    pub freed_objects: u64,
}

/// The counters for one type of 9P request.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Operation {
    /// The request's name in lower case, such as `getattr`.
    pub name: String,
    /// How many were answered.
    pub count: u64,
    /// How many of those were answered with an error.
    pub errors: u64,
    /// Their total time from arrival to reply, in nanoseconds.
    pub nanos: u64,
    /// A histogram of those times. Element N counts the requests that took at least 2^(N-1) and
    /// less than 2^N microseconds, so element 3 is 4 to 8 µs. Element 0 is all below 1 µs, and the
    /// last also has all that were slower.
    pub latencies: [u64; 32],
}

/// One connection to the server.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Client {
    /// The server's number for the connection.
    pub id: u64,
    /// Who is connected: an address and port over TCP, or `program[pid]` on the Unix socket.
    pub peer: String,
    /// The user of its latest attach. `None` before it has attached.
    pub uid: Option<u32>,
    /// The directory of its latest attach. `None` before it has attached.
    pub path: Option<String>,
    /// The [`Grant::id`] of the capability that its latest attach used, if that used one.
    pub grant: Option<u64>,
    /// How many requests it has sent.
    pub requests: u64,
    /// How much data it has read.
    pub read_bytes: u64,
    /// How much data it has written.
    pub written_bytes: u64,
}

/// One lock that a client holds on a file.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lock {
    /// The file's path.
    pub path: String,
    /// The holder, written as in [`Client::peer`].
    pub peer: String,
    /// `read`, `write` or `cowrite`. The last is a write lock that one client's processes share.
    pub mode: String,
    /// Whether it covers the whole file, and is enforced against every client. Otherwise it is
    /// advisory.
    pub enforced: bool,
    /// For an advisory lock, the owning process, as its client numbers it.
    pub process: Option<u32>,
    /// The offset of the first byte that is locked.
    pub start: u64,
    /// The offset of the last byte that is locked. `None` is to the end of the file.
    pub last: Option<u64>,
}

/// The attributes that show whether a file has changed, without reading it. Any change to its
/// contents or mode changes one of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signature {
    /// A counter that changes whenever the contents do.
    pub version: u32,
    /// Its permission bits.
    pub mode: u16,
    /// Its size in bytes.
    pub size: u64,
    /// When it was last written: seconds since 1970, and nanoseconds.
    pub mtime: (i64, u32),
}
