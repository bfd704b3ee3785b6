//! Reads the catalog nodes and the file data that a step found missing, and puts them in the cache.
//!
//! The main lock is not held during the read, so a checkpoint may end meanwhile and let the blocks
//! be reused. Each read therefore holds `reuse`, and is dropped if a checkpoint has ended since the
//! step ran. The step then runs again, and asks for what it needs now.

use crate::base::block::{BLOCK_BYTES, Checksum, Page};
use crate::base::error::{Damage, Result};
use crate::base::node_pointer::NodePointer;
use crate::base::unit::Decompressed;
use crate::base::would_block::{MissingBlock, MissingUnit, WaitFor, WouldBlock};
use crate::btree::walk::read_node;
use crate::device::volume::ReadMode;
use crate::engine::shared::Engine;
use crate::format::node::Node;

/// Reads what `blocked` waits for, if that is a node or data. This blocks.
pub(crate) fn read(engine: &Engine, blocked: &WouldBlock) -> Result<()> {
    let checkpoints = engine.reuse.read();
    if *checkpoints != blocked.checkpoints {
        return Ok(());
    }
    load(engine, &blocked.need).inspect_err(|_| engine.state().events.damaged_reads += 1)
}

/// Like [`read`], but only if that takes no waiting, as when the host has the blocks cached.
/// Returns `None` if the caller must use [`read`] after all.
pub(crate) fn read_if_ready(engine: &Engine, blocked: &WouldBlock) -> Option<()> {
    let _current = engine.reuse.try_read().filter(|count| **count == blocked.checkpoints)?;
    match &blocked.need {
        WaitFor::Node(pointer) => {
            let page = engine.volume.read_if_ready(pointer.blocks[0], &[pointer.sum])?.pop()?;
            install_node(engine, *pointer, Node::decode(&page).ok()?);
        }
        WaitFor::Data { blocks, units, coming, .. } => {
            engine.volume.prefetch(coming);
            for (run, sums) in runs(blocks) {
                let pages = engine.volume.read_if_ready(run[0].block, &sums)?;
                install_data(engine, run, pages.into_iter().map(Some));
            }
            for unit in units {
                install_unit(engine, unit, || engine.volume.read_if_ready(unit.start, &unit.sums))?;
            }
        }
        _ => return None,
    }
    Some(())
}

/// Reads and caches a node or data. A damaged block is an error only if the step needs it, and not
/// if it is read-ahead.
fn load(engine: &Engine, need: &WaitFor) -> Result<()> {
    let how = ReadMode::FirstGood;
    match need {
        WaitFor::Node(pointer) => {
            install_node(engine, *pointer, read_node(&engine.volume, *pointer, how)?)
        }
        WaitFor::Data { object, blocks, needed, units, .. } => {
            let mut done = 0;
            for (run, sums) in runs(blocks) {
                let pages = engine.volume.read(run[0].block, &sums, how);
                let bad = pages.iter().position(Option::is_none).map(|index| done + index);
                install_data(engine, run, pages.into_iter());
                if let Some(index) = bad.filter(|index| index < needed) {
                    let offset = blocks[index].page.0 * BLOCK_BYTES;
                    return Err(Damage::Data { object: *object, offset }.into());
                }
                done += run.len();
            }
            for unit in units {
                let read = || engine.volume.read(unit.start, &unit.sums, how).into_iter().collect();
                if install_unit(engine, unit, read).is_none() && unit.is_needed {
                    let offset = unit.pages.first().map_or(0, |first| first.page.0 * BLOCK_BYTES);
                    return Err(Damage::Data { object: *object, offset }.into());
                }
            }
        }
        _ => {}
    }
    Ok(())
}

/// Groups blocks into runs that are consecutive on the disk, each with its checksums.
fn runs(blocks: &[MissingBlock]) -> impl Iterator<Item = (&[MissingBlock], Vec<Checksum>)> {
    let runs = blocks.chunk_by(|a, b| a.block.plus(1) == b.block);
    runs.map(|run| (run, run.iter().map(|missing| missing.sum).collect()))
}

// These evict nothing, so that what was read is still cached when the step runs again. The
// cache is brought back within its limit after that step.

fn install_node(engine: &Engine, pointer: NodePointer, node: Node) {
    let mut state = engine.state();
    state.events.cache_misses += 1;
    state.tree.install(pointer, node);
}

/// Decompresses a unit, and caches its pages. Returns `None` if `read` does, or if they are not the
/// pages that the extent expects.
fn install_unit(
    engine: &Engine,
    unit: &MissingUnit,
    read: impl FnOnce() -> Option<Vec<Page>>,
) -> Option<()> {
    let found = Decompressed::of(&unit.cached.clone().or_else(read)?)?;
    let verified =
        |wanted: &MissingBlock| found.page(wanted.page.0).filter(|it| it.sum == wanted.sum);
    let pages = unit.pages.iter().map(verified).collect::<Option<Vec<_>>>()?;
    install_data(engine, &unit.pages, pages.into_iter().map(|summed| Some(summed.page)));
    Some(())
}

fn install_data(engine: &Engine, run: &[MissingBlock], pages: impl Iterator<Item = Option<Page>>) {
    let mut state = engine.state();
    state.events.cache_misses += run.len() as u64;
    for (missing, page) in run.iter().zip(pages) {
        if let Some(page) = page {
            state.cache.insert(missing.block, page);
        }
    }
}
