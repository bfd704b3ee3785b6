//! Recovers from the cylinder maps what lost catalog nodes knew: where the leaves below a lost
//! branch are, and where the blocks of files are.

use crate::{
    BlockNo, Error, NodeId, Result, Store,
    catalog::{self, Extent, Holding, Key, Node, Past, Pointer, Standing, Tree, Visit},
    cylinder::{Atlas, Entry, Owner},
    objects::{Layer, file},
    upkeep::scrub,
    volume::Thoroughness::FirstGood,
};
use std::collections::BTreeMap;

/// If any node is lost, replaces the tree with one over the leaves that remain. Returns how many
/// nodes were found to be lost.
pub fn catalog(store: &Store) -> Result<u64> {
    let mut atlas = store.atlas.lock();
    let mut leaves = BTreeMap::new();
    let mut keep = |pointer: Pointer, node: &Node| {
        node.records().next().is_some_and(|(key, _)| leaves.insert(key.to_vec(), pointer).is_none())
    };
    let mut lost = 0;
    catalog::walk(&store.volume, atlas.root, FirstGood, &mut |Visit { pointer, node }| {
        match node {
            Ok(node) => drop(keep(pointer, node)),
            Err(Error::Damaged(_)) => lost += 1,
            Err(error) => return Err(error),
        }
        Ok(())
    })?;
    if lost == 0 {
        return Ok(0);
    }
    let mut claims = Vec::new();
    for (block, entry) in readable_entries(&atlas).flatten() {
        if let Owner::Catalog { twin } = entry.owner {
            let pointer = Pointer {
                id: NodeId::default(),
                blocks: [block.min(twin), block.max(twin)],
                sum: entry.sum,
            };
            if catalog::read_node(&store.volume, pointer, FirstGood)
                .is_ok_and(|node| keep(pointer, &node))
            {
                claims.extend(pointer.claims());
            }
        }
    }
    atlas.tolerant = true;
    let leaves = leaves.into_iter().map(|(key, pointer)| (Key::from(&key[..]), pointer)).collect();
    let mut state = store.state.lock();
    state.tree = Tree::over_leaves(atlas.root, leaves);
    state.unsettled.intentions.extend(claims);
    Ok(lost)
}

fn readable_entries(atlas: &Atlas) -> impl Iterator<Item = Vec<(BlockNo, Entry)>> {
    atlas
        .pages_in_use()
        .filter_map(|(cylinder, page)| atlas.entries(cylinder, page, FirstGood).ok())
}

/// Gives back to each file the blocks that the maps say it owns and its object map lacks. Returns
/// how many there were.
pub fn object_maps(store: &Store) -> Result<u64> {
    let mut adopted = 0;
    crate::checkpoint::run(store)?;
    let pages = store.atlas.lock().pages_in_use();
    for (cylinder, page) in pages {
        let entries = store.atlas.lock().entries(cylinder, page, FirstGood).unwrap_or_default();
        let mut missing: Vec<(_, Extent)> = Vec::new();
        for (block, entry) in entries {
            let Owner::File { object, page, birth, death } = entry.owner else { continue };
            let is_mapped = |tx: &mut crate::Txn<'_>| {
                let layer = Layer { file: object, at: death.map(|_| birth) };
                Ok(!layer.extents(tx, page.0..page.0 + 1, 1)?.is_empty()
                    || scrub::holder(tx, block, object, page)?.is_some())
            };
            if page.0 > file::SIZE_MAX / crate::BLOCK_BYTES || store.inspect(is_mapped)? {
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
                        holding: Holding::Own,
                        sums: vec![entry.sum],
                    },
                )),
            }
        }
        for ((object, death), extent) in missing {
            let (mut key, mut value) = (extent.key(object), extent.value());
            if let Some(death) = death {
                let past = Past::new(key, value, death, Standing::Automatic)?;
                (key, value) = (past.record_key(), past.record_value());
            }
            super::repair::mend(store, |tx| tx.write(key.clone(), Some(&value)))?;
        }
    }
    Ok(adopted)
}
