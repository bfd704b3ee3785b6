//! Loads a dump. Its records are applied to a transaction's draft as they arrive, and that is
//! committed only if the whole stream was sound. So a load that fails or is cut short changes
//! nothing.
//!
//! A dump comes from outside, and is not trusted: a record that makes no sense is reported as
//! damage.

use crate::admin::backup::backup_error::BackupError;
use crate::admin::backup::census::{Census, Scope};
use crate::admin::backup::stream::{Base, Decoder, Format, Number, Record, Summary};
use crate::base::error::{Damage, Error, Result};
use crate::base::object_path::printable;
use crate::base::proceed::Proceed;
use crate::base::units::{Gid, ObjectId, Slot, Uid};
use crate::features::gc::reclaim;
use crate::features::subtrees;
use crate::features::transactions::draft::Draft;
use crate::features::tree_copy::options::Destination;
use crate::format::attr::{Kind, Template};
use crate::mvcc::step::Step;
use crate::objects::index::{self, Removal};
use crate::objects::settings::{self, Setting};
use crate::objects::{edge, file, object, xattr};
use crate::store::handle::Store;
use crate::tables::drafts::Outcome;
use std::collections::BTreeMap;

const BAD_RECORD: Error = Error::Damaged(Damage::Malformed("a record of the dump makes no sense"));

/// A load in progress. Give it the stream with [`Self::take`], and then call [`Self::finish`].
pub struct Load {
    draft: Draft,
    destination: Destination,
    decoder: Decoder,
    /// The id in this store of each object, by its number in the dump.
    objects: Vec<ObjectId>,
    /// The indices that have been given a new home. Homes may form a cycle while they are being
    /// rearranged, so these are checked only at the end.
    rehomed: Vec<ObjectId>,
    /// The settings of the base that the dump has not repeated yet, by index and topic. Any that
    /// remain at the end have been removed since the base, and are undone.
    unconfirmed: BTreeMap<(ObjectId, Vec<u8>), Setting>,
    /// The settings that change for indices of the base. They are spread over their trees after the
    /// commit.
    changed: Vec<(ObjectId, Setting)>,
}

/// The template for a new object, whose real attributes come in a later record.
fn blank(kind: Kind) -> Template {
    Template::new(kind, 0, Uid(0), Gid(0))
}

impl Load {
    /// Begins a load into a new directory or an existing one.
    pub fn begin(step: &mut Step<'_>, destination: Destination) -> Result<Self> {
        let (Destination::Name(index, _) | Destination::Index(index)) = destination;
        let (decoder, objects, rehomed, unconfirmed, changed) = Default::default();
        let draft = Draft::transaction(step, index)?;
        Ok(Self { draft, destination, decoder, objects, rehomed, unconfirmed, changed })
    }

