//! Keeps the caches of mounts (`granta mount` clients) up to date.
//!
//! A mount subscribes to the objects that it caches. When one changes, a notice is queued for the
//! mount. The mount fetches its notices with Tawait, a long poll. Each Tawait also acknowledges the
//! notices before it, and renews the lease without which the mount does not trust its cache.
//!
//! Invariants:
//! - A change is not answered until every mount that caches its object has acknowledged the notice,
//!   or has let its lease run out.
//! - In each [`Mailbox`], `acked <= sent <= posted`.

use crate::base::{
    fault::{Fault, Result, require},
    limits,
};
use foldhash::{HashMap, HashSet};
use granta_store::{ClientId, ObjectId, Store, stamp::Changes};
use granta_wire::{
    Errno,
    delegation::RECALL,
    extension::{Key, LEASE, Notice, name_hash},
    watch::LINES,
};
use parking_lot::{Condvar, Mutex, RwLock};
use std::{
    collections::hash_map::Entry,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::Instant,
};
use tokio::sync::{Notify, watch};

/// A mount with more notices than this queued is told that its whole cache is stale instead.
const NOTICES_MAX: usize = 1 << 14;
/// The most mounts at once: as many as the two listeners have connections.
const SESSIONS_MAX: usize = 2 * limits::CONNECTIONS;

/// What one mount has cached, and what it has yet to be told.
#[derive(Default)]
struct Mailbox {
    /// How many subscriptions the mount has to each object.
    cached: HashMap<ObjectId, usize>,
    /// The notices that have yet to be sent.
    notices: HashSet<Notice>,
    /// Whether the mount must be told that its whole cache is stale.
    is_all_stale: bool,
    /// How many notices have ever been made for the mount.
    posted: u64,
    /// The value of `posted` at the last reply to a Tawait.
    sent: u64,
    /// The value of `sent` when the last Tawait arrived, and so how many the mount has
    /// acknowledged.
    acked: u64,
    /// When the mount stops trusting its cache. `None` before its first Tawait, and once it has
    /// gone.
    lease_end: Option<Instant>,
    /// The newest connection that has sent a Tawait.
    listener: Option<ClientId>,
}

/// The server's record of one mount's session.
pub(crate) struct Mount {
    /// The [`digest`] of the session's secret key. It identifies the session without revealing the
    /// key.
    pub name: Key,
    pub client: ClientId,
    mailbox: Mutex<Mailbox>,
    /// Wakes the threads in [`Mounts::wait_for_acks`].
    acked: Condvar,
    /// Wakes the requests that are waiting on this mount, such as its Tawait.
    changed: watch::Sender<()>,
    /// Notifying this closes the connection that has the session now.
    hangup: Mutex<Arc<Notify>>,
}

/// All the mounts that have a session.
#[derive(Default)]
pub(crate) struct Mounts {
    /// By [`Mount::name`].
    all: RwLock<HashMap<Key, Arc<Mount>>>,
    posts: AtomicU64,
    /// Whether leases are being refused.
    is_unleased: AtomicBool,
}

/// Keeps every mount without a lease, until it is dropped.
pub(crate) struct Unleased<'a>(&'a Mounts);

impl Drop for Unleased<'_> {
    fn drop(&mut self) {
        self.0.is_unleased.store(false, Ordering::SeqCst);
    }
}

/// Keeps a mount registered, until it is dropped.
pub(crate) struct Registration {
    mounts: Arc<Mounts>,
    pub mount: Arc<Mount>,
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.mounts.all.write().remove(&self.mount.name);
        self.mount.mailbox.lock().lease_end = None;
        self.mount.acked.notify_all();
        self.mount.changed.send_replace(());
    }
}

/// While this exists, a mount gets notices of changes to one object.
pub(crate) struct Subscription(Arc<Mount>, ObjectId);

impl Drop for Subscription {
    fn drop(&mut self) {
        if let Entry::Occupied(mut count) = self.0.mailbox.lock().cached.entry(self.1) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}

/// The first 16 bytes of the SHA-256 of `bytes`.
pub(crate) fn digest(bytes: &[u8]) -> Key {
    let digest = ring::digest::digest(&ring::digest::SHA256, bytes);
    std::array::from_fn(|index| digest.as_ref()[index])
}

impl Mounts {
    /// Starts with no mount, and has the store report each change from now on.
    pub(crate) fn observing(store: &Store) -> Arc<Self> {
        let mounts = Arc::<Self>::default();
        let observer = mounts.clone();
        store.observer.get_or_init(|| Box::new(move |changes| observer.observe(changes)));
        mounts
    }

