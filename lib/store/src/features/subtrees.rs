//! Extends a quota or a keep that has just been set on an index to the tree that was already below
//! it. Objects created later need no such walk.
//!
//! The walk takes many steps, so it is not atomic. It is safe to run it again.

use crate::base::error::Result;
use crate::base::units::{ObjectId, Slot};
use crate::objects::settings::Setting;
use crate::objects::{account, edge, keep, object};
use crate::store::handle::Store;

/// Objects moved to an account in one step.
const EDGES_PER_STEP: usize = 16;

/// Moves everything below `top` to the quota account of `top`, except subtrees that have accounts
/// of their own. `proceed` is called between steps, and stops the walk by returning false. Returns
/// false if it did so.
pub fn adopt_tree(store: &Store, top: ObjectId, mut proceed: impl FnMut() -> bool) -> Result<bool> {
    let mut pending = vec![(top, Slot::default())];
    while let Some((index, after)) = pending.pop() {
        let more = store.run(|step| {
            let edges = edge::edges(step, index, after, EDGES_PER_STEP)?;
            let mut more = Vec::from_iter(edges.last().map(|last| (index, last.slot)));
            for edge in edges.iter().filter(|edge| !edge.is_stub()) {
                if object::attr(step, edge.target)?.account != Some(edge.target) {
                    account::transfer(step, edge.target, top)?;
                    more.extend(edge.is_home.then_some((edge.target, Slot::default())));
                }
            }
            Ok(more)
        })?;
        pending.extend(more);
        if !proceed() {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Applies a new setting of the index `top` to the tree below it. Only a quota, and a keep on the
/// whole index, need this.
pub(crate) fn apply_setting(store: &Store, top: ObjectId, setting: &Setting) -> Result<()> {
    let mut pending = match setting {
        Setting::Quota(_) => return adopt_tree(store, top, || true).map(drop),
        Setting::Keep { name: None, .. } => vec![(top, Slot::default())],
        _ => return Ok(()),
    };
    while let Some((index, after)) = pending.pop() {
        let next = store.run(|step| {
            let edge = edge::edges(step, index, after, 1)?.pop();
            edge.map(|edge| keep::refresh(step, index, &edge.name).map(|()| edge)).transpose()
        })?;
        if let Some(edge) = next {
            pending.push((index, edge.slot));
            pending.extend(edge.is_home.then_some((edge.target, Slot::default())));
        }
    }
    Ok(())
}
