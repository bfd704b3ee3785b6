//! Dumps of the simulated store, whole and incremental, loaded into another store.

use super::{
    disk::OBSERVER,
    model::Model,
    world::{World, erased, formatted, options},
};
use crate::admin::backup::backup_error::BackupError;
use crate::admin::backup::dump::Dump;
use crate::admin::backup::load::Load;
use crate::admin::backup::stream::Decoder;
use crate::admin::check;
use crate::base::error::{Error, Refusal, Result};
use crate::base::units::ObjectId;
use crate::features::tree_copy::options::Destination;
use crate::mvcc::snapshot::{self, Snapshot};
use crate::mvcc::view::{RetainedBy, View};
use crate::runtime::open;
use crate::store::handle::Store;
use std::collections::BTreeMap;

pub(super) fn drain(store: &Store, mut dump: Dump) -> Vec<u8> {
    let mut stream = Vec::new();
    while dump.step(store, &mut || true, &mut stream) {}
    stream
}

fn dump(store: &Store, snapshot: Option<&Snapshot>, base: Option<&Snapshot>) -> Result<Vec<u8>> {
    Ok(drain(store, store.run(|step| Dump::begin(step, ObjectId::ROOT, snapshot, base.cloned()))?))
}

fn load(store: &Store, stream: &[u8]) -> Result<(), BackupError> {
    let mut load = store.run(|step| Load::begin(step, Destination::Index(ObjectId::ROOT)))?;
    stream.chunks(5000).try_for_each(|bytes| load.take(store, bytes, &mut || true))?;
    load.finish(store).map(drop)
}

/// The model with its objects numbered in the order of a walk.
fn renumbered(model: &Model) -> Model {
    let (mut numbers, mut pending) = (BTreeMap::new(), vec![ObjectId::ROOT]);
    while let Some(id) = pending.pop() {
        if !numbers.contains_key(&id) {
            numbers.insert(id, ObjectId(numbers.len() as u64));
            pending.extend(model.0[&id].links.values().map(|link| link.target));
        }
    }
    let mut copy =
        Model(numbers.iter().map(|(id, number)| (*number, model.0[id].clone())).collect());
    for &number in numbers.values() {
        copy.get_mut(number)
            .links
            .values_mut()
            .for_each(|link| link.target = numbers[&link.target]);
    }
    copy
}

impl World {
    /// Takes a copy through each snapshot in turn, and then to the present.
    pub(super) fn back_up(&self) -> Result<()> {
        OBSERVER.set(None);
        let (disks, snapshots) = (formatted(0, false), self.store.run(snapshot::list)?);
        let (copy, mut base) = (open::open(erased(&disks), options(4 << 20)).unwrap(), None);
        for snapshot in snapshots.iter().map(Some).chain([None]) {
            let stream = dump(&self.store, snapshot, base)?;
            if let Err(error) = Decoder::default().verify(&stream) {
                assert!(self.plan.is_faulty(), "{error}");
                return Ok(());
            }
            let (before, mut spoilt) = (Model::read(&copy, [])?, stream.clone());
            let place = self.roll(stream.len() as u32) as usize;
            if self.roll(2) == 0 {
                spoilt[place] ^= 1 << self.roll(8)
            } else {
                spoilt.truncate(place)
            }
            assert!(
                load(&copy, &spoilt).is_err() && Model::read(&copy, [])? == before,
                "a spoilt dump was loaded"
            );
            match load(&copy, &stream) {
                // Clones share no blocks in the copy.
                Err(BackupError::Store(Error::Refused(Refusal::NoSpace))) => {
                    return Ok(());
                }
                outcome => outcome.unwrap(),
            }
            let view = snapshot.map(|snapshot| View::Past(snapshot.at, RetainedBy::Snapshot));
            let source = view.map_or(Ok(self.model().published()), |view| {
                Model::read_in(&self.store, view, [])
            })?;
            let difference = renumbered(&Model::read(&copy, [])?).difference(&renumbered(&source));
            assert!(difference.is_empty(), "a loaded dump differs: {difference}");
            self.count(|c| &mut c.increments_loaded, base.is_some().into());
            base = snapshot;
        }
        copy.sync()?;
        let report = check::run(erased(&disks), options(4 << 20)).unwrap();
        assert!(report.is_sound(), "after a load: {:?}", report.problems);
        Ok(())
    }
}
