//! The server's side of a pass of gcd, the garbage collector.
//!
//! gcd writes queries to a file, and reads the answers from it as 64-bit numbers. It marks the
//! indices (directories) that it can reach, and proposes the rest as garbage. The store verifies
//! the proposal, and condemns what really is unreachable, which is then freed.
//! `docs/design/collector.md` describes the protocol.
//!
//! All work on the store is done on blocking threads, which pause while clients are active.

use crate::base::{
    fault::{Cancel, Fault, Job, Result, require},
    output::Output,
};
use granta_store::{
    ObjectId, Pace, Slot, Store,
    collector::{self, Cursor, Pass, Trial},
    object::Kind,
    portal::{self, Portal},
    two_phase::TransactionId,
};
use granta_wire::{
    Errno, Wire,
    collector::{END, Query},
};
use parking_lot::Mutex;
use std::{collections::VecDeque, sync::Arc, thread, time::Duration};

/// How many numbers of an answer one job prepares.
const BATCH: usize = 1 << 15;
/// How many exports are read in one step of the store.
const EXPORTS_PER_STEP: usize = 256;
/// How long to sleep between checks while waiting for the store.
const POLL: Duration = Duration::from_millis(2);

/// Where the rest of the current answer comes from, once the prepared numbers have been read.
enum Source {
    /// The answer is complete.
    Nothing,
    /// The list of all indices, from this position on.
    Indices(Cursor),
    /// The indices from which marking starts.
    Roots,
    /// The indices that other members refer to, after this slot. Each gives three numbers: the
    /// member, its portal, and the index.
    Exports(Slot),
    /// For each index in the queue, the indices that it has edges to, and then [`END`].
    Successors(VecDeque<ObjectId>, Cursor),
}

/// The state of a pass, which the open file shares with its jobs.
struct Progress {
    /// `None` once the proposal has been submitted.
    pass: Option<Pass>,
    /// The indices that gcd has proposed as garbage so far.
    proposal: Vec<ObjectId>,
    source: Source,
    /// The numbers of the answer that are prepared, and that gcd has yet to read.
    ready: VecDeque<u64>,
}

/// An open file through which gcd writes queries and reads their answers.
pub(crate) trait CollectorFile: Send + Sync {
    /// Takes a query, and returns the job that its reply must wait for, if any.
    fn write(&mut self, bytes: &[u8]) -> Result<Option<Job>>;

    /// Appends up to `count` bytes of the answer to the last query.
    fn read(&self, count: usize, output: &mut Output) -> Result<()>;
}

/// The [`CollectorFile`] of a pass over this server's own store.
pub(crate) struct PassFile {
    store: Arc<Store>,
    progress: Arc<Mutex<Progress>>,
}

impl PassFile {
    pub(crate) fn new(store: Arc<Store>, pass: Pass) -> Self {
        let progress = Progress {
            pass: Some(pass),
            proposal: Vec::new(),
            source: Source::Nothing,
            ready: VecDeque::new(),
        };
        Self { store, progress: Arc::new(Mutex::new(progress)) }
    }
}

impl CollectorFile for PassFile {
    fn write(&mut self, bytes: &[u8]) -> Result<Option<Job>> {
        let mut progress = self.progress.try_lock().ok_or(Errno::BUSY)?;
        let indices = progress.pass.as_ref().ok_or(Errno::STALE)?.indices;
        progress.ready.clear();
        progress.source = match Query::decode(bytes).or(Err(Errno::INVAL))? {
            Query::Indices => Source::Indices(Cursor::default()),
            Query::Roots => Source::Roots,
            Query::Exports => Source::Exports(Slot::default()),
            Query::Lead => return Err(Errno::INVAL.into()),
            Query::Successors(indices) => {
                Source::Successors(indices.into_iter().map(ObjectId).collect(), Cursor::default())
            }
            Query::Propose(more) => {
                require(
                    (progress.proposal.len() + more.len()) as u64 <= indices + BATCH as u64,
                    Errno::TOOBIG,
                )?;
                progress.proposal.extend(more.into_iter().map(ObjectId));
                Source::Nothing
            }
            Query::Condemn => {
                let (progress, store) = (self.progress.clone(), self.store.clone());
                return Ok(Some(Box::new(move |cancel| progress.lock().condemn(&store, cancel))));
            }
        };
        Ok(None)
    }