    fn run<T>(&self, store: &Store, mut work: impl FnMut(&mut Step<'_>) -> Result<T>) -> Result<T> {
        store.run(|step| step.within(self.draft.view(), &mut work))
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
            let made = self
                .run(store, |step| self.apply(step, &record))
                .map_err(|error| self.classify(error))?;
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

    /// Notes that the dump has a setting.
    fn confirm(&mut self, index: ObjectId, setting: Setting) {
        let old = self.unconfirmed.remove(&(index, setting.topic()));
        // Ids grow, so an index with a lower id than the draft's existed before the load.
        if index.0 < self.draft.id().0 && old.as_ref() != Some(&setting) {
            self.changed.push((index, setting));
        }
    }

    /// Commits the load, if the dump has ended as it should. That is durable once the store has
    /// been synced.
    pub fn finish(mut self, store: &Store) -> Result<Summary, BackupError> {
        let summary = self.decoder.finish()?;
        for &index in &self.rehomed {
            self.run(store, |step| index::is_within(step, index, ObjectId::ROOT))
                .map_err(|error| self.classify(error))?;
        }
        for ((index, _), setting) in std::mem::take(&mut self.unconfirmed) {
            if let Some(undoing) = setting.undoing() {
                self.run(store, |step| settings::propose(step, index, &undoing))?;
                self.changed.push((index, undoing));
            }
        }
        if let Outcome::Conflict(path) = self.draft.commit(store)? {
            return Err(BackupError::Conflict(path));
        }
        for (index, setting) in &self.changed {
            subtrees::apply_setting(store, *index, setting)?;
        }
        Ok(summary)
    }

    /// Turns an error that a malformed record has caused into damage of the dump, at the present
    /// offset.
    fn classify(&self, error: Error) -> BackupError {
        if let Error::Damaged(Damage::Malformed(_)) = error {
            self.decoder.damage()
        } else {
            error.into()
        }
    }

    /// Readies the destination. Returns the objects that exist already, by number: the top of a
    /// whole dump, or all of the base of an incremental one.
    fn start(
        &mut self,
        store: &Store,
        base: Option<&Base>,
        proceed: Proceed<'_>,
    ) -> Result<Vec<ObjectId>, BackupError> {
        let wrong = |base: &Base| BackupError::WrongBase(printable(&base.snapshot));
        match (&self.destination, base) {
            (Destination::Name(index, name), None) => Ok(vec![
                self.run(store, |step| index::create(step, *index, name, &blank(Kind::Index)))?
                    .0
                    .target,
            ]),
            (&Destination::Index(top), None) => {
                let is_empty =
                    self.run(store, |step| edge::edges(step, top, Slot::default(), 1))?.is_empty();
                self.run(store, |step| {
                    xattr::names(step, top)?
                        .iter()
                        .try_for_each(|name| xattr::set(step, top, name, None))
                })?;
                is_empty.then(|| vec![top]).ok_or(BackupError::Occupied)
            }
            (Destination::Name(..), Some(base)) => Err(wrong(base)),
            (&Destination::Index(top), Some(base)) => {
                // A tree that an earlier load deleted may still have edges into the copy. If the
                // reclaimer removed them during this load, its commit would meet a conflict.
                reclaim::reclaim(store)?;
                self.draft = store.run(|step| Draft::transaction(step, top))?;
                let census = Census::take(
                    store,
                    self.draft.basis(),
                    Scope { top, is_confined: false },
                    self.decoder.format,
                    proceed,
                )?;
                if census.digest != base.digest {
                    return Err(wrong(base));
                } else if self.decoder.format != Format::V1 {
                    for &index in &census.indices {
                        let own = store.run(|step| settings::list(step, index))?.into_iter();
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
            .ok_or(BAD_RECORD)
    }

    /// Makes one record's change, and returns the object that it has made, if any.
    fn apply(&self, step: &mut Step<'_>, record: &Record) -> Result<Option<ObjectId>> {
        match *record {
            Record::Make { index, ref name, is_home, kind, device } => {
                let (edge, _) = index::create(
                    step,
                    self.object(index)?,
                    name,
                    &Template { device, ..blank(kind) },
                )?;
                let made = edge.target;
                if edge.is_home && !is_home {
                    index::unhome(step, edge)?;
                }
                return Ok(Some(made));
            }
            Record::Link { is_home: true, target: Number(0), .. } => return Err(BAD_RECORD),
            Record::Link { index, ref name, is_home, target } => {
                let edge =
                    index::attach(step, self.object(index)?, name, self.object(target)?, None)?;
                if is_home {
                    index::move_home(step, &edge)?;
                }
            }
            Record::Unlink { index, ref name } => {
                let edge = index::lookup(step, self.object(index)?, name)?;
                index::remove(step, &edge, Removal::Force)?;
            }
            Record::Truncate { file, size } => file::truncate(step, self.object(file)?, size)?,
            Record::Write { file, offset, ref bytes } => {
                file::write(step, self.object(file)?, offset, bytes)?
            }
            Record::Xattr { object, ref name, ref value } => {
                xattr::set(step, self.object(object)?, name, value.as_deref())?
            }
            Record::Attributes { class, .. } if class.is_shadow() || class.is_portal() => {
                return Err(BAD_RECORD);
            }
            Record::Attributes { object, meta, class } => {
                object::update(step, self.object(object)?, |attr, now| {
                    if attr.class.portable() != class.portable() {
                        attr.class = class.portable();
                    }
                    (attr.meta, attr.ctime) = (meta, now);
                    Ok(())
                })?;
            }
            Record::Setting { index, ref setting } => {
                settings::propose(step, self.object(index)?, setting)?
            }
            Record::Begin { .. }
            | Record::LeftOut { .. }
            | Record::Failure { .. }
            | Record::End => {}
        }
        Ok(None)
    }
}
