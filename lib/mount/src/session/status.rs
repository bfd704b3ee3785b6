//! The session's changing state: its connection, its counters, and what has been lost.
//!
//! Invariants:
//! - One mutex guards it all. It is never held while waiting for the server, so it may be taken
//!   while the inode table or an open file is locked.
//! - A batch gets its number and is queued on the connection under that mutex, so the numbers are
//!   in the order in which the server runs the batches.
//! - Every deferred change is queued ahead of any later batch.
//! - The identity never changes once it is set.

use crate::{
    base::{error::Result, ino::Ino},
    session::{
        change_log::{Answer, ChangeLog, Subject},
        counters::{BatchSeq, Epoch, Stamp},
        fid::FidSlot,
        ledger::{Ledger, Touch},
        tenure::{Held, Tenure},
    },
};
use foldhash::HashMap;
use granta_client::{Connection, Error};
use granta_wire::{
    Errno, Time,
    delegation::{Edit, Terms},
    extension::Key,
};
use parking_lot::{Mutex, MutexGuard};
use std::{
    sync::Arc,
    time::{Duration, Instant},
};

/// Who the two ends are, as the server said when the first session began.
#[derive(Clone, Copy, Default)]
pub(crate) struct Identity {
    /// The user that the server treats the mount as. A grant can make it differ from the local one.
    pub(crate) uid: u32,
    /// Tells this server from any other that may later listen at the same address.
    pub(crate) server: Key,
}

#[derive(Default)]
pub(crate) struct SessionStatus(Mutex<State>);

#[derive(Default)]
struct State {
    connection: Option<Connection>,
    /// When an attempt to connect first failed, if none has succeeded since.
    down_since: Option<Instant>,
    identity: Option<Identity>,
    epoch: Epoch,
    /// Whether a Tbegin has been sent that no handshake has yet completed. If its reply is lost,
    /// the next handshake resumes the session that it began, which still needs a new epoch.
    is_beginning: bool,
    last_seq: BatchSeq,
    ledger: Ledger,
    /// The files that have had a write fail, of which the server has not yet been told.
    failed_writes: Vec<Arc<FidSlot>>,
    log: ChangeLog,
    tenure: Tenure,
    /// The objects whose deferred changes have failed, until a program has been told.
    failed_changes: HashMap<u64, Errno>,
    /// Those objects too, until the cache has been corrected.
    mispredicted: Vec<u64>,
}

impl State {
    fn take_answers(&mut self) {
        while let Some(answer) = self.log.pop_answered() {
            self.note_answer(answer);
        }
    }

    fn note_answer(&mut self, Answer { stamp, subject, is_vital, result }: Answer) {
        match result {
            Ok(credit) => {
                // A crash that loses only the mark of a close, say, has lost nothing.
                self.ledger.acknowledge(if is_vital { stamp } else { Stamp::default() }, is_vital);
                self.tenure.add_credit(subject.term, credit);
            }
            Err(errno) if is_vital => {
                let (inode, error) = (subject.object, granta_wire::explain(errno));
                tracing::error!(inode, error, "a change has failed after it was reported as made");
                self.ledger.record_loss();
                self.ledger.note_refusal(stamp);
                self.failed_changes.entry(subject.object).or_insert(errno);
                self.mispredicted.push(subject.object);
                self.tenure.end(None);
            }
            // If it was a lock, the file must now go to the server, which reports it as broken.
            Err(_) if subject.term != 0 => self.tenure.end(Some(subject.term)),
            Err(_) => {}
        }
    }

    fn send_changes(&mut self) {
        if let Some(connection) = self.connection.as_ref().filter(|_| self.log.has_unsent()) {
            self.log.send(connection);
        }
    }
}

/// The session's state, locked so that changes can be deferred.
pub(crate) struct Deferrer<'a> {
    state: MutexGuard<'a, State>,
    last_stamp: &'a mut Stamp,
    /// The server's time.
    pub(crate) now: Time,
}

impl Deferrer<'_> {
    /// The delegation, unless the connection on which it was given has been lost.
    pub(crate) fn held(&self) -> Option<Held> {
        let is_connected = self.state.connection.as_ref().is_some_and(|it| !it.is_closed());
        self.state.tenure.held().filter(|_| is_connected)
    }

    pub(crate) fn epoch(&self) -> Epoch {
        self.state.epoch
    }

    /// The user that the server treats the mount as.
    pub(crate) fn uid(&self) -> u32 {
        self.state.identity.unwrap_or_default().uid
    }

    pub(crate) fn take_number(&mut self) -> Option<u64> {
        self.state.tenure.take_number()
    }

    /// Records that the edit which was added last touches an inode, or with `is_entry` its entries.
    pub(crate) fn touch(&mut self, ino: Ino, is_entry: bool) {
        self.state.ledger.note_touch(Touch {
            stamp: *self.last_stamp,
            ino,
            is_deferred_entry: is_entry,
        });
    }

    /// Adds an edit to the log. It is numbered like a batch, since the server runs it in that order.
    pub(crate) fn record(&mut self, subject: Subject, edit: Edit<'_>) -> (Stamp, BatchSeq) {
        let state = &mut *self.state;
        let stamp = state.log.push(self.last_stamp, subject, (self.now, edit));
        if subject.term != 0 {
            state.tenure.spend(edit.cost(), stamp);
        }
        state.last_seq.0 += 1;
        (stamp, state.last_seq)
    }
}

