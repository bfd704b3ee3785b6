//! Finds the files that have the same small contents as those being purged.
//!
//! Bytes that are kept in the catalog are copied by a clone, not borrowed, so no loan leads to them.
//! They are searched for instead. A clone, unlike a file that merely has the same bytes, also has
//! the modification time of its origin, and was not written at that time.

use crate::base::encoding::decode;
use crate::base::error::{Error, Result};
use crate::base::proceed::Proceed;
use crate::base::units::{Instant, ObjectId, Timestamp};
use crate::format::key::{Field, Key, PREFIX_BYTES, Parts, Space, attr_key};
use crate::format::past::{Past, PastState};
use crate::format::record::payload;
use crate::mvcc::needed_by::{self, NeededBy};
use crate::mvcc::step::Step;
use crate::objects::attr::Attr;
use crate::store::handle::Store;
use foldhash::HashMap;
use std::{collections::BTreeSet, ops::ControlFlow};

const RECORDS_PER_STEP: usize = if cfg!(test) { 40 } else { 512 };
/// A client's coarse clock can date a file this long before the server made it.
const COARSE_NANOS: u64 = 100_000_000;

#[derive(Default)]
pub(crate) struct Twins {
    /// Copies of a purged file.
    pub clones: BTreeSet<ObjectId>,
    /// What a purged file is a copy of.
    pub origins: BTreeSet<ObjectId>,
    /// The others with the same contents.
    pub equals: BTreeSet<ObjectId>,
}

/// A small file's bytes, or a part of an extended attribute, and the states of the file that had it.
struct Sample {
    birth: Instant,
    states: Vec<(Instant, Attr)>,
}

/// A record's field, the rest of its key, and its value.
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
            && let Some(state) = needed_by::outliving(step, &key, at)?
        {
            states.push((state.birth, decode(payload(&state.value)?)?));
            at = state.death;
        }
        // A file that has contents is known by those; many have the same attribute.
        states.retain(|(_, attr): &(_, Attr)| record.field == Field::Inline || attr.size == 0);
        Ok(Self { birth: record.birth, states })
    }

    fn is_copy_of(&self, origin: &Self) -> bool {
        let has_time = |time: Timestamp| origin.states.iter().any(|(_, of)| of.meta.mtime == time);
        let is_copied = |&(birth, attr): &(Instant, Attr)| {
            let mtime = attr.meta.mtime;
            let is_backdated = Instant::from(mtime).plus(COARSE_NANOS) < attr.created.into();
            // Unpacked files often share a time, but one of whole seconds.
            let is_committed = birth == self.birth && !attr.unfinished;
            has_time(mtime) && (is_committed || (is_backdated && mtime.nanos != 0))
        };
        origin.birth < self.birth && self.states.iter().any(is_copied)
    }
}

/// The small records among a step's worth of a space, and where to go on.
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

/// `doomed` are the past records of `files`. If any is small, this reads the whole catalog.
pub(crate) fn find(
    store: &Store,
    files: &BTreeSet<ObjectId>,
    doomed: &[Past],
    proceed: Proceed<'_>,
) -> Result<Twins> {
    let mut samples = HashMap::<_, Vec<_>>::default();
    for record in doomed {
        if let Some(contents) = contents(record)? {
            let sample = store.run(|step| Sample::of(step, record))?;
            if record.field == Field::Inline || !sample.states.is_empty() {
                samples.entry(contents).or_default().push(sample);
            }
        }
    }
    let (mut twins, mut clones, mut derived) = (Twins::default(), Vec::new(), BTreeSet::new());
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
                // What nobody can see goes in the purge's sweep.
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
                        derived.insert(own.birth);
                        twins.origins.insert(record.object);
                    } else if record.field == Field::Inline {
                        twins.equals.insert(record.object);
                    }
                }
            }
            proceed().then_some(()).ok_or(Error::Abandoned)?;
        }
    }
    // Two clones of one origin do not depend on each other.
    for (of, file) in clones {
        if derived.contains(&of) { &mut twins.equals } else { &mut twins.clones }.insert(file);
    }
    twins.equals.retain(|file| !twins.clones.contains(file) && !twins.origins.contains(file));
    Ok(twins)
}
