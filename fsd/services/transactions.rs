//! The table of transactions that clients have opened, with their names in `.granta/txn/`.
//!
//! A transaction is open while its entry has a draft, the store's private copy of its changes. A
//! commit takes the draft out. Dropping the draft aborts the transaction. An entry whose
//! transaction has failed stays in the table, so that its `ctl` file can say why.
//!
//! Invariants:
//! - An entry never gets its draft back.
//! - No member joins a transaction twice, or after it is sealed.

use super::grants::authority::Authority;
use crate::base::{
    fault::{Fault, Result, require},
    limits,
};
use granta_store::{
    ClientId, DraftId, MemberId, ObjectId, Uid, View, draft::Draft, index::printable,
};
use granta_wire::{
    Errno,
    report::{Transaction, TransactionState},
};
use parking_lot::Mutex;
use std::{collections::BTreeMap, sync::Arc, time::Duration};
use tokio::task::AbortHandle;

/// The first write that has failed in a transaction.
#[derive(Clone, Copy)]
pub(crate) struct FailedWrite {
    /// The file that was written. `None` if it is on another member.
    pub file: Option<ObjectId>,
    pub errno: Errno,
}

/// The identity of a client that opens a transaction or looks for one.
pub(crate) struct Principal {
    pub client: ClientId,
    pub uid: Uid,
    /// The view that the client is in.
    pub view: View,
    pub authority: Authority,
}

/// One transaction.
struct Entry {
    name: Vec<u8>,
    /// The directory that it was opened in.
    index: ObjectId,
    maker: Principal,
    /// `None` once the transaction is no longer open.
    draft: Option<Arc<Draft>>,
    /// The other members that have joined, and so hold a part of the transaction.
    others: Vec<MemberId>,
    /// Whether a commit has begun, after which no more members may join.
    is_sealed: bool,
    /// If this is set, the transaction must not commit.
    failed_write: Option<FailedWrite>,
    /// The state that the transaction's `ctl` file shows.
    report: Transaction,
    /// The task that aborts the transaction when it has been open too long.
    timer: AbortHandle,
}

impl Drop for Entry {
    fn drop(&mut self) {
        self.timer.abort();
    }
}

impl Entry {
    /// Whether `viewer` sees this transaction in the directory `index`. Only the user who opened it
    /// and root do, and only from the same view and with the same authority.
    fn is_visible(&self, index: ObjectId, viewer: &Principal) -> bool {
        self.index == index
            && (viewer.uid == self.maker.uid || viewer.uid == Uid(0))
            && viewer.view == self.maker.view
            && viewer.authority.is_equivalent(&self.maker.authority)
    }
}

/// All the transactions on the server. Clones share one table.
#[derive(Clone)]
pub(crate) struct Transactions {
    entries: Arc<Mutex<BTreeMap<DraftId, Entry>>>,
    /// How long a transaction may stay open: `--transaction-limit`.
    age_max: Duration,
}

/// Aborts a transaction when it is dropped.
pub(crate) struct AbortOnDrop(Transactions, DraftId);

impl Drop for AbortOnDrop {
    fn drop(&mut self) {
        self.0.remove(self.1);
    }
}

impl Transactions {
    pub(crate) fn new(age_max: Duration) -> Self {
        Self { entries: Arc::default(), age_max }
    }

    /// How many transactions are open.
    pub(crate) fn count(&self) -> usize {
        self.entries.lock().values().filter(|entry| entry.draft.is_some()).count()
    }

    /// Registers a transaction called `name` in the directory `index`, and starts its timer. Fails
    /// with EEXIST if the name is taken, and with EMFILE if the client has too many.
    pub(crate) fn add(
        &self,
        draft: Draft,
        name: Vec<u8>,
        index: ObjectId,
        maker: Principal,
    ) -> Result<()> {
        let (id, mut entries) = (draft.id(), self.entries.lock());
        let has_same_name = |entry: &Entry| entry.name == name && entry.is_visible(index, &maker);
        let is_own = |entry: &Entry| entry.maker.client == maker.client;
        let is_full = |entries: &BTreeMap<_, _>| {
            entries.values().filter(|entry| is_own(entry)).count()
                >= limits::TRANSACTIONS_PER_CONNECTION
        };
        let was_full = is_full(&entries);
        // Forget the failed transactions that are in the way: one with the same name, and all of
        // this client's if it is at its limit.
        entries.retain(|_, entry| {
            entry.report.error.is_none() || !(has_same_name(entry) || (was_full && is_own(entry)))
        });
        require(!entries.values().any(has_same_name), Errno::EXIST)?;
        require(!is_full(&entries), Errno::MFILE)?;
        let table = self.clone();
        let timer = tokio::spawn(async move {
            tokio::time::sleep(table.age_max).await;
            if table.take(id).is_some() {
                let limit = humantime::format_duration(table.age_max);
                table.fail(
                    id,
                    None,
                    format!(
                        "it was open for longer than {limit}; \
                         commit sooner, or raise fsd's --transaction-limit"
                    ),
                    false,
                );
            }
        });
        let report = Transaction {
            name: printable(&name),
            state: TransactionState::Open,
            conflict: None,
            error: None,
        };
        let (draft, timer) = (Some(Arc::new(draft)), timer.abort_handle());
        entries.insert(
            id,
            Entry {
                name,
                index,
                maker,
                draft,
                others: Vec::new(),
                is_sealed: false,
                failed_write: None,
                report,
                timer,
            },
        );
        Ok(())
    }

