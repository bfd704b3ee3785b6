//! The transactions that clients have opened, by the names that they have in `.granta/txn/`.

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
    /// `None` if it is on another server.
    pub file: Option<ObjectId>,
    pub errno: Errno,
}

/// Who opens a transaction or looks for one, and on what terms.
pub(crate) struct Principal {
    pub client: ClientId,
    pub uid: Uid,
    pub view: View,
    pub authority: Authority,
}

struct Entry {
    name: Vec<u8>,
    /// The directory that it was opened in.
    index: ObjectId,
    maker: Principal,
    /// `None` once it is no longer open. One that failed stays, so that its `ctl` can say why.
    draft: Option<Arc<Draft>>,
    /// The other servers that have a part of it. No more can, once it is sealed.
    others: Vec<MemberId>,
    is_sealed: bool,
    failed_write: Option<FailedWrite>,
    report: Transaction,
    timer: AbortHandle,
}

impl Drop for Entry {
    fn drop(&mut self) {
        self.timer.abort();
    }
}

impl Entry {
    /// Only its maker and root can see a transaction, and only with the same authority as made it.
    fn is_for(&self, index: ObjectId, viewer: &Principal) -> bool {
        self.index == index
            && (viewer.uid == self.maker.uid || viewer.uid == Uid(0))
            && viewer.view == self.maker.view
            && viewer.authority.is_equivalent(&self.maker.authority)
    }
}

#[derive(Clone)]
pub(crate) struct Transactions {
    entries: Arc<Mutex<BTreeMap<DraftId, Entry>>>,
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

    pub(crate) fn count(&self) -> usize {
        self.entries.lock().values().filter(|entry| entry.draft.is_some()).count()
    }

    pub(crate) fn add(
        &self,
        draft: Draft,
        name: Vec<u8>,
        index: ObjectId,
        maker: Principal,
    ) -> Result<()> {
        let (id, mut entries) = (draft.id(), self.entries.lock());
        let is_namesake = |entry: &Entry| entry.name == name && entry.is_for(index, &maker);
        let is_own = |entry: &Entry| entry.maker.client == maker.client;
        let is_full = |entries: &BTreeMap<_, _>| {
            entries.values().filter(|entry| is_own(entry)).count()
                >= limits::TRANSACTIONS_PER_CONNECTION
        };
        let was_full = is_full(&entries);
        entries.retain(|_, entry| {
            entry.report.error.is_none() || !(is_namesake(entry) || (was_full && is_own(entry)))
        });
        require(!entries.values().any(is_namesake), Errno::EXIST)?;
        require(!is_full(&entries), Errno::MFILE)?;
        let own = self.clone();
        let timer = tokio::spawn(async move {
            tokio::time::sleep(own.age_max).await;
            if own.take(id).is_some() {
                let limit = humantime::format_duration(own.age_max);
                own.fail(
                    id,
                    None,
                    format!(
                        "it was open for longer than {limit}, which is fsd's --transaction-limit"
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

    pub(crate) fn abort_on_drop(&self, id: DraftId) -> AbortOnDrop {
        AbortOnDrop(self.clone(), id)
    }

    /// Those in one directory, the oldest first.
    pub(crate) fn list(&self, index: ObjectId, viewer: &Principal) -> Vec<(DraftId, Vec<u8>)> {
        let entries = self.entries.lock();
        entries
            .iter()
            .filter(|(_, entry)| entry.is_for(index, viewer))
            .map(|(id, entry)| (*id, entry.name.clone()))
            .collect()
    }

    pub(crate) fn find(&self, index: ObjectId, viewer: &Principal, name: &[u8]) -> Result<DraftId> {
        let entries = self.entries.lock();
        let found =
            entries.iter().find(|(_, entry)| entry.name == name && entry.is_for(index, viewer));
        Ok(*found.ok_or(Errno::NOENT)?.0)
    }

    pub(crate) fn report(&self, id: DraftId) -> Option<Transaction> {
        self.entries.lock().get(&id).map(|entry| entry.report.clone())
    }

    /// The draft of a transaction that is open, or why it is not.
    pub(crate) fn draft(&self, id: DraftId) -> Result<Arc<Draft>> {
        let entries = self.entries.lock();
        let entry = entries.get(&id);
        entry.and_then(|entry| entry.draft.clone()).ok_or_else(|| {
            let why = entry.and_then(|entry| entry.report.error.clone());
            Fault::Described(Errno::STALE, why.unwrap_or("the transaction has ended".into()))
        })
    }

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

    /// Lets another server take part. One that asks twice has lost its part.
    pub(crate) fn join(&self, id: DraftId, member: MemberId) -> Result<()> {
        let mut entries = self.entries.lock();
        let entry = entries.get_mut(&id).filter(|entry| {
            entry.draft.is_some() && !entry.is_sealed && !entry.others.contains(&member)
        });
        entry.ok_or(Errno::STALE)?.others.push(member);
        Ok(())
    }

    /// Lets no more servers take part, and returns those that do.
    pub(crate) fn seal(&self, id: DraftId) -> Vec<MemberId> {
        let mut entries = self.entries.lock();
        let Some(entry) = entries.get_mut(&id) else { return Vec::new() };
        entry.is_sealed = true;
        entry.others.clone()
    }

    pub(crate) fn is_unfinished(&self, id: DraftId) -> bool {
        self.report(id).is_some_and(|report| report.error.is_none())
    }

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

    pub(crate) fn abandon_all(&self, client: ClientId) {
        self.entries.lock().retain(|_, entry| entry.maker.client != client);
    }
}