/// Deferred changes, and the delegation that they rely on.
impl SessionStatus {
    pub(crate) fn deferrer<'a>(&'a self, last_stamp: &'a mut Stamp) -> Deferrer<'a> {
        let mut state = self.0.lock();
        Deferrer { now: state.tenure.now(), state, last_stamp }
    }

    pub(crate) fn held(&self) -> Option<Held> {
        self.0.lock().tenure.held()
    }

    pub(super) fn is_direct(&self) -> Option<bool> {
        self.0.lock().tenure.is_direct
    }

    /// See [`Tenure::accept`]. The reply came in `epoch`.
    pub(crate) fn accept_terms(&self, terms: Terms, gid: u32, sent: i128, epoch: Epoch) -> bool {
        let mut state = self.0.lock();
        state.epoch == epoch && state.tenure.accept(terms, gid, sent)
    }

    /// Stops using the delegation `term`, or with `None` whichever is held.
    pub(crate) fn end_delegation(&self, term: Option<u64>) {
        self.0.lock().tenure.end(term);
    }

    /// The Treturn that is due, if any.
    pub(crate) fn take_return(&self) -> Option<(u64, u64)> {
        self.0.lock().tenure.take_return().map(|(term, stamp)| (term, stamp.0))
    }

    /// Records a time that the server has given to a change of ours.
    pub(crate) fn note_time(&self, time: Time) {
        self.0.lock().tenure.note_time(time);
    }

    /// Queues the deferred changes on the connection. Returns how many are unanswered.
    pub(super) fn send_changes(&self) -> usize {
        let mut state = self.0.lock();
        state.send_changes();
        state.log.len()
    }

    /// Handles the replies that have come. Returns the first and last stamp of the changes left.
    pub(super) fn take_answers(&self) -> Option<(Stamp, Stamp)> {
        let mut state = self.0.lock();
        state.take_answers();
        state.log.stamps()
    }

    pub(crate) fn has_unsent_vital(&self) -> bool {
        self.0.lock().log.has_unsent_vital()
    }

    pub(crate) fn unsent_bytes(&self) -> usize {
        self.0.lock().log.unsent_bytes()
    }

    /// Why a deferred change to an object has failed, if one has since the last call.
    pub(crate) fn take_failure(&self, object: u64) -> Option<Errno> {
        self.0.lock().failed_changes.remove(&object)
    }

    /// The objects whose deferred changes have failed since the last call.
    pub(crate) fn take_mispredicted(&self) -> Vec<u64> {
        std::mem::take(&mut self.0.lock().mispredicted)
    }
}

impl SessionStatus {
    pub(crate) fn identity(&self) -> Identity {
        self.0.lock().identity.unwrap_or_default()
    }

    pub(crate) fn epoch(&self) -> Epoch {
        self.0.lock().epoch
    }

    /// The number of the last batch that was sent.
    pub(crate) fn last_seq(&self) -> BatchSeq {
        self.0.lock().last_seq
    }

    /// Whether the latest attempt to connect failed.
    pub(crate) fn is_down(&self) -> bool {
        self.0.lock().down_since.is_some()
    }

    /// Closes a connection that seems dead, so that the requests waiting on it reconnect.
    pub(crate) fn disconnect(&self) {
        self.0.lock().connection.iter().for_each(Connection::close);
    }

    /// Whether the server acknowledged the change with this stamp, and then lost it in a crash.
    pub(crate) fn is_lost(&self, stamp: Stamp) -> bool {
        self.0.lock().ledger.is_lost(stamp)
    }

    /// Whether any of the mount's changes may not be durable yet.
    pub(crate) fn may_have_unsynced(&self) -> bool {
        let state = self.0.lock();
        state.log.len() > 0 || state.ledger.may_have_unsynced(state.down_since)
    }

    /// Makes the next [`Self::report_loss`] fail. It is for an error that no program is waiting
    /// for.
    pub(crate) fn record_loss(&self) {
        self.0.lock().ledger.record_loss();
    }