    /// Registers a new mount under its secret key. Fails with EEXIST if the key is in use.
    pub(crate) fn join(
        self: &Arc<Self>,
        key: &Key,
        client: ClientId,
        hangup: Arc<Notify>,
    ) -> Result<Registration> {
        let (name, mut all) = (digest(key), self.all.write());
        require(!all.contains_key(&name), Errno::EXIST)?;
        require(all.len() < SESSIONS_MAX, Errno::NFILE)?;
        let (mailbox, acked, changed) = Default::default();
        let mount =
            Arc::new(Mount { name, client, mailbox, acked, changed, hangup: Mutex::new(hangup) });
        all.insert(name, mount.clone());
        Ok(Registration { mounts: self.clone(), mount })
    }

    /// The mount with this secret key, or ENOENT.
    pub(crate) fn find(&self, key: &Key) -> Result<Arc<Mount>> {
        Ok(self.all.read().get(&digest(key)).cloned().ok_or(Errno::NOENT)?)
    }

    /// Whether `mount` alone has `object` cached, and has acknowledged every notice.
    pub(crate) fn is_sole_user(&self, mount: &Mount, object: ObjectId) -> bool {
        self.all.read().values().all(|other| {
            let mailbox = other.mailbox.lock();
            if other.client == mount.client {
                mailbox.acked == mailbox.posted && !mailbox.is_all_stale
            } else {
                !mailbox.cached.contains_key(&object)
            }
        })
    }

    /// A counter that grows whenever any mount gets a notice. If it is the same after a request as
    /// before, the request need not wait for acknowledgements.
    pub(crate) fn notice_count(&self) -> u64 {
        self.posts.load(Ordering::Acquire)
    }

    fn observe(&self, changes: &Changes<'_>) {
        self.post(changes.author, |notify| changes.each(notify));
    }

    /// Tells every mount but `author` to drop an object from its cache, although the store has not
    /// changed it. This is needed when its locks change, for example.
    pub(crate) fn invalidate(&self, object: ObjectId, author: Option<ClientId>) {
        self.post(author, |notify| notify(object, None));
    }

    /// Tells the mount of `client` that its watch has lines to read. Nobody waits for it to hear.
    pub(crate) fn announce_lines(&self, client: ClientId) {
        for mount in self.all.read().values().filter(|mount| mount.client == client) {
            mount.mailbox.lock().notices.insert(Notice { object: LINES, name: 0 });
            mount.wake();
        }
    }

    /// Tells every mount that its whole cache is stale.
    pub(crate) fn invalidate_all(&self) {
        self.all.read().values().for_each(|mount| mount.invalidate_all());
    }

    /// Queues notices for every mount but `author`. `each` must call its argument with each changed
    /// object, and with the name of the entry that changed in it, if any.
    fn post(
        &self,
        author: Option<ClientId>,
        each: impl Fn(&mut dyn FnMut(ObjectId, Option<&[u8]>)),
    ) {
        for mount in self.all.read().values().filter(|mount| Some(mount.client) != author) {
            let mut mailbox = mount.mailbox.lock();
            let before = mailbox.posted;
            each(&mut |object, name| {
                if mailbox.cached.contains_key(&object) {
                    mailbox.posted += 1;
                    mailbox.is_all_stale |= mailbox.notices.len() >= NOTICES_MAX;
                    if !mailbox.is_all_stale {
                        mailbox
                            .notices
                            .insert(Notice { object: object.0, name: name.map_or(0, name_hash) });
                    }
                }
            });
            if mailbox.posted > before {
                self.posts.fetch_add(1, Ordering::Release);
                mount.changed.send_replace(());
            }
        }
    }

    /// The name of each mount, by its client.
    pub(crate) fn names(&self) -> HashMap<ClientId, Key> {
        self.all.read().values().map(|mount| (mount.client, mount.name)).collect()
    }

    /// Stops renewing leases, and blocks until no mount has one. Mounts go on working, without caches.
    pub(crate) fn end_leases(&self) -> Unleased<'_> {
        self.is_unleased.store(true, Ordering::SeqCst);
        let all = Vec::from_iter(self.all.read().values().cloned());
        all.iter().for_each(|mount| mount.wake());
        for mount in all {
            let mut mailbox = mount.mailbox.lock();
            while let Some(end) = mailbox.lease_end.filter(|&end| end > Instant::now()) {
                mount.acked.wait_until(&mut mailbox, end);
            }
        }
        Unleased(self)
    }

