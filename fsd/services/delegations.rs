//! Keeps track of which mounts hold a delegation, and recalls them.
//!
//! The store knows which objects and how much credit each holder has, and asks for a recall when a
//! step needs them. A recall is a notice to the mount, which answers with the stamp of the last
//! change that it made under the delegation.
//!
//! Invariants:
//! - A delegation ends when that change has been carried out, when all that its mount has written
//!   to our Unix socket has been, or when the mount's lease has run out.
//! - Nothing is added to a delegation that is ending, except what its own changes create.
//! - The table may be locked inside a step of the store, but never the other way round.

use super::mounts::Mount;
use foldhash::HashMap;
use granta_store::{ClientId, ObjectId, Store, Timestamp, delegation};
use granta_wire::extension::Key;
use parking_lot::{Condvar, Mutex, MutexGuard};
use std::{
    ops::Range,
    sync::{Arc, OnceLock, Weak},
    time::{Duration, Instant},
};

/// How long nothing is delegated after a recall, so that the request that needed it can run.
const PAUSE: Duration = Duration::from_millis(50);
/// How long a mount gets no delegation after it has failed to answer a recall.
const PENALTY: Duration = Duration::from_secs(60);
/// How long to wait for the changes that a mount on our Unix socket says it has sent.
const DRAIN_TIME: Duration = Duration::from_secs(5);
/// The most mounts whose object numbers are remembered, if they have no session.
const NUMBERS_KEPT: usize = 8192;

/// One delegation.
struct Term {
    number: u64,
    mount: Arc<Mount>,
    is_direct: bool,
    /// The stamp of the last change under it that has succeeded or failed.
    done: u64,
    /// The stamp of its last change, once the mount has said.
    last: Option<u64>,
    /// Once it has been recalled or returned, when to stop waiting for the mount.
    deadline: Option<Instant>,
    /// Set by the one thread that ends it.
    is_over: bool,
}

impl Term {
    fn recall(&mut self) -> Instant {
        *self.deadline.get_or_insert_with(|| self.mount.recall(self.number))
    }
}

#[derive(Default)]
struct Table {
    terms: HashMap<ClientId, Term>,
    last_term: u64,
    /// Until when a client, or with `None` every client, gets no delegation.
    paused: HashMap<Option<ClientId>, Instant>,
    /// How many threads are recalling every delegation.
    recalling_all: usize,
    /// The object numbers that each mount may still use. They outlast its session, because it may
    /// send a change again in the next. The second range is the newer.
    numbers: HashMap<Key, [Range<u64>; 2]>,
}

impl Table {
    fn term(&mut self, holder: ClientId, number: u64) -> Option<&mut Term> {
        self.terms.get_mut(&holder).filter(|term| term.number == number && !term.is_over)
    }

    fn pause(&mut self, holder: Option<ClientId>, time: Duration) {
        let now = Instant::now();
        self.paused.retain(|_, until| *until > now);
        let until = self.paused.entry(holder).or_insert(now);
        *until = (now + time).max(*until);
    }
}

pub(crate) struct Delegations {
    store: Weak<Store>,
    table: Mutex<Table>,
    /// Notified when a delegation ends.
    ended: Condvar,
    /// The `socket_id` of the server's Unix socket.
    pub socket: OnceLock<Key>,
}

/// Keeps anything from being delegated, until it is dropped.
pub(crate) struct Suspension<'a>(&'a Delegations);

impl Drop for Suspension<'_> {
    fn drop(&mut self) {
        self.0.table.lock().recalling_all -= 1;
    }
}

impl Delegations {
    /// Starts with no delegation, and carries out the store's recalls from now on.
    pub(crate) fn serving(store: &Arc<Store>) -> Arc<Self> {
        // Counting from the present time keeps terms rising across a restart.
        let last_term = granta_store::Instant::from(Timestamp::now()).0;
        let delegations = Arc::new(Self {
            store: Arc::downgrade(store),
            table: Table { last_term, ..Table::default() }.into(),
            ended: Condvar::new(),
            socket: OnceLock::new(),
        });
        let recaller = delegations.clone();
        store.recaller.get_or_init(|| Box::new(move |holder| recaller.recall(holder)));
        delegations
    }

    /// Begins or continues a mount's delegation, and returns its term. `None` if it may get nothing
    /// now. Call it in the step that delegates an object.
    pub(crate) fn admit(&self, mount: &Arc<Mount>, is_direct: bool) -> Option<u64> {
        let (table, now) = (&mut *self.table.lock(), Instant::now());
        let is_paused = |holder| table.paused.get(&holder).is_some_and(|&until| until > now);
        if table.recalling_all > 0 || is_paused(None) || is_paused(Some(mount.client)) {
            return None;
        }
        let term = table.terms.entry(mount.client).or_insert_with(|| {
            table.last_term += 1;
            let (number, mount) = (table.last_term, mount.clone());
            Term { number, mount, is_direct, done: 0, last: None, deadline: None, is_over: false }
        });
        (term.deadline.is_none() && !term.is_over).then_some(term.number)
    }

