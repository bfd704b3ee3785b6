//! Loads a dump into a draft, which is committed only if the whole stream was sound.

use super::{
    BackupError, Decoder, Summary,
    census::{self, Census},
    stream::{Base, Format, Number, Record},
};
use crate::{
    Damage, Error, Gid, ObjectId, Result, Slot, Store, Txn, Uid,
    draft::{Draft, Outcome},
    file,
    history::{Proceed, graft::Destination},
    index::{
        self, Removal,
        settings::{self, Setting},
    },
    object::{self, Kind, Template},
    xattr,
};
use std::collections::BTreeMap;

const SENSELESS: Error = Error::Damaged(Damage::Malformed("a record of the dump makes no sense"));

pub struct Load {
    draft: Draft,
    destination: Destination,
    decoder: Decoder,
    /// By number.
    objects: Vec<ObjectId>,
    /// Homes may form a cycle while they are being rearranged, so these are checked at the end.
    rehomed: Vec<ObjectId>,
    /// The settings of the base that the dump has not repeated yet, by index and topic.
    unconfirmed: BTreeMap<(ObjectId, Vec<u8>), Setting>,
    /// The settings that change for indices of the base.
    changed: Vec<(ObjectId, Setting)>,
}

fn blank(kind: Kind) -> Template {
    Template::new(kind, 0, Uid(0), Gid(0))
}

impl Load {
    pub fn begin(tx: &mut Txn<'_>, destination: Destination) -> Result<Self> {
        let (Destination::Name(index, _) | Destination::Index(index)) = destination;
        let (decoder, objects, rehomed, unconfirmed, changed) = Default::default();
        let draft = Draft::transaction(tx, index)?;
        Ok(Self { draft, destination, decoder, objects, rehomed, unconfirmed, changed })
    }