    fn read(&self, count: usize, output: &mut Output) -> Result<()> {
        let mut progress = self.progress.try_lock().ok_or(Errno::BUSY)?;
        require(count >= 8, Errno::INVAL)?;
        if progress.ready.is_empty() && !matches!(progress.source, Source::Nothing) {
            let (progress, store) = (self.progress.clone(), self.store.clone());
            return Err(Fault::RetryAfter(Box::new(move |_| progress.lock().prepare(&store))));
        }
        let count = progress.ready.len().min(count / 8);
        progress.ready.drain(..count).for_each(|number| number.put(&mut output.bytes));
        Ok(())
    }
}

impl Progress {
    /// Fills `ready` with the next batch of the answer. This blocks.
    fn prepare(&mut self, store: &Store) -> Result<()> {
        let pass = self.pass.as_ref().ok_or(Errno::STALE)?;
        let mut pace = Pace::new(store);
        while self.ready.len() < BATCH {
            let (found, more) = match &mut self.source {
                Source::Nothing => break,
                Source::Roots => (store.run(|step| pass.roots(step))?, false),
                Source::Exports(after) => {
                    let edges =
                        store.run(|step| portal::export_edges(step, *after, EXPORTS_PER_STEP))?;
                    *after = edges.last().map_or(*after, |last| last.slot);
                    let found =
                        edges.iter().filter(|edge| edge.kind == Kind::Index).flat_map(|edge| {
                            let (holder, id) = Portal::of(edge)
                                .map(|portal| (portal.holder, portal.id))
                                .unwrap_or_default();
                            [ObjectId(holder.0), id, edge.target]
                        });
                    (found.collect(), !edges.is_empty())
                }
                Source::Indices(cursor) => store
                    .run(|step| pass.indices(step, cursor))?
                    .map_or((vec![], false), |found| (found, true)),
                Source::Successors(indices, cursor) => {
                    let asked = indices.make_contiguous();
                    let found =
                        store.run(|step| collector::successors_of_each(step, asked, cursor))?;
                    indices.drain(..found.iter().filter(|target| target.is_none()).count());
                    let found = found.into_iter().map(|target| target.unwrap_or(ObjectId(END)));
                    (found.collect(), !indices.is_empty())
                }
            };
            self.ready.extend(found.into_iter().map(|index| index.0));
            if !more {
                self.source = Source::Nothing;
            }
            pace.give_way(store);
        }
        Ok(())
    }

    /// Ends the pass: verifies the proposal, and waits until the garbage has been freed. The answer
    /// is how many indices were condemned. This blocks.
    fn condemn(&mut self, store: &Store, cancel: &Cancel) -> Result<()> {
        self.source = Source::Nothing;
        let (pass, proposal) =
            (self.pass.take().ok_or(Errno::STALE)?, std::mem::take(&mut self.proposal));
        let condemned = verify_proposal(store, pass, proposal, None, cancel)?.0;
        // `drains` counts the times that the queue of objects to free has run empty. Clients that
        // never stop deleting may keep us from seeing it empty, so two more drains also end the
        // wait.
        let drains = store.stats().events.drains;
        // Do not wait if the store is too full to free anything. What is condemned stays condemned,
        // and is freed when there is room.
        while Some(store.stats())
            .is_some_and(|stats| stats.reclaiming && stats.events.drains < drains + 2)
            && !store.is_starved()
        {
            wait(store, cancel)?;
        }
        self.ready.push_back(condemned);
        Ok(store.sync()?)
    }
}

/// Sleeps briefly. Fails if the store has become read-only, or if the job is cancelled.
fn wait(store: &Store, cancel: &Cancel) -> Result<()> {
    thread::sleep(POLL);
    require(!store.stats().read_only, Errno::ROFS).and(require(!cancel.is_set(), Errno::INTR))
}

/// Verifies a proposal, after waiting until no other is being verified or freed. Returns how many
/// indices are condemned, and the finished verification. With a `txid`, the result is only
/// prepared, as this member's part of a two-phase commit. This blocks.
pub(crate) fn verify_proposal(
    store: &Store,
    pass: Pass,
    proposal: Vec<ObjectId>,
    txid: Option<TransactionId>,
    cancel: &Cancel,
) -> Result<(u64, Trial)> {
    let mut inputs = (pass, proposal);
    let mut trial = loop {
        match Trial::begin(store, inputs.0, inputs.1) {
            Ok(trial) => break trial,
            Err(returned) => inputs = *returned,
        }
        require(!store.is_starved(), Errno::NOSPC)?;
        wait(store, cancel)?;
    };
    trial.ballot = txid;
    let mut pace = Pace::new(store);
    loop {
        require(!cancel.is_set(), Errno::INTR)?;
        match trial.step(store)? {
            Some(condemned) => return Ok((condemned, trial)),
            None => pace.give_way(store),
        }
    }
}