    /// Fails a Tawait while leases are being refused. The mount then drops its lease and connects
    /// again, so a Tawait that `is_first` on its connection shows that it has none.
    pub(crate) fn check_leasing(&self, mount: &Mount, is_first: bool) -> Result<()> {
        let is_unleased = self.is_unleased.load(Ordering::SeqCst);
        if is_unleased && is_first {
            mount.mailbox.lock().lease_end = None;
            mount.acked.notify_all();
        }
        require(!is_unleased, Errno::AGAIN)
    }

    /// Blocks until every mount has acknowledged the notices made so far, or has lost its lease.
    pub(crate) fn wait_for_acks(&self) {
        let all = Vec::from_iter(
            self.all.read().values().map(|mount| (mount.clone(), mount.mailbox.lock().posted)),
        );
        for (mount, posted) in all {
            let mut mailbox = mount.mailbox.lock();
            while let Some(end) =
                mailbox.lease_end.filter(|&end| mailbox.acked < posted && end > Instant::now())
            {
                mount.acked.wait_until(&mut mailbox, end);
            }
        }
    }
}

impl Mount {
    /// Has this mount told of changes to `object`, until the result is dropped.
    pub(crate) fn subscribe(self: &Arc<Self>, object: ObjectId) -> Subscription {
        *self.mailbox.lock().cached.entry(object).or_default() += 1;
        Subscription(self.clone(), object)
    }

    /// Tells this mount that its whole cache is stale.
    pub(crate) fn invalidate_all(&self) {
        self.mailbox.lock().is_all_stale = true;
        self.changed.send_replace(());
    }

    /// Tells this mount to return a delegation. Returns when it will have stopped using that, even
    /// if it never hears.
    pub(crate) fn recall(&self, term: u64) -> Instant {
        let mut mailbox = self.mailbox.lock();
        mailbox.notices.insert(Notice { object: RECALL, name: term });
        self.changed.send_replace(());
        mailbox.lease_end.unwrap_or_else(Instant::now)
    }

    /// Answers a Tawait with whether the whole cache is stale, and with the queued notices. If
    /// there is nothing to tell and it `may_wait`, it is made to wait.
    ///
    /// `since` holds the request's arrival time between attempts. It is `None` on the first
    /// attempt, which acknowledges all earlier notices and renews the lease.
    pub(crate) fn poll(
        &self,
        listener: ClientId,
        since: &mut Option<Instant>,
        may_wait: bool,
    ) -> Result<(bool, Vec<Notice>)> {
        let (mut mailbox, is_new) = (self.mailbox.lock(), since.is_none());
        debug_assert!(mailbox.acked <= mailbox.sent && mailbox.sent <= mailbox.posted);
        // A Tawait can arrive late, on a connection that the mount has given up. Notices that were sent
        // there would be lost, and the next Tawait would acknowledge them.
        require(mailbox.listener <= Some(listener), Errno::STALE)?;
        mailbox.listener = Some(listener);
        let arrived = *since.get_or_insert_with(Instant::now);
        if is_new {
            // The extra tenth allows for the two machines' clocks running at different rates.
            (mailbox.acked, mailbox.lease_end) = (mailbox.sent, Some(arrived + LEASE + LEASE / 10));
            self.acked.notify_all();
        }
        let is_quiet = !mailbox.is_all_stale && mailbox.notices.is_empty();
        if may_wait && is_quiet {
            return Err(Fault::RetryOnChange(self.changed.subscribe()));
        }
        (*since, mailbox.sent) = (None, mailbox.posted);
        Ok((std::mem::take(&mut mailbox.is_all_stale), mailbox.notices.drain().collect()))
    }

    /// A receiver that is woken by each later notice, and by [`Self::wake`].
    pub(crate) fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    /// Has the requests that wait for this mount run again.
    pub(crate) fn wake(&self) {
        self.changed.send_replace(());
    }

    /// Ends the connection that has the mount's session.
    pub(crate) fn hang_up(&self) {
        self.hangup.lock().notify_one();
    }

    /// Notes that the session has moved to the connection that `hangup` ends.
    pub(crate) fn set_hangup(&self, hangup: Arc<Notify>) {
        *self.hangup.lock() = hangup;
    }
}
