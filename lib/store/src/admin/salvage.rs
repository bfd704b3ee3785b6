//! The first stage of a repair: recovers what lost catalog nodes knew.
//!
//! The cylinder maps record the owner of every block. So they tell where the leaves below a lost
//! branch are, and which blocks belonged to the files whose extents were in a lost leaf.

use crate::base::block::BLOCK_BYTES;
use crate::base::error::{Error, Result};
use crate::base::node_pointer::NodePointer;
use crate::base::unit::{Decompressed, UNIT_PAGES, window};
use crate::base::units::{BlockNo, Instant, NodeId, PageNo};
use crate::btree::tree::Tree;
use crate::btree::walk::{self, Visit, read_node};
use crate::cylinders::maps::CylinderMaps;
use crate::device::volume::ReadMode;
use crate::engine::checkpoint;
use crate::format::attr::SIZE_MAX;
use crate::format::cylinder_map::{BlockOwner, Intention, MapEntry};
use crate::format::extent::{Extent, Ownership, Unit};
use crate::format::key::Key;
use crate::format::node::Node;
use crate::format::past::PastState;
use crate::mvcc::extent_map::ExtentMap;
use crate::mvcc::extent_record::ExtentRecord;
use crate::mvcc::step::Step;
use crate::store::handle::Store;
use std::collections::BTreeMap;

/// If any node is lost, replaces the tree with one over the leaves that remain. Returns how many
/// nodes were found to be lost.
pub(crate) fn catalog(store: &Store) -> Result<u64> {
    let mut maps = store.engine.maps.lock();
    let mut leaves = BTreeMap::new();
    let mut keep = |pointer: NodePointer, node: &Node| {
        node.records().next().is_some_and(|(key, _)| leaves.insert(key.to_vec(), pointer).is_none())
    };
    let mut lost = 0;
    walk::walk(
        &store.engine.volume,
        maps.root,
        ReadMode::FirstGood,
        &mut |Visit { pointer, node }| {
            match node {
                Ok(node) => drop(keep(pointer, node)),
                Err(Error::Damaged(_)) => lost += 1,
                Err(error) => return Err(error),
            }
            Ok(())
        },
    )?;
    if lost == 0 {
        return Ok(0);
    }
    let mut claims = Vec::new();
    for (block, entry) in readable_entries(&maps).flatten() {
        if let BlockOwner::Catalog { twin } = entry.owner {
            let pointer = NodePointer {
                id: NodeId::default(),
                blocks: [block.min(twin), block.max(twin)],
                sum: entry.sum,
            };
            if read_node(&store.engine.volume, pointer, ReadMode::FirstGood)
                .is_ok_and(|node| keep(pointer, &node))
            {
                claims.extend(Intention::allocate_node(pointer));
            }
        }
    }
    maps.tolerant = true;
    let leaves = leaves.into_iter().map(|(key, pointer)| (Key::from(&key[..]), pointer)).collect();
    store.state().replace_tree(Tree::over_leaves(maps.root, leaves), claims);
    Ok(lost)
}

/// The taken blocks of each map page that can still be read.
fn readable_entries(maps: &CylinderMaps) -> impl Iterator<Item = Vec<(BlockNo, MapEntry)>> {
    maps.pages_in_use()
        .filter_map(|(cylinder, page)| maps.entries(cylinder, page, ReadMode::FirstGood).ok())
}

