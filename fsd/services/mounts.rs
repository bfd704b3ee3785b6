//! Sessions that cache and reconnect, and the notices that tell each of them what has changed.
//!
//! Invariants: a change is not answered until every session that caches its object has acknowledged
//! the notice, or has let its lease run out and so distrusts its cache.

use crate::base::{
    fault::{Fault, Result, require},
    limits,
};
use foldhash::{HashMap, HashSet};
use granta_store::{ClientId, ObjectId, Store, stamp::Changes};
use granta_wire::{
    Errno,
    extension::{Key, LEASE, Notice, POLL, name_hash},
};
use parking_lot::{Condvar, Mutex, RwLock};
use std::{
    collections::hash_map::Entry,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Instant,
};
use tokio::sync::{Notify, watch};

/// With more than this to tell, a session is told to drop everything.
const NOTICES_MAX: usize = 1 << 14;
const SESSIONS_MAX: usize = 2 * limits::CONNECTIONS;

#[derive(Default)]
struct Mailbox {
    /// How many fids the session has on each object.
    cached: HashMap<ObjectId, usize>,
    notices: HashSet<Notice>,
    is_total: bool,
    /// Counts of notices: made, sent, and known to have been taken in.
    posted: u64,
    sent: u64,
    acked: u64,
    lease_end: Option<Instant>,
}

pub(crate) struct Mount {
    /// A digest of the key.
    pub name: Key,
    client: ClientId,
    mailbox: Mutex<Mailbox>,
    acked: Condvar,
    changed: watch::Sender<()>,

    /// Ends the session's connection.
    hangup: Mutex<Arc<Notify>>,
}

#[derive(Default)]
pub(crate) struct Mounts {
    all: RwLock<HashMap<Key, Arc<Mount>>>,
    posts: AtomicU64,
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

/// Has a mount told of changes to one object.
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

pub(crate) fn digest(bytes: &[u8]) -> Key {
    let digest = ring::digest::digest(&ring::digest::SHA256, bytes);
    std::array::from_fn(|place| digest.as_ref()[place])
}

impl Mounts {
    /// Starts with no mount, and has the store report each change from now on.
    pub(crate) fn observing(store: &Store) -> Arc<Self> {
        let mounts = Arc::<Self>::default();
        let own = mounts.clone();
        store.observer.get_or_init(|| Box::new(move |changes| own.observe(changes)));
        mounts
    }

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

    pub(crate) fn find(&self, key: &Key) -> Result<Arc<Mount>> {
        Ok(self.all.read().get(&digest(key)).cloned().ok_or(Errno::NOENT)?)
    }

    /// Grows whenever any mount gets a notice.
    pub(crate) fn posts(&self) -> u64 {
        self.posts.load(Ordering::Acquire)
    }

    fn observe(&self, changes: &Changes<'_>) {
        self.post(changes.author, |tell| changes.each(tell));
    }

    /// Has all but `author` drop what they have of an object that has not changed.
    pub(crate) fn invalidate(&self, object: ObjectId, author: Option<ClientId>) {
        self.post(author, |tell| tell(object, None));
    }

    /// Has every mount check all that it has.
    pub(crate) fn invalidate_all(&self) {
        self.all.read().values().for_each(|mount| mount.invalidate_all());
    }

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
                    mailbox.is_total |= mailbox.notices.len() >= NOTICES_MAX;
                    if !mailbox.is_total {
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

    /// Blocks until no mount trusts anything that has changed so far.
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
    pub(crate) fn subscribe(self: &Arc<Self>, object: ObjectId) -> Subscription {
        *self.mailbox.lock().cached.entry(object).or_default() += 1;
        Subscription(self.clone(), object)
    }

    pub(crate) fn invalidate_all(&self) {
        self.mailbox.lock().is_total = true;
        self.changed.send_replace(());
    }

    /// Answers a Tawait, which says that all earlier notices have been taken in. `since` is when it came.
    pub(crate) fn poll(
        self: &Arc<Self>,
        since: &mut Option<Instant>,
    ) -> Result<(bool, Vec<Notice>)> {
        let (mut mailbox, is_new) = (self.mailbox.lock(), since.is_none());
        let came = *since.get_or_insert_with(Instant::now);
        if is_new {
            // The margin is for clocks that run at different rates.
            (mailbox.acked, mailbox.lease_end) = (mailbox.sent, Some(came + LEASE + LEASE / 10));
            self.acked.notify_all();
        }
        if !mailbox.is_total && mailbox.notices.is_empty() && came.elapsed() < POLL {
            if is_new {
                let own = self.clone();
                tokio::spawn(async move {
                    tokio::time::sleep(POLL).await;
                    own.changed.send_replace(());
                });
            }
            return Err(Fault::RetryOnChange(self.changed.subscribe()));
        }
        (*since, mailbox.sent) = (None, mailbox.posted);
        Ok((std::mem::take(&mut mailbox.is_total), mailbox.notices.drain().collect()))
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