    /// A guard that ties the transaction's life to an open file.
    pub(crate) fn abort_on_drop(&self, id: DraftId) -> AbortOnDrop {
        AbortOnDrop(self.clone(), id)
    }

    /// The ids and names of the transactions that `viewer` sees in a directory, the oldest first.
    pub(crate) fn list(&self, index: ObjectId, viewer: &Principal) -> Vec<(DraftId, Vec<u8>)> {
        let entries = self.entries.lock();
        entries
            .iter()
            .filter(|(_, entry)| entry.is_visible(index, viewer))
            .map(|(id, entry)| (*id, entry.name.clone()))
            .collect()
    }

    /// The transaction called `name` that `viewer` sees in a directory, or ENOENT.
    pub(crate) fn find(&self, index: ObjectId, viewer: &Principal, name: &[u8]) -> Result<DraftId> {
        let entries = self.entries.lock();
        let found =
            entries.iter().find(|(_, entry)| entry.name == name && entry.is_visible(index, viewer));
        Ok(*found.ok_or(Errno::NOENT)?.0)
    }

    /// The state of a transaction. `None` if it is not in the table.
    pub(crate) fn report(&self, id: DraftId) -> Option<Transaction> {
        self.entries.lock().get(&id).map(|entry| entry.report.clone())
    }

    /// The draft of an open transaction. For any other, ESTALE with the reason that it ended.
    pub(crate) fn draft(&self, id: DraftId) -> Result<Arc<Draft>> {
        let entries = self.entries.lock();
        let entry = entries.get(&id);
        entry.and_then(|entry| entry.draft.clone()).ok_or_else(|| {
            let why = entry.and_then(|entry| entry.report.error.clone());
            Fault::Described(Errno::STALE, why.unwrap_or("the transaction has ended".into()))
        })
    }

    /// Records a failed write, unless an earlier one is recorded.
    pub(crate) fn note_failed_write(&self, id: DraftId, write: FailedWrite) {
        if let Some(entry) = self.entries.lock().get_mut(&id) {
            entry.failed_write.get_or_insert(write);
        }
    }

    pub(crate) fn failed_write(&self, id: DraftId) -> Option<FailedWrite> {
        self.entries.lock().get(&id)?.failed_write
    }

    /// Takes the draft of an open transaction, in order to end it.
    pub(crate) fn take(&self, id: DraftId) -> Option<Arc<Draft>> {
        let mut entries = self.entries.lock();
        let entry = entries.get_mut(&id)?;
        entry.draft.take().inspect(|_| entry.report.state = TransactionState::Committing)
    }

    /// Lets another member take part. Fails with ESTALE if it is too late, or if the member has
    /// joined before: it would only ask again if it had lost its part of the changes.
    pub(crate) fn join(&self, id: DraftId, member: MemberId) -> Result<()> {
        let mut entries = self.entries.lock();
        let entry = entries.get_mut(&id).filter(|entry| {
            entry.draft.is_some() && !entry.is_sealed && !entry.others.contains(&member)
        });
        entry.ok_or(Errno::STALE)?.others.push(member);
        Ok(())
    }

    /// Lets no more members join, and returns those that have.
    pub(crate) fn seal(&self, id: DraftId) -> Vec<MemberId> {
        let mut entries = self.entries.lock();
        let Some(entry) = entries.get_mut(&id) else { return Vec::new() };
        entry.is_sealed = true;
        entry.others.clone()
    }

    /// Whether a transaction is open or being committed, and has not failed.
    pub(crate) fn is_unfinished(&self, id: DraftId) -> bool {
        self.report(id).is_some_and(|report| report.error.is_none())
    }

    /// Records why a transaction has failed, and the path of the conflict if there was one.
    /// `is_in_doubt` means that a two-phase commit's outcome is unknown, so it may yet commit.
    pub(crate) fn fail(
        &self,
        id: DraftId,
        conflict: Option<String>,
        error: String,
        is_in_doubt: bool,
    ) {
        if let Some(Entry { report, .. }) = self.entries.lock().get_mut(&id) {
            let state =
                if is_in_doubt { TransactionState::Committing } else { TransactionState::Aborted };
            (report.state, report.conflict, report.error) = (state, conflict, Some(error));
        }
    }

    /// Aborts a transaction if it is open, and forgets it.
    pub(crate) fn remove(&self, id: DraftId) {
        self.entries.lock().remove(&id);
    }

    /// Aborts and forgets all the transactions of a client whose session has ended.
    pub(crate) fn abandon_all(&self, client: ClientId) {
        self.entries.lock().retain(|_, entry| entry.maker.client != client);
    }
}
