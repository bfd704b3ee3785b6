//! One pass: mark what the roots reach, and propose the rest. Nothing here has to be right for the
//! store to be safe, since fsd checks the proposal.

use anyhow::Context;
use bitvec::vec::BitVec;
use granta_client::Node;
use granta_wire::{
    collector::{self, END, Query},
    open_flag,
};
use std::time::{Duration, Instant};

/// Indices named in one query.
const BATCH: usize = 1 << 15;
/// A smaller batch is filled up with the indices that follow its last. They are likely to be its
/// descendants, so a long chain does not cost a round trip for each link.
const BATCH_MIN: usize = 256;
const ROOT: u64 = 1;

pub struct Summary {
    pub indices: usize,
    pub marked: usize,
    pub condemned: u64,
    pub marking: Duration,
}

/// An index's place in the pass's dense numbering.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Place(u32);

impl Place {
    fn get(self) -> usize {
        self.0 as usize
    }
}

/// Twelve bytes and two bits for each index, at most.
pub struct Marks {
    indices: Vec<u64>,
    marked: BitVec,
    /// Marked, and with all its successors marked too.
    followed: BitVec,
    pending: Vec<Place>,
}

impl Marks {
    /// Lists a pass's indices, and marks the root.
    pub async fn list(file: &Node) -> anyhow::Result<Self> {
        let mut indices = Vec::new();
        ask(file, &Query::Indices, |index| indices.push(index)).await?;
        let count = u32::try_from(indices.len()).context("there are too many indices")? as usize;
        let none = BitVec::repeat(false, count);
        let mut marks = Self { indices, marked: none.clone(), followed: none, pending: Vec::new() };
        marks.mark(ROOT);
        Ok(marks)
    }

    pub fn len(&self) -> usize {
        self.indices.len()
    }

    pub fn unmarked(&self) -> impl Iterator<Item = u64> {
        self.marked.iter_zeros().map(|place| self.indices[place])
    }

    pub fn is_unmarked(&self, index: u64) -> bool {
        self.indices.binary_search(&index).is_ok_and(|place| !self.marked[place])
    }

    /// Marks an index, and not what it reaches.
    pub fn pass_over(&mut self, index: u64) {
        if let Ok(place) = self.indices.binary_search(&index) {
            self.marked.set(place, true);
            self.followed.set(place, true);
        }
    }

    pub fn mark(&mut self, index: u64) {
        // An index that is not listed is newer than the pass.
        if let Ok(place) = self.indices.binary_search(&index)
            && !self.marked.replace(place, true)
        {
            self.pending.push(Place(place as u32));
        }
    }

    fn next_batch(&mut self, most: usize) -> Vec<Place> {
        let mut batch = Vec::new();
        while batch.len() < most
            && let Some(place) = self.pending.pop()
        {
            batch.extend((!self.followed[place.get()]).then_some(place));
        }
        batch.sort_unstable();
        if let Some(&Place(last)) = batch.last() {
            let after = (last + 1..self.indices.len() as u32)
                .take(BATCH_MIN.min(most).saturating_sub(batch.len()));
            batch.extend(after.map(Place).filter(|place| !self.followed[place.get()]));
        }
        batch
    }

    /// Marks everything that the marked indices reach. Says whether any had been marked since it last did.
    pub async fn spread(&mut self, file: &Node) -> anyhow::Result<bool> {
        let has_grown = !self.pending.is_empty();
        loop {
            let batch = self.next_batch(batch_size(file));
            if batch.is_empty() {
                return Ok(has_grown);
            }
            let query =
                Query::Successors(batch.iter().map(|place| self.indices[place.get()]).collect());
            let mut sources = batch.into_iter().peekable();
            let mut follow = |number| match sources.peek().copied() {
                Some(source) if number == END => {
                    let marked = self.marked[source.get()];
                    self.followed.set(source.get(), marked);
                    sources.next();
                }
                Some(source) if self.marked[source.get()] => self.mark(number),
                _ => {}
            };
            ask(file, &query, &mut follow).await?;
        }
    }
}

pub fn batch_size(file: &Node) -> usize {
    BATCH.min((file.io_bytes() - 1) / 8)
}

pub async fn ask(file: &Node, query: &Query, mut each: impl FnMut(u64)) -> anyhow::Result<()> {
    file.write(0, &query.encode()).await?;
    loop {
        let bytes = file.read(0, 8 * BATCH).await?;
        if bytes.is_empty() {
            return Ok(());
        }
        collector::numbers(&bytes)?.into_iter().for_each(&mut each);
    }
}

pub async fn run(tree: &Node) -> anyhow::Result<Summary> {
    let started = Instant::now();
    let file = tree.walk(collector::PASS).await?.open(open_flag::READ_WRITE).await?;
    let mut marks = Marks::list(&file).await?;
    marks.spread(&file).await?;
    ask(&file, &Query::Roots, |index| marks.mark(index)).await?;
    marks.spread(&file).await?;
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
    ask(&file, &Query::Condemn, |count| condemned = count).await?;
    file.close().await?;
    Ok(Summary { indices: marks.len(), marked: marks.marked.count_ones(), condemned, marking })
}
