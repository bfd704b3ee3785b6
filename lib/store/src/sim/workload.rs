//! Random operations, and a collector that runs a step at a time.

use super::mode::Mode;
use super::model::{Model, Name, Op};
use crate::base::error::Result;
use crate::base::units::ObjectId;
use crate::features::gc::collector::{self, Cursor, Pass, Trial};
use crate::features::gc::reclaim;
use crate::format::attr::Class;
use crate::objects::index::Removal;
use crate::store::handle::Store;
use fastrand::Rng;
use std::collections::BTreeSet;

#[derive(Clone, Copy, Debug)]
pub(super) struct Workload {
    /// How many bytes are added to about half of the new names. Long names make the catalog deep.
    pub name_bytes: usize,
    pub write_bytes_max: usize,
    /// Whether it mostly rearranges indices.
    pub graph_heavy: bool,
    /// Whether it closes files, and uses classes, history and drafts.
    pub uses_history: bool,
}

impl Workload {
    pub(super) fn op(self, rng: &mut Rng, model: &Model, live: &BTreeSet<ObjectId>) -> Op {
        let (indices, files): (Vec<ObjectId>, Vec<ObjectId>) =
            live.iter().partition(|id| model.0[id].is_index);
        let (index, to) = (*rng.choice(&indices).unwrap(), *rng.choice(&indices).unwrap());
        let mut fresh =
            || -> Name { vec![b'a' + rng.u8(..8); 1 + rng.usize(..2) * self.name_bytes] };
        let (new_name, other) = (fresh(), fresh());
        let name = rng.choice(model.0[&index].links.keys()).cloned().unwrap_or(other);
        let (object, seed) = (*rng.choice(live).unwrap(), rng.u64(..));
        let scale = [64, 3000, 9000, self.write_bytes_max][rng.usize(..4)];
        match (rng.u32(..if self.uses_history { 100 } else { 1 }), rng.choice(&files)) {
            (1..15, Some(&file)) => return Op::Close { file },
            (15..17, _) => return Op::CreateUnpublished { index, name: new_name },
            (17..21, _) => {
                let classes = [
                    Class::Normal,
                    Class::SCRATCH,
                    Class::SCRATCH,
                    Class::Special,
                    Class::Immutable,
                ];
                return Op::Class { object, class: classes[rng.usize(..5)] };
            }
            _ => {}
        }
        let mut choice =
            (rng.u32(..if self.graph_heavy { 60 } else { 100 }), rng.choice(files.iter().copied()));
        if Mode::compresses() && rng.bool() {
            // Units are split only if one file is changed again and again.
            let largest = files.iter().copied().max_by_key(|file| model.0[file].data.len());
            choice = (rng.u32(72..100), largest);
        }
        match choice {
            (0..14, _) => Op::Create { index, name: new_name, is_index: true },
            (14..22, _) => Op::Preserve { index, name: new_name, target: to },
            // Links to any object, even garbage, as the holder of a capability may.
            (22..28, _) => {
                Op::Preserve { index, name: new_name, target: *rng.choice(model.0.keys()).unwrap() }
            }
            (28..40, _) => {
                let removals = [
                    Removal::NonDirectory,
                    Removal::Directory,
                    Removal::Either,
                    Removal::Force,
                    Removal::Force,
                ];
                Op::Remove { index, name, removal: removals[rng.usize(..5)] }
            }
            (40..47, _) => Op::Rename { index, name, to, new_name },
            (47..50, _) => Op::Rehome { index, name },
            (50..60, _) | (_, None) => Op::Create { index, name: new_name, is_index: false },
            (60..63, _) => Op::Chmod { object, mode: rng.u16(..0o7777) },
            (63..68, _) => Op::Xattr {
                object,
                name: new_name,
                len: (rng.u32(..3) > 0).then(|| rng.usize(..scale.min(5000))),
                seed,
            },
            (68..75, Some(file)) => Op::Truncate { file, size: rng.usize(..scale) },
            (kind @ 75..81, Some(file)) => {
                let start = [0, rng.usize(..scale), 4096 * rng.usize(..6)][rng.usize(..3)];
                let bytes = start..start + rng.usize(1..4 * scale);
                match kind {
                    75..77 => Op::Punch { file, bytes },
                    _ => Op::Share { file, source: *rng.choice(&files).unwrap(), bytes },
                }
            }
            (_, Some(file)) => {
                let offset =
                    [0, model.0[&file].data.len(), rng.usize(..scale), 4096 * rng.usize(..12)]
                        [rng.usize(..4)];
                Op::Write { file, offset, len: rng.usize(1..scale), seed }
            }
        }
    }
}

#[derive(Default)]
pub(super) enum Collector {
    #[default]
    Idle,
    Marking {
        pass: Pass,
        unmarked: BTreeSet<ObjectId>,
        pending: Vec<ObjectId>,
    },
    Trying(Box<Trial>),
}

impl Collector {
    /// Takes one step, and at the end of a pass returns how many indices were condemned. A
    /// `hostile` collector proposes whatever it has not marked yet.
    pub(super) fn step(&mut self, store: &Store, hostile: bool) -> Result<Option<u64>> {
        match std::mem::take(self) {
            Self::Idle => {
                let (pass, mut cursor, mut unmarked) =
                    (store.run(Pass::open)?, Cursor::default(), BTreeSet::new());
                while let Some(indices) = store.run(|step| pass.indices(step, &mut cursor))? {
                    unmarked.extend(indices);
                }
                let pending = store.run(|step| pass.roots(step))?;
                *self = Self::Marking { pass, unmarked, pending };
            }
            Self::Marking { pass, mut unmarked, mut pending } => {
                if let Some(index) = pending.pop().filter(|_| !hostile) {
                    let (mut cursor, mut more) = (Cursor::default(), unmarked.remove(&index));
                    while more {
                        pending.extend(
                            store.run(|step| collector::successors(step, index, &mut cursor))?,
                        );
                        more = !cursor.is_reset();
                    }
                    *self = Self::Marking { pass, unmarked, pending };
                } else if let Ok(trial) = Trial::begin(store, pass, unmarked.into_iter().collect())
                {
                    *self = Self::Trying(Box::new(trial));
                }
            }
            Self::Trying(mut trial) => match trial.step(store)? {
                None => *self = Self::Trying(trial),
                verdict => return Ok(verdict),
            },
        }
        Ok(None)
    }

    /// Frees all garbage.
    pub(super) fn sweep(store: &Store) -> Result<()> {
        loop {
            reclaim::reclaim(store)?;
            let mut collector = Self::default();
            let condemned = loop {
                if let Some(count) = collector.step(store, false)? {
                    break count;
                }
            };
            // A fork in the garbage can have cycles that only the next pass sees.
            if condemned == 0 || store.tables().forks.is_empty() {
                return reclaim::reclaim(store);
            }
        }
    }
}