    fn run<T>(&self, store: &Store, mut work: impl FnMut(&mut Txn<'_>) -> Result<T>) -> Result<T> {
        store.run(|tx| tx.within(self.draft.view(), &mut work))
    }

    /// Takes some more of the stream. After an error, the load is only to be dropped.
    pub fn take(
        &mut self,
        store: &Store,
        bytes: &[u8],
        proceed: Proceed<'_>,
    ) -> Result<(), BackupError> {
        self.decoder.push(bytes);
        while let Some(record) = self.decoder.next()? {
            if let Record::Begin { base, .. } = &record {
                self.objects = self.start(store, base.as_ref(), proceed)?;
                continue;
            }
            let made =
                self.run(store, |tx| self.apply(tx, &record)).map_err(|error| self.blame(error))?;
            self.objects.extend(made);
            match record {
                Record::Link { is_home: true, target, .. } => {
                    self.rehomed.push(self.object(target)?)
                }
                Record::Setting { index, setting } => self.confirm(self.object(index)?, setting),
                _ => {}
            }
            proceed().then_some(()).ok_or(Error::Abandoned)?;
        }
        Ok(())
    }

    fn confirm(&mut self, index: ObjectId, setting: Setting) {
        let old = self.unconfirmed.remove(&(index, setting.topic()));
        // What the draft has made has a higher number than the draft.
        if index.0 < self.draft.id().0 && old.as_ref() != Some(&setting) {
            self.changed.push((index, setting));
        }
    }

    /// Commits. That is durable once the store has been synced.
    pub fn finish(mut self, store: &Store) -> Result<Summary, BackupError> {
        let summary = self.decoder.finish()?;
        for &index in &self.rehomed {
            self.run(store, |tx| index::is_within(tx, index, ObjectId::ROOT))
                .map_err(|error| self.blame(error))?;
        }
        for ((index, _), setting) in std::mem::take(&mut self.unconfirmed) {
            if let Some(undoing) = setting.undoing() {
                self.run(store, |tx| settings::propose(tx, index, &undoing))?;
                self.changed.push((index, undoing));
            }
        }
        if let Outcome::Conflict(trail) = self.draft.commit(store)? {
            return Err(BackupError::Conflict(trail));
        }
        for (index, setting) in &self.changed {
            settings::spread(store, *index, setting)?;
        }
        Ok(summary)
    }

    fn blame(&self, error: Error) -> BackupError {
        if let Error::Damaged(Damage::Malformed(_)) = error {
            self.decoder.damage()
        } else {
            error.into()
        }
    }

    fn start(
        &mut self,
        store: &Store,
        base: Option<&Base>,
        proceed: Proceed<'_>,
    ) -> Result<Vec<ObjectId>, BackupError> {
        let wrong = |base: &Base| BackupError::WrongBase(index::printable(&base.snapshot));
        match (&self.destination, base) {
            (Destination::Name(index, name), None) => Ok(vec![
                self.run(store, |tx| index::create(tx, *index, name, &blank(Kind::Index)))?
                    .0
                    .target,
            ]),
            (&Destination::Index(top), None) => {
                let is_empty =
                    self.run(store, |tx| index::edges(tx, top, Slot::default(), 1))?.is_empty();
                self.run(store, |tx| {
                    xattr::names(tx, top)?
                        .iter()
                        .try_for_each(|name| xattr::set(tx, top, name, None))
                })?;
                is_empty.then(|| vec![top]).ok_or(BackupError::Occupied)
            }
            (Destination::Name(..), Some(base)) => Err(wrong(base)),
            (&Destination::Index(top), Some(base)) => {
                // What an earlier load has deleted may have edges into the copy, whose going would conflict.
                store.reclaim()?;
                self.draft = store.run(|tx| Draft::transaction(tx, top))?;
                let census = Census::take(
                    store,
                    self.draft.basis(),
                    census::Scope { top, is_confined: false },
                    self.decoder.format,
                    proceed,
                )?;
                if census.digest != base.digest {
                    return Err(wrong(base));
                } else if self.decoder.format != Format::V1 {
                    for &index in &census.indices {
                        let own = store.run(|tx| settings::list(tx, index))?.into_iter();
                        self.unconfirmed.extend(own.map(|own| ((index, own.topic()), own)));
                    }
                }
                Ok(census.into_objects())
            }
        }
    }

    fn object(&self, number: Number) -> Result<ObjectId> {
        usize::try_from(number.0)
            .ok()
            .and_then(|place| self.objects.get(place).copied())
            .ok_or(SENSELESS)
    }

    /// Returns the object that the record has made, if any.
    fn apply(&self, tx: &mut Txn<'_>, record: &Record) -> Result<Option<ObjectId>> {
        match *record {
            Record::Make { index, ref name, is_home, kind, device } => {
                let (edge, _) = index::create(
                    tx,
                    self.object(index)?,
                    name,
                    &Template { device, ..blank(kind) },
                )?;
                let made = edge.target;
                if edge.is_home && !is_home {
                    index::unhome(tx, edge)?;
                }
                return Ok(Some(made));
            }
            Record::Link { is_home: true, target: Number(0), .. } => return Err(SENSELESS),
            Record::Link { index, ref name, is_home, target } => {
                let edge =
                    index::attach(tx, self.object(index)?, name, self.object(target)?, None)?;
                if is_home {
                    index::move_home(tx, &edge)?;
                }
            }
            Record::Unlink { index, ref name } => {
                let edge = index::lookup(tx, self.object(index)?, name)?;
                index::remove(tx, &edge, Removal::Force)?;
            }
            Record::Truncate { file, size } => file::truncate(tx, self.object(file)?, size)?,
            Record::Write { file, offset, ref bytes } => {
                file::write(tx, self.object(file)?, offset, bytes)?
            }
            Record::Xattr { object, ref name, ref value } => {
                xattr::set(tx, self.object(object)?, name, value.as_deref())?
            }
            Record::Settle { class, .. } if class.is_shadow() || class.is_portal() => {
                return Err(SENSELESS);
            }
            Record::Settle { object, meta, class } => {
                object::update(tx, self.object(object)?, |attr, now| {
                    if attr.class.portable() != class.portable() {
                        attr.class = class.portable();
                    }
                    (attr.meta, attr.ctime) = (meta, now);
                    Ok(())
                })?;
            }
            Record::Setting { index, ref setting } => {
                settings::propose(tx, self.object(index)?, setting)?
            }
            Record::Begin { .. }
            | Record::LeftOut { .. }
            | Record::Failure { .. }
            | Record::End => {}
        }
        Ok(None)
    }
}
