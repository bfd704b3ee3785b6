//! The file through which gcd runs a pass. `granta_wire::collector` describes the protocol.
//!
//! All the work is done on blocking threads, which rest while clients are active.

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

/// Numbers prepared at a time.
const BATCH: usize = 1 << 15;
const EXPORTS_PER_STEP: usize = 256;
const POLL: Duration = Duration::from_millis(2);

/// What remains of an answer, beyond the numbers that are ready.
enum Source {
    Nothing,
    Indices(Cursor),
    Roots,
    Exports(Slot),
    Successors(VecDeque<ObjectId>, Cursor),
}

struct Progress {
    /// `None` once the proposal has been submitted.
    pass: Option<Pass>,
    proposal: Vec<ObjectId>,
    source: Source,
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

    fn condemn(&mut self, store: &Store, cancel: &Cancel) -> Result<()> {
        self.source = Source::Nothing;
        let (pass, proposal) =
            (self.pass.take().ok_or(Errno::STALE)?, std::mem::take(&mut self.proposal));
        let condemned = verify_proposal(store, pass, proposal, None, cancel)?.0;
        // Clients that never stop deleting may keep the queue from ever being seen empty.
        let drains = store.stats().events.drains;
        // What is condemned stays so, and is freed when there is room.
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

fn wait(store: &Store, cancel: &Cancel) -> Result<()> {
    thread::sleep(POLL);
    require(!store.stats().read_only, Errno::ROFS).and(require(!cancel.is_set(), Errno::INTR))
}

/// Checks a proposal, once no other is being checked or carried out. Returns how many are condemned.
pub(crate) fn verify_proposal(
    store: &Store,
    pass: Pass,
    proposal: Vec<ObjectId>,
    txid: Option<TransactionId>,
    cancel: &Cancel,
) -> Result<(u64, Trial)> {
    let mut case = (pass, proposal);
    let mut trial = loop {
        match Trial::begin(store, case.0, case.1) {
            Ok(trial) => break trial,
            Err(returned) => case = *returned,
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