    /// Whether a delegation has not ended.
    pub(crate) fn is_current(&self, holder: ClientId, term: u64) -> bool {
        self.table.lock().term(holder, term).is_some()
    }

    /// Records that a change under a delegation has succeeded or failed.
    pub(crate) fn note_done(&self, holder: ClientId, term: u64, stamp: u64) {
        self.update(holder, term, |term| term.done = stamp);
    }

    /// Records that a mount makes no more changes under a delegation than up to the stamp `last`.
    pub(crate) fn note_returned(&self, holder: ClientId, term: u64, last: u64) {
        self.update(holder, term, |term| {
            let wait = if term.is_direct { DRAIN_TIME } else { granta_wire::extension::LEASE };
            term.deadline = term.deadline.filter(|_| term.last.is_some());
            term.deadline.get_or_insert(Instant::now() + wait);
            term.last = Some(last);
        });
    }

    /// Records that all that a mount has written to its connection has been carried out, and that
    /// it has closed the connection.
    pub(crate) fn note_drained(&self, holder: ClientId) {
        let mut table = self.table.lock();
        if table.terms.get(&holder).is_some_and(|term| term.is_direct) {
            self.end_locked(&mut table, holder);
        }
    }

    /// Asks a mount to return a delegation, without waiting for that.
    pub(crate) fn ask_back(&self, holder: ClientId, term: u64) {
        self.table.lock().term(holder, term).map(Term::recall);
    }

    /// Ends a client's delegation at once, because its session has ended.
    pub(crate) fn end(&self, holder: ClientId) {
        self.end_locked(&mut self.table.lock(), holder);
    }

    fn update(&self, holder: ClientId, term: u64, change: impl FnOnce(&mut Term)) {
        let mut table = self.table.lock();
        let Some(term) = table.term(holder, term) else { return };
        change(term);
        if term.last.is_some_and(|last| last <= term.done) {
            self.end_locked(&mut table, holder);
        }
    }

    fn end_locked(&self, table: &mut MutexGuard<'_, Table>, holder: ClientId) {
        let Some(term) = table.terms.get_mut(&holder).filter(|term| !term.is_over) else { return };
        term.is_over = true;
        MutexGuard::unlocked(table, || {
            self.store.upgrade().iter().for_each(|store| delegation::end(store, holder))
        });
        table.terms.remove(&holder);
        self.ended.notify_all();
    }

    /// Blocks until every delegation has ended, and gives out no more.
    pub(crate) fn suspend(&self) -> Suspension<'_> {
        self.table.lock().recalling_all += 1;
        self.recall(None);
        Suspension(self)
    }

    /// Blocks until the delegation of `holder`, or with `None` of every mount, has ended.
    fn recall(&self, holder: Option<ClientId>) {
        let mut table = self.table.lock();
        table.recalling_all += usize::from(holder.is_none());
        loop {
            let wanted = table.terms.iter_mut().filter(|(id, _)| holder.is_none_or(|h| h == **id));
            let waits = wanted.map(|(&id, term)| (term.recall(), id, term.is_over));
            let Some((deadline, id, is_over)) = waits.min() else { break };
            if is_over {
                self.ended.wait(&mut table);
            } else if Instant::now() < deadline {
                self.ended.wait_until(&mut table, deadline);
            } else {
                table.pause(Some(id), PENALTY);
                self.end_locked(&mut table, id);
            }
        }
        table.recalling_all -= usize::from(holder.is_none());
        table.pause(holder, PAUSE);
    }

    /// The newest object numbers that a mount may use.
    pub(crate) fn numbers(&self, mount: &Mount) -> Range<u64> {
        self.table.lock().numbers.get(&mount.name).map_or(0..0, |[_, newer]| newer.clone())
    }

    /// Gives a mount new object numbers. It keeps the last ones too, as it may never hear of these.
    pub(crate) fn add_numbers(&self, mount: &Mount, new: Range<u64>) {
        let Table { numbers, terms, .. } = &mut *self.table.lock();
        if numbers.len() >= NUMBERS_KEPT {
            numbers.retain(|name, _| terms.values().any(|term| term.mount.name == *name));
        }
        let ranges = numbers.entry(mount.name).or_default();
        *ranges = [ranges[1].clone(), new];
    }

    /// Whether a mount may give this number to a new object.
    pub(crate) fn has_number(&self, mount: &Mount, object: ObjectId) -> bool {
        let table = self.table.lock();
        table.numbers.get(&mount.name).into_iter().flatten().any(|range| range.contains(&object.0))
    }

    /// Takes a number from a mount, if it has it, and those before it.
    pub(crate) fn spend_number(&self, mount: &Mount, object: ObjectId) {
        let mut table = self.table.lock();
        let ranges = table.numbers.get_mut(&mount.name).into_iter().flatten();
        ranges
            .filter(|range| range.contains(&object.0))
            .for_each(|range| range.start = object.0 + 1);
    }
}
