//! What an operation must wait for, and the waiting, which holds no lock that others need.

use crate::{
    BlockNo, Checksum, Damage, ObjectId, Page, PageNo, Result, Run, Store,
    catalog::{Node, Pointer, read_node},
    checkpoint, commit,
    objects::{
        account::{self, Charge},
        file,
    },
    space,
    volume::Thoroughness,
};

/// A block of a file that is not cached.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Missing {
    pub page: PageNo,
    pub block: BlockNo,
    pub sum: Checksum,
}

#[derive(Debug)]
pub(crate) enum Need {
    Node(Pointer),
    /// The first `needed` blocks are needed; the rest are read ahead.
    Data {
        object: ObjectId,
        blocks: Vec<Missing>,
        needed: usize,
        /// What will probably be read next.
        coming: Vec<Run>,
    },
    Commit,
    Checkpoint,
    Room {
        blocks: u64,
    },
    Floor,
    Quota(Charge),
    Trim(ObjectId),
    /// Dirty pages that are about to become history must have blocks first.
    Place(ObjectId),
    /// Room for the history that a deletion makes, some of which will not yield.
    Headroom,
    /// The same, for a deletion that takes no space for good.
    Clearance,
    /// The host's clock has been set back, or this instant of another server's is far ahead.
    Era(Option<crate::Instant>),
    /// The step writes a record that the image's format version lacks.
    Upgrade,
    /// Nothing can be seen while a draft is being committed.
    Draft,
    Decision(crate::doubt::Ballot),
    Thaw,
}

/// The reason why an operation could not run at once.
#[derive(Debug)]
pub struct Stall {
    pub(crate) need: Need,
    /// The checkpoints completed when the stall arose. After another, its blocks may be reused.
    pub(crate) checkpoints: u64,
}

impl Stall {
    pub(crate) fn new(need: Need) -> Self {
        Self { need, checkpoints: 0 }
    }

    /// How much file data resolving it brings into memory.
    pub fn data_bytes(&self) -> usize {
        let Need::Data { blocks, .. } = &self.need else { return 0 };
        blocks.len() * crate::BLOCK_SIZE
    }

    /// Does, or waits for, whatever the operation lacked. This blocks.
    pub fn resolve(&self, store: &Store) -> Result<()> {
        match &self.need {
            Need::Node(_) | Need::Data { .. } => {
                let checkpoints = store.reuse.read();
                if *checkpoints != self.checkpoints {
                    return Ok(());
                }
                self.load(store).inspect_err(|_| store.state.lock().events.damaged_reads += 1)
            }
            Need::Commit => commit::relieve(store),
            Need::Checkpoint => checkpoint::relieve(store),
            Need::Room { blocks } => space::make_room(store, *blocks),
            Need::Floor => space::make_floor(store),
            Need::Quota(charge) => account::make_room(store, *charge),
            Need::Headroom => space::make_headroom(store, space::HEADROOM_BLOCKS),
            Need::Clearance => space::make_headroom(store, space::CLEARANCE_BLOCKS),
            Need::Era(foreign) => crate::history::calendar::begin_era(store, *foreign),
            Need::Upgrade => store.upgrade(),
            Need::Draft => crate::draft::drive(store),
            Need::Decision(ballot) => crate::doubt::wait(store, *ballot),
            Need::Thaw => crate::freeze::wait(store),
            Need::Place(file) => commit::place(store, Some(*file)).map(drop),
            Need::Trim(object) => {
                while store.run(|tx| file::trim_step(tx, *object))? {}
                Ok(())
            }
        }
    }

    /// Resolves the stall only if that takes no waiting, as when the host has the blocks cached.
    pub(crate) fn resolve_if_ready(&self, store: &Store) -> Option<()> {
        let _current = store.reuse.try_read().filter(|count| **count == self.checkpoints)?;
        match &self.need {
            Need::Node(pointer) => {
                let page = store.volume.read_if_ready(pointer.blocks[0], &[pointer.sum])?.pop()?;
                install_node(store, *pointer, Node::decode(&page).ok()?);
            }
            Need::Data { blocks, coming, .. } => {
                store.volume.foretell(coming);
                for (run, sums) in runs(blocks) {
                    let pages = store.volume.read_if_ready(run[0].block, &sums)?;
                    install_data(store, run, pages.into_iter().map(Some));
                }
            }
            Need::Place(file) => {
                while commit::place_next(&mut store.state.lock(), Some(*file)).ok()? {}
            }
            _ => return None,
        }
        Some(())
    }

    fn load(&self, store: &Store) -> Result<()> {
        let how = Thoroughness::FirstGood;
        match &self.need {
            Need::Node(pointer) => {
                install_node(store, *pointer, read_node(&store.volume, *pointer, how)?)
            }
            Need::Data { object, blocks, needed, .. } => {
                let mut done = 0;
                for (run, sums) in runs(blocks) {
                    let pages = store.volume.read(run[0].block, &sums, how);
                    let bad = pages.iter().position(Option::is_none).map(|index| done + index);
                    install_data(store, run, pages.into_iter());
                    if let Some(index) = bad.filter(|index| index < needed) {
                        let offset = blocks[index].page.0 * crate::BLOCK_BYTES;
                        return Err(Damage::Data { object: *object, offset }.into());
                    }
                    done += run.len();
                }
            }
            _ => {}
        }
        Ok(())
    }
}

fn runs(blocks: &[Missing]) -> impl Iterator<Item = (&[Missing], Vec<Checksum>)> {
    let runs = blocks.chunk_by(|a, b| a.block.plus(1) == b.block);
    runs.map(|run| (run, run.iter().map(|missing| missing.sum).collect()))
}

// Nothing is evicted here, so that what was read is still there for the retry, which evicts.

fn install_node(store: &Store, pointer: Pointer, node: Node) {
    let mut state = store.state.lock();
    state.events.cache_misses += 1;
    state.tree.install(pointer, node);
}

fn install_data(store: &Store, run: &[Missing], pages: impl Iterator<Item = Option<Page>>) {
    let mut state = store.state.lock();
    state.events.cache_misses += run.len() as u64;
    for (missing, page) in run.iter().zip(pages) {
        if let Some(page) = page {
            state.data.insert(missing.block, page);
        }
    }
}