    /// Records that a change which the server has answered has touched an inode.
    pub(crate) fn note_touch(&self, ino: Ino, stamp: Stamp) {
        if stamp != Stamp::default() {
            self.0.lock().ledger.note_touch(Touch { stamp, ino, is_deferred_entry: false });
        }
    }

    /// Fails with EIO if a change to this inode has been lost since the last call for it.
    pub(crate) fn report_loss_of(&self, ino: Ino) -> Result<()> {
        if self.0.lock().ledger.take_harm(ino) { Err(Errno::IO) } else { Ok(()) }
    }

    /// Fails with EIO if changes have been lost since the last call.
    pub(crate) fn report_loss(&self) -> Result<()> {
        if self.0.lock().ledger.take_unreported_loss() { Err(Errno::IO) } else { Ok(()) }
    }

    /// Makes the next batch start by telling the server that a write to `file` has failed.
    ///
    /// The server may never have received that write. If it were not told, it would commit the rest
    /// of the transaction, or of the special file, without it.
    pub(crate) fn queue_failed_write(&self, file: Arc<FidSlot>) {
        self.0.lock().failed_writes.push(file);
    }

    /// The connection and its epoch, unless the connection has closed.
    pub(super) fn connection(&self) -> Option<(Connection, Epoch)> {
        let state = self.0.lock();
        state
            .connection
            .clone()
            .filter(|connection| !connection.is_closed())
            .map(|connection| (connection, state.epoch))
    }

    /// Installs a connection whose handshake is complete, and ends any outage.
    pub(super) fn set_connected(&self, connection: Connection) -> (Connection, Epoch) {
        let mut state = self.0.lock();
        state.down_since.take().inspect(|_| tracing::info!("connected again"));
        state.log.rewind();
        state.tenure.end(None);
        (state.connection.insert(connection).clone(), state.epoch)
    }

    /// Records a failed attempt to connect. Only the first of an outage is logged.
    pub(super) fn set_down(&self, error: &Error) {
        let mut state = self.0.lock();
        if state.down_since.is_none() && state.identity.is_some() {
            tracing::warn!(%error, "waiting for the server");
        }
        state.down_since.get_or_insert_with(Instant::now);
    }

    pub(super) fn is_down_longer_than(&self, timeout: Duration) -> bool {
        self.0.lock().down_since.is_some_and(|since| since.elapsed() > timeout)
    }

    /// Records that a Tbegin is about to be sent.
    pub(super) fn set_beginning(&self) {
        self.0.lock().is_beginning = true;
    }

    /// Whether `identity` names the same server as the first session did. The first call stores it.
    pub(super) fn accept_identity(&self, identity: Identity) -> bool {
        self.0.lock().identity.get_or_insert(identity).server == identity.server
    }

    /// Records the server's last stamp, and starts a new epoch if the session is new.
    pub(super) fn finish_handshake(&self, applied: Stamp) {
        let mut state = self.0.lock();
        let is_new_session = std::mem::take(&mut state.is_beginning);
        state.epoch.0 += u64::from(is_new_session);
        state.take_answers();
        if is_new_session {
            state.tenure.forget_numbers();
        }
        // The changes in the log may build on those that are lost, so they must not be made.
        if state.ledger.reconcile(applied, is_new_session) {
            state.log.abandon().for_each(|answer| state.note_answer(answer));
        }
    }

    /// Whether a change had reached the server by the time that the current connection was made.
    pub(super) fn was_applied(&self, stamp: Stamp) -> bool {
        self.0.lock().ledger.was_applied(stamp)
    }

    /// Records a successful batch. `is_change` says whether it may have changed the store.
    pub(super) fn acknowledge(&self, stamp: Stamp, is_change: bool) {
        self.0.lock().ledger.acknowledge(stamp, is_change);
    }

    /// Numbers a batch, and calls `enqueue` under the mutex to queue it on the connection.
    ///
    /// `enqueue` is given the failed writes that the batch must report. They stay listed until
    /// [`Self::forget_failed_writes`], in case this connection is lost and another must report
    /// them.
    pub(super) fn start_batch<T>(
        &self,
        enqueue: impl FnOnce(Vec<Arc<FidSlot>>) -> T,
    ) -> (T, BatchSeq) {
        let mut state = self.0.lock();
        state.send_changes();
        state.last_seq.0 += 1;
        (enqueue(state.failed_writes.clone()), state.last_seq)
    }

    /// Drops the failed writes whose reports the server has answered.
    pub(super) fn forget_failed_writes(&self, reported: &[Arc<FidSlot>]) {
        let is_reported = |file: &Arc<FidSlot>| reported.iter().any(|own| Arc::ptr_eq(own, file));
        self.0.lock().failed_writes.retain(|file| !is_reported(file));
    }
}
