//! One pass over one server: mark every index (directory) that the roots reach, and propose the
//! rest as garbage. Files need no marking, because they cannot be part of a cycle.
//!
//! Clients go on changing the graph meanwhile, so the proposal may be wrong. That is safe, because
//! fsd checks it before freeing anything.
//!
//! Invariants of `Marks`:
//! - An index that is followed is marked, and so are its successors, except after
//!   `mark_without_following`.
//! - An index that is marked and not followed is in `pending`, or in the batch being asked about.

use anyhow::Context;
use bitvec::vec::BitVec;
use granta_client::Node;
use granta_wire::{
    collector::{self, END, Query},
    open_flag,
};
use std::time::{Duration, Instant};

/// The most indices to name in one query.
const BATCH: usize = 1 << 15;
/// A batch smaller than this is padded with the indices that are numbered just after its last.
/// Those were created next, so they are likely to be its descendants. A deep chain of directories
/// then takes one round trip for many levels, not one for each.
const BATCH_MIN: usize = 256;
/// The object number of the store's root.
const ROOT: u64 = 1;

/// What a pass found.
pub(crate) struct Summary {
    /// How many indices there were when it started.
    pub(crate) indices: usize,
    /// How many of those it found reachable.
    pub(crate) marked: usize,
    /// How many fsd confirmed as garbage.
    pub(crate) condemned: u64,
    /// How long the marking took, without the freeing.
    pub(crate) marking: Duration,
}

/// Where an index is in `Marks::indices`. Object numbers are sparse, so the bitmaps use this
/// instead.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Position(u32);

impl Position {
    fn get(self) -> usize {
        self.0 as usize
    }
}

/// The state of marking on one server. It takes at most twelve bytes and two bits for each index.
pub(crate) struct Marks {
    /// The object number of every index, in ascending order.
    indices: Vec<u64>,
    /// By position: whether the index is known to be reachable.
    marked: BitVec,
    /// By position: whether the index is marked, and its successors have been marked too.
    followed: BitVec,
    /// Marked indices whose successors have yet to be asked for.
    pending: Vec<Position>,
}

impl Marks {
    /// Fetches the list of indices through an open `pass` file, and marks the root.
    pub(crate) async fn list(file: &Node) -> anyhow::Result<Self> {
        let mut indices = Vec::new();
        run_query(file, &Query::Indices, |index| indices.push(index)).await?;
        let count = u32::try_from(indices.len()).context(
            "the store has more than 2^32 directories, which is more than gcd can number",
        )? as usize;
        let none = BitVec::repeat(false, count);
        let mut marks = Self { indices, marked: none.clone(), followed: none, pending: Vec::new() };
        marks.mark(ROOT);
        Ok(marks)
    }

    pub(crate) fn len(&self) -> usize {
        self.indices.len()
    }

    pub(crate) fn unmarked(&self) -> impl Iterator<Item = u64> {
        self.marked.iter_zeros().map(|position| self.indices[position])
    }

    /// Whether `index` is part of this pass and is not marked. It is false for a newer index.
    pub(crate) fn is_unmarked(&self, index: u64) -> bool {
        self.indices.binary_search(&index).is_ok_and(|position| !self.marked[position])
    }

    /// Keeps an index out of the proposal, without marking what it leads to.
    pub(crate) fn mark_without_following(&mut self, index: u64) {
        if let Ok(position) = self.indices.binary_search(&index) {
            self.marked.set(position, true);
            self.followed.set(position, true);
        }
    }

    /// Marks an index as reachable. The next `propagate` marks what it leads to.
    pub(crate) fn mark(&mut self, index: u64) {
        // An index that is not listed was created after the pass started, so it is never proposed.
        if let Ok(position) = self.indices.binary_search(&index)
            && !self.marked.replace(position, true)
        {
            self.pending.push(Position(position as u32));
        }
    }

    /// Takes up to `limit` indices to ask about, in ascending order and padded up to `BATCH_MIN`.
    fn next_batch(&mut self, limit: usize) -> Vec<Position> {
        let mut batch = Vec::new();
        while batch.len() < limit
            && let Some(position) = self.pending.pop()
        {
            batch.extend((!self.followed[position.get()]).then_some(position));
        }
        batch.sort_unstable();
        if let Some(&Position(last)) = batch.last() {
            let after = (last + 1..self.indices.len() as u32)
                .take(BATCH_MIN.min(limit).saturating_sub(batch.len()));
            batch.extend(after.map(Position).filter(|position| !self.followed[position.get()]));
        }
        batch
    }

    /// Marks everything that the marked indices lead to. Returns whether any index had been newly
    /// marked since the last call.
    pub(crate) async fn propagate(&mut self, file: &Node) -> anyhow::Result<bool> {
        let has_grown = !self.pending.is_empty();
        loop {
            let batch = self.next_batch(batch_size(file));
            if batch.is_empty() {
                return Ok(has_grown);
            }
            let query = Query::Successors(
                batch.iter().map(|position| self.indices[position.get()]).collect(),
            );
            let mut sources = batch.into_iter().peekable();
            // The answer lists each source's successors in turn. A source that only pads the batch
            // may be unmarked, and then its successors are ignored.
            let mut follow = |number| match sources.peek().copied() {
                Some(source) if number == END => {
                    let marked = self.marked[source.get()];
                    self.followed.set(source.get(), marked);
                    sources.next();
                }
                Some(source) if self.marked[source.get()] => self.mark(number),
                _ => {}
            };
            run_query(file, &query, &mut follow).await?;
        }
    }
}

/// How many indices fit in a query, which must be one write: a letter, and 8 bytes for each.
pub(crate) fn batch_size(file: &Node) -> usize {
    BATCH.min((file.io_bytes() - 1) / 8)
}

/// Sends a query, and calls `each` with every number in the answer.
pub(crate) async fn run_query(
    file: &Node,
    query: &Query,
    mut each: impl FnMut(u64),
) -> anyhow::Result<()> {
    file.write(0, &query.encode()).await?;
    loop {
        let bytes = file.read(0, 8 * BATCH).await?;
        if bytes.is_empty() {
            return Ok(());
        }
        collector::numbers(&bytes)?.into_iter().for_each(&mut each);
    }
}

/// Runs a whole pass, and waits until its garbage is freed. `tree` has the collector's files.
pub(crate) async fn run(tree: &Node) -> anyhow::Result<Summary> {
    let started = Instant::now();
    let file = tree.walk(collector::PASS).await?.open(open_flag::READ_WRITE).await?;
    let mut marks = Marks::list(&file).await?;
    marks.propagate(&file).await?;
    // Ask for the other roots last, so that they include what clients have linked or opened while
    // the marking above ran.
    run_query(&file, &Query::Roots, |index| marks.mark(index)).await?;
    marks.propagate(&file).await?;
    let marking = started.elapsed();

    let mut unmarked = marks.unmarked().peekable();
    while unmarked.peek().is_some() {
        file.write(
            0,
            &Query::Propose(unmarked.by_ref().take(batch_size(&file)).collect()).encode(),
        )
        .await?;
    }
    let mut condemned = 0;
    run_query(&file, &Query::Condemn, |count| condemned = count).await?;
    file.close().await?;
    Ok(Summary { indices: marks.len(), marked: marks.marked.count_ones(), condemned, marking })
}
