//! For a purge, finds the *twins* of the purged files: other files with the same small contents.
//!
//! A small file's bytes, and extended attributes, are stored in the catalog. A clone copies those
//! instead of borrowing them, so no loan record leads to the copy, and the catalog must be
//! searched.
//!
//! Times tell a clone from a file that merely has the same bytes: a clone has its origin's
//! modification time, but was not written at that time.

use crate::base::encoding::decode;
use crate::base::error::{Error, Result};
use crate::base::proceed::Proceed;
use crate::base::units::{Instant, ObjectId, Timestamp};
use crate::format::attr::Attr;
use crate::format::key::{Field, Key, PREFIX_BYTES, Parts, Space, attr_key};
use crate::format::past::{NeededBy, Past, PastState};
use crate::format::record::payload;
use crate::mvcc::needed_by;
use crate::mvcc::step::Step;
use crate::store::handle::Store;
use foldhash::HashMap;
use std::collections::BTreeSet;
use std::ops::ControlFlow;

/// How many catalog records one step scans.
const RECORDS_PER_STEP: usize = if cfg!(test) { 40 } else { 512 };
/// How much earlier than its creation a file's modification time can be, merely because the client
/// that wrote it has a coarse clock.
const COARSE_NANOS: u64 = 100_000_000;

/// The files that have the same small contents as a purged one, by how they are related to it.
#[derive(Default)]
pub(crate) struct Twins {
    /// Clones of a purged file.
    pub clones: BTreeSet<ObjectId>,
    /// The files that a purged file was cloned from.
    pub origins: BTreeSet<ObjectId>,
    /// The others with the same contents.
    pub equals: BTreeSet<ObjectId>,
}

/// What is needed to tell which of two records with the same contents is a copy of the other.
struct Sample {
    /// When the record was written.
    birth: Instant,
    /// The attributes that its file had while the record lived, each with the instant of its birth.
    states: Vec<(Instant, Attr)>,
}

/// What two records must share to be twins: the field, the rest of the key, and the value. `None`
/// unless the record holds a small file's bytes or a part of an extended attribute.
fn contents(record: &Past) -> Result<Option<Vec<u8>>> {
    let bytes = payload(&record.value)?;
    let is_small = matches!(record.field, Field::Inline | Field::Xattr) && !bytes.is_empty();
    Ok(is_small.then(|| [&record.key[PREFIX_BYTES - 1..], bytes].concat()))
}

impl Sample {
    fn of(step: &mut Step<'_>, record: &Past) -> Result<Self> {
        let (key, mut states) = (attr_key(record.object), Vec::new());
        let mut at = record.birth;
        while at < record.death
            && let Some(state) = needed_by::first_alive_after(step, &key, at)?
        {
            states.push((state.birth, decode(payload(&state.value)?)?));
            at = state.death;
        }
        // Many unrelated files have the same extended attribute. So one counts only for an empty
        // file, which has no bytes to be recognised by.
        states.retain(|(_, attr): &(_, Attr)| record.field == Field::Inline || attr.size == 0);
        Ok(Self { birth: record.birth, states })
    }

    /// Whether this record looks like a clone of `origin`. It must be younger, and its file must
    /// have had the same modification time. That time must also have been copied: it was set in the
    /// very commit that wrote the record, or it is from before the file was created.
    fn is_copy_of(&self, origin: &Self) -> bool {
        let has_time = |time: Timestamp| origin.states.iter().any(|(_, of)| of.meta.mtime == time);
        let is_copied = |&(birth, attr): &(Instant, Attr)| {
            let mtime = attr.meta.mtime;
            let is_backdated = Instant::from(mtime).plus(COARSE_NANOS) < attr.created.into();
            // The record and these attributes were written at one instant, as a clone's are.
            let is_committed = birth == self.birth && !attr.unfinished;
            // Files unpacked from an archive are backdated too, and often share a time. But that
            // time is in whole seconds.
            has_time(mtime) && (is_committed || (is_backdated && mtime.nanos != 0))
        };
        origin.birth < self.birth && self.states.iter().any(is_copied)
    }
}

/// Scans a few records from `from` on. Returns those that hold a small file's bytes or an extended
/// attribute, and the key at which to go on. A present record is given as one that never dies.
fn small_records(step: &mut Step<'_>, from: &Key) -> Result<(Vec<Past>, Option<Key>)> {
    let (mut found, mut seen, mut next) = (Vec::new(), 0, None);
    step.raw_scan(from, 1, |key, value| {
        match Parts::of(key).filter(|parts| matches!(parts.field, Field::Inline | Field::Xattr)) {
            Some(Parts { space: Space::Past, .. }) => found.push(Past::from_record(key, value)?),
            Some(_) => {
                found.push(Past::new(key.into(), value.into(), Instant::NEVER, PastState::Pinned)?)
            }
            None => {}
        }
        seen += 1;
        next = (seen >= RECORDS_PER_STEP).then(|| Key::from(key).successor());
        Ok(if next.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    })?;
    Ok((found, next.filter(|next| **next > **from)))
}

/// Finds the twins of `files`, whose past records are `purged`. If any of those holds small
/// contents, this scans all objects, present and past.
pub(crate) fn find(
    store: &Store,
    files: &BTreeSet<ObjectId>,
    purged: &[Past],
    proceed: Proceed<'_>,
) -> Result<Twins> {
    let mut samples = HashMap::<_, Vec<_>>::default();
    for record in purged {
        if let Some(contents) = contents(record)? {
            let sample = store.run(|step| Sample::of(step, record))?;
            if record.field == Field::Inline || !sample.states.is_empty() {
                samples.entry(contents).or_default().push(sample);
            }
        }
    }
    let (mut twins, mut clones, mut cloned_births) =
        (Twins::default(), Vec::new(), BTreeSet::new());
    // A record only moves from the present to the past, so in this order none is missed.
    for space in [Space::Object, Space::Past].into_iter().filter(|_| !samples.is_empty()) {
        let mut from = Some(Key::new(space, ObjectId::default(), Field::Main));
        while let Some(start) = from {
            let records;
            (records, from) = store.run(|step| small_records(step, &start))?;
            for record in records.iter().filter(|record| !files.contains(&record.object)) {
                let Some(own) = contents(record)?.and_then(|contents| samples.get(&contents))
                else {
                    continue;
                };
                // A record that nothing can see will be freed by the sweep at the end of the purge.
                if record.death < Instant::NEVER
                    && store.run(|step| needed_by::past_record(step, record))? == NeededBy::Nobody
                {
                    continue;
                }
                let other = store.run(|step| Sample::of(step, record))?;
                for own in own {
                    if other.is_copy_of(own) {
                        clones.push((own.birth, record.object));
                    } else if own.is_copy_of(&other) {
                        cloned_births.insert(own.birth);
                        twins.origins.insert(record.object);
                    } else if record.field == Field::Inline {
                        twins.equals.insert(record.object);
                    }
                }
            }
            proceed().then_some(()).ok_or(Error::Abandoned)?;
        }
    }
    // If the purged record is itself a clone, a later copy may just be another clone of the same
    // origin, and so does not depend on it.
    for (of, file) in clones {
        if cloned_births.contains(&of) { &mut twins.equals } else { &mut twins.clones }
            .insert(file);
    }
    twins.equals.retain(|file| !twins.clones.contains(file) && !twins.origins.contains(file));
    Ok(twins)
}