/// Gives back to each file the blocks that the maps say it owns and its extents lack. Returns how
/// many there were.
pub(crate) fn object_maps(store: &Store) -> Result<u64> {
    let mut adopted = 0;
    checkpoint::run(&store.engine)?;
    let pages = store.engine.maps.lock().pages_in_use();
    // The blocks of the unit that is being gathered, which may go on in the next page.
    let mut unit = Vec::new();
    for (cylinder, page) in pages {
        let entries = store
            .engine
            .maps
            .lock()
            .entries(cylinder, page, ReadMode::FirstGood)
            .unwrap_or_default();
        let mut missing: Vec<(_, Extent)> = Vec::new();
        for (block, entry) in entries {
            if !matches!(entry.owner, BlockOwner::Unit { index: 1.., .. }) {
                adopted += restore_unit(store, &std::mem::take(&mut unit))?;
            }
            unit.extend(matches!(entry.owner, BlockOwner::Unit { .. }).then_some((block, entry)));
            let BlockOwner::File { object, page, birth, death } = entry.owner else { continue };
            let is_mapped = |step: &mut Step<'_>| {
                let map = ExtentMap { file: object, at: death.map(|_| birth) };
                Ok(!map.extents(step, page.0..page.0 + 1, 1)?.is_empty()
                    || ExtentRecord::owning(step, block, object, page)?.is_some())
            };
            if page.0 > SIZE_MAX / BLOCK_BYTES || store.inspect(is_mapped)? {
                continue;
            }
            adopted += 1;
            match missing.last_mut() {
                Some((owner, last))
                    if (*owner, last.birth, last.run().end(), last.pages().end)
                        == ((object, death), birth, block, page.0) =>
                {
                    last.sums.push(entry.sum);
                }
                _ => missing.push((
                    (object, death),
                    Extent {
                        first: page,
                        start: block,
                        birth,
                        ownership: Ownership::Own,
                        sums: vec![entry.sum],
                        unit: None,
                    },
                )),
            }
        }
        for ((file, death), extent) in missing {
            let ended = death.map(|death| (death, PastState::Automatic));
            write(store, &ExtentRecord { file, extent, ended })?;
        }
    }
    Ok(adopted + restore_unit(store, &unit)?)
}

fn write(store: &Store, record: &ExtentRecord) -> Result<()> {
    let (key, value) = record.encode()?;
    mend(store, |step| step.write(key.clone(), Some(&value)))
}

/// Makes again any of the extents that the map entries of a unit's blocks say it has. The checksums
/// of the pages come from reading it. Returns how many pages were missing.
fn restore_unit(store: &Store, blocks: &[(BlockNo, MapEntry)]) -> Result<u64> {
    let Some(&(start, entry)) = blocks.first() else { return Ok(0) };
    let BlockOwner::Unit { object: file, page, birth, death, mapped, index: 0 } = entry.owner
    else {
        return Ok(0);
    };
    if page.0 > SIZE_MAX / BLOCK_BYTES || blocks.len() as u64 >= UNIT_PAGES {
        return Ok(0);
    }
    let ended = (death < Instant::NEVER).then_some((death, PastState::Automatic));
    let map = ExtentMap { file, at: ended.map(|_| birth) };
    let found = store.inspect(|step| map.recorded(step, window(page.0), usize::MAX))?;
    let is_missing = |pages: &[u64]| {
        !found.iter().any(|one| pages.iter().any(|page| one.pages().contains(page)))
    };
    let pages =
        Vec::from_iter(window(page.0).filter(|page| mapped >> (page % UNIT_PAGES) & 1 == 1));
    let runs = Vec::from_iter(pages.chunk_by(|a, b| a + 1 == *b));
    if !runs.iter().any(|run| is_missing(run)) {
        return Ok(0);
    }
    let sums = Vec::from_iter(blocks.iter().map(|(_, entry)| entry.sum));
    let stored: Option<Vec<_>> =
        store.engine.volume.read(start, &sums, ReadMode::FirstGood).into_iter().collect();
    // If the unit is damaged too, its extents still say so, where a hole would read as zeros.
    let contents = stored.and_then(|stored| Decompressed::of(&stored));
    let sum_of = |&page: &u64| Some(contents.as_ref()?.page(page)?.sum);
    let unit = Unit::new(contents.as_ref().map_or(UNIT_PAGES as u8, Decompressed::pages), sums);
    let mut siblings = Vec::from_iter(runs.iter().map(|run| Extent {
        first: PageNo(run[0]),
        start,
        birth,
        ownership: Ownership::Sibling,
        sums: run.iter().map(|page| sum_of(page).unwrap_or_default()).collect(),
        unit: Some(unit.clone()),
    }));
    Extent::appoint_owner(&mut siblings);
    let mut restored = 0;
    for (run, extent) in runs.iter().zip(siblings).filter(|(run, _)| is_missing(run)) {
        write(store, &ExtentRecord { file, extent, ended })?;
        restored += run.len() as u64;
    }
    Ok(restored)
}

/// Runs a step that may use the reserve, since the store may be full.
pub(super) fn mend<T>(
    store: &Store,
    mut work: impl FnMut(&mut Step<'_>) -> Result<T>,
) -> Result<T> {
    store.run(|step| {
        step.effects.uses_reserve = true;
        work(step)
    })
}
