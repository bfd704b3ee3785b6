//! The state that all the fids (9P file handles) of one connection share.
//!
//! Invariants: a client has at most one live [`Writing`] for each file in each view.

use super::limits::{self, Budget};
use foldhash::HashMap;
use granta_store::{
    ClientId, GrantId, Instant, MemberId, ObjectId, Timestamp, Uid, View, draft::Draft,
};
use granta_wire::Errno;
use parking_lot::Mutex;
use std::sync::{
    Arc, LazyLock, OnceLock, Weak,
    atomic::{AtomicBool, AtomicU64, Ordering},
};

/// Identifies a file in one view: the present, a past instant or a transaction. Locks and writers
/// are tracked by this key, so those in one view do not affect those in another.
pub(crate) type FileKey = (View, ObjectId);

/// A summary of a client's attach (9P's login), kept for the list of clients in `granta top`.
#[derive(Clone, Copy)]
pub(crate) struct Attach {
    /// The user that the client acts as.
    pub uid: Uid,
    /// The object that the client sees as its root.
    pub root: ObjectId,
    /// The grant behind the capability that the client presented, if it presented one.
    pub grant: Option<GrantId>,
}

/// One connected client. A mount that reconnects and resumes its session keeps the same one.
pub(crate) struct Client {
    pub id: ClientId,
    /// Who it is, for display: its TCP address, or its process as `name[pid]`.
    pub peer: String,
    /// Its most recent attach. `None` before the first.
    pub attach: Mutex<Option<Attach>>,
    /// Whether it is `granta mount`. A mount must reopen its files after fsd restarts, so it may
    /// open a file that its user owns whatever the file's mode.
    pub is_mount: AtomicBool,
    /// Whether it has looked a file up in the way that only Linux's own client does.
    pub is_v9fs: AtomicBool,
    /// Whether it has said that its kernel checks Unix permissions.
    pub checks_permissions: AtomicBool,
    /// How many requests it has sent. This and the byte counts are shown by `granta top`.
    pub requests: AtomicU64,
    pub read_bytes: AtomicU64,
    pub written_bytes: AtomicU64,
    /// Limits its fids that keep bytes in memory: open control files and extended attributes.
    pub buffers: Budget,
    /// The files that it has open for writing. The open fids hold the strong references.
    writing: Mutex<HashMap<FileKey, Weak<Writing>>>,
}

/// One file that a connection has open for writing, through any number of fids. They count as one
/// writer, because a kernel client may truncate, write back and ask for the size through other fids
/// than the one that the program opened.
#[derive(Default)]
pub(crate) struct Writing {
    /// Whether its changes stay hidden from others until it is closed, as those of a special or an
    /// immutable file do.
    pub is_atomic: AtomicBool,
    /// Whether the close must wait for the disk. An fsync of an immutable file sets this, because
    /// the file is not published until it is closed, and so cannot be made durable yet.
    pub owes_sync: AtomicBool,
    /// The private copy that holds the hidden changes. `None` before the first change, and for a
    /// new file that nobody else can see yet.
    pub draft: Mutex<Option<Draft>>,
    /// The error of the first hidden change that failed. The others must then never appear.
    pub failure: OnceLock<Errno>,
}

impl Client {
    /// An id that no client has had.
    pub(crate) fn new_id() -> ClientId {
        // A crash may leave a client's id in the image, so ids must not repeat after a restart.
        // Counting up from the current time ensures that.
        static NEXT: LazyLock<AtomicU64> =
            LazyLock::new(|| Instant::from(Timestamp::now()).0.into());
        ClientId(NEXT.fetch_add(1, Ordering::Relaxed))
    }

    pub(crate) fn new(peer: String) -> Arc<Self> {
        Arc::new(Self {
            id: Self::new_id(),
            peer,
            attach: Mutex::default(),
            is_mount: false.into(),
            is_v9fs: false.into(),
            checks_permissions: false.into(),
            requests: 0.into(),
            read_bytes: 0.into(),
            written_bytes: 0.into(),
            buffers: Budget::new(limits::BUFFERS_PER_CONNECTION),
            writing: Mutex::default(),
        })
    }

    /// This client's write state for `file`, if any of its fids has the file open for writing.
    pub(crate) fn writing(&self, file: FileKey) -> Option<Arc<Writing>> {
        self.writing.lock().get(&file)?.upgrade()
    }

    /// How many files it is writing whose changes appear only at the close.
    pub(crate) fn atomic_writers(&self) -> usize {
        let open = Vec::from_iter(self.writing.lock().values().filter_map(Weak::upgrade));
        open.iter().filter(|writing| writing.is_atomic.load(Ordering::Relaxed)).count()
    }

    /// Returns the write state for `file`, and makes it if no other fid of this client has.
    pub(crate) fn begin_writing(&self, file: FileKey, is_atomic: bool) -> Arc<Writing> {
        let mut files = self.writing.lock();
        // Drop the entries of closed files only when the map would otherwise have to grow.
        if files.len() == files.capacity() {
            files.retain(|_, writing| writing.strong_count() > 0);
        }
        let writing = files.get(&file).and_then(Weak::upgrade).unwrap_or_default();
        writing.is_atomic.fetch_or(is_atomic, Ordering::Relaxed);
        files.insert(file, Arc::downgrade(&writing));
        writing
    }
}

impl Writing {
    /// The view in which the hidden changes can be read, if there is a draft.
    pub(crate) fn view(&self) -> Option<View> {
        self.draft.lock().as_ref().map(Draft::view)
    }
}

/// How a client reached this server, which decides what it must prove.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    /// The Unix socket. Its file permissions decide who may connect.
    Local,
    /// TCP under `--no-auth`.
    Trusted,
    /// TCP, where every attach needs a capability.
    Untrusted,
    /// Another member, on behalf of one of its clients.
    Peer(MemberId),
}
