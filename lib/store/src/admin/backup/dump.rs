//! Writes a dump, in many small steps, so that clients can go on working.
//!
//! The dump reads one fixed view of the past, so it is consistent whatever they change. What
//! remains to be done is a stack of tasks, each for one object. An incremental dump reads its
//! base's view too, and writes records only for what differs.

use crate::admin::backup::census::{self, Batch, Census, Scope};
use crate::admin::backup::stream::{Base, Encoder, Format, Number, Record};
use crate::base::block::{BLOCK_BYTES, BLOCK_SIZE};
use crate::base::error::{Damage, Error, Refusal, Result};
use crate::base::proceed::Proceed;
use crate::base::units::ObjectId;
use crate::features::history::eras;
use crate::features::transactions::draft::Draft;
use crate::format::attr::Attr;
use crate::format::edge::Edge;
use crate::format::extent::Extent;
use crate::mvcc::snapshot::Snapshot;
use crate::mvcc::step::Step;
use crate::mvcc::view::{RetainedBy, View};
use crate::objects::contents::Contents;
use crate::objects::settings::{self, Setting};
use crate::objects::{file, index, keep, object, paranoia, paths, xattr};
use crate::store::handle::Store;
use bitvec::vec::BitVec;
use foldhash::HashMap;

/// An object that is being dumped.
#[derive(Clone, Copy)]
struct Subject {
    id: ObjectId,
    /// What the dump calls it.
    number: Number,
    /// The view that shows the object as the loading side has it already. `None` if it is new
    /// there.
    base: Option<View>,
}

/// One piece of the work on an object.
enum Task {
    /// Decides which of the other tasks the object needs.
    Begin,
    /// Writes the quota, paranoia factor and keeps of an index.
    Settings,
    /// Removes the entries, from this name on, that only the base has.
    Prune(Vec<u8>),
    /// Writes the entries of an index, from this name on.
    Entries(Vec<u8>),
    /// Writes the data of a file, from this page on.
    Pages(u64),
    /// Writes the extended attributes, and then the attributes.
    Finish,
}

/// A dump that is being written. Call [`Self::step`] until it says that there is no more.
pub struct Dump {
    scope: Scope,
    /// The instant that is dumped.
    view: View,
    /// For an incremental dump: the view of its base, and the name of that snapshot.
    base: Option<(View, Vec<u8>)>,
    /// An empty transaction, which keeps `view` from being thinned away if it is no snapshot.
    _draft: Option<Draft>,
    /// The numbers of the base's objects, and of those new ones that another edge can lead to.
    numbers: HashMap<ObjectId, Number>,
    /// For each object of the base, by number, whether the walk has reached it.
    met: BitVec,
    /// The number for the next new object.
    next: Number,
    /// The work that remains, with the next task last. `None` before the first step.
    tasks: Option<Vec<(Subject, Task)>>,
    encoder: Encoder,
}

fn view_of(snapshot: &Snapshot) -> View {
    View::Past(snapshot.at, RetainedBy::Snapshot)
}

impl Dump {
    /// Begins a dump of `top` as it is in `snapshot`, or else now. With a `base`, the dump holds
    /// only the changes since that snapshot.
    pub fn begin(
        step: &mut Step<'_>,
        top: ObjectId,
        snapshot: Option<&Snapshot>,
        base: Option<Snapshot>,
    ) -> Result<Self> {
        // A read-only store cannot begin a transaction, but then its present cannot change either.
        let needs_draft = snapshot.is_none() && !step.state().is_read_only();
        let draft = needs_draft.then(|| Draft::transaction(step, top)).transpose()?;
        let view = snapshot.map(view_of).or(draft.as_ref().map(Draft::basis)).unwrap_or_default();
        for view in base.iter().map(view_of).chain([view]) {
            step.within(view, |step| object::attr(step, top))?.listing.ok_or(Refusal::NotIndex)?;
        }
        let base = base.map(|base| (view_of(&base), base.name));
        Ok(Self { _draft: draft, ..Self::new(Scope { top, is_confined: false }, view, base) })
    }

    /// Begins a dump for moving a tree to another member. It holds only what has its home below
    /// `top`, as of the start of the transaction `now`. With a `base`, it holds only the changes
    /// since that transaction began. The top is given the keep and the paranoia factor that it
    /// inherits here.
    pub fn of_tree(top: ObjectId, now: &Draft, base: Option<&Draft>) -> Self {
        let mut dump = Self::new(
            Scope { top, is_confined: true },
            now.basis(),
            base.map(|base| (base.basis(), Vec::new())),
        );
        dump.set_format(Format::LATEST);
        dump
    }

    /// Chooses the format, which is version 1 by default. Returns false if it is too late, because
    /// the stream has begun.
    pub fn set_format(&mut self, format: Format) -> bool {
        if self.tasks.is_none() {
            self.encoder.format = format;
        }
        self.tasks.is_none()
    }

    fn new(scope: Scope, view: View, base: Option<(View, Vec<u8>)>) -> Self {
        let (numbers, met, next, tasks, encoder) = Default::default();
        Self { scope, view, base, _draft: None, numbers, met, next, tasks, encoder }
    }

    fn base_view(&self) -> Option<View> {
        self.base.as_ref().map(|(view, _)| *view)
    }

    /// Appends some more of the stream to `out`, and says whether there is more. An error ends the
    /// stream with a record that tells it, so that no reader takes the dump for complete.
    pub fn step(&mut self, store: &Store, proceed: Proceed<'_>, out: &mut Vec<u8>) -> bool {
        let records = self.advance(store, proceed).unwrap_or_else(|error| {
            let mut cause = error.to_string();
            if let Error::Damaged(Damage::Data { object, offset }) = error
                && let Ok(path) = store.run(|step| paths::last_path_to(step, object))
            {
                cause = format!("{path} is damaged at offset {offset}; restore or delete it");
            }
            vec![Record::Failure { cause }]
        });
        records.iter().for_each(|record| self.encoder.put(record, out));
        !matches!(records.last(), Some(Record::End | Record::Failure { .. }))
    }

    /// Takes the census of the base, if there is one, and returns the first record.
    fn start(&mut self, store: &Store, proceed: Proceed<'_>) -> Result<Record> {
        let mut base = None;
        self.numbers.insert(self.scope.top, Number(0));
        if let Some((view, name)) = &self.base {
            let Census { numbers, digest, .. } =
                Census::take(store, *view, self.scope, self.encoder.format, proceed)?;
            (self.numbers, base) = (numbers, Some(Base { snapshot: name.clone(), digest }));
        }
        (self.met, self.next) =
            (BitVec::repeat(false, self.numbers.len()), Number(self.numbers.len() as u64));
        self.met.set(0, true);
        let top = Subject { id: self.scope.top, number: Number(0), base: self.base_view() };
        self.tasks = Some(vec![(top, Task::Begin)]);
        let at = match self.view {
            View::Past(at, _) => eras::time_of(store, at),
            _ => store.engine.clock.now().into(),
        };
        Ok(Record::Begin { at, base })
    }

    fn push(&mut self, subject: Subject, task: Task) {
        self.tasks.get_or_insert_default().push((subject, task));
    }

    /// Does the next task, and returns its records.
    fn advance(&mut self, store: &Store, proceed: Proceed<'_>) -> Result<Vec<Record>> {
        let Some(tasks) = &mut self.tasks else { return Ok(vec![self.start(store, proceed)?]) };
        let Some((subject, task)) = tasks.pop() else { return Ok(vec![Record::End]) };
        let view = self.view;
        let (records, next) = match task {
            Task::Prune(from) => return self.prune(store, subject, &from),
            Task::Entries(from) => return self.entries(store, subject, &from),
            Task::Settings => return store.run(|step| self.settings(step, subject)),
            Task::Begin => store.run(|step| step.within(view, |step| begin(step, subject)))?,
            Task::Pages(first) => {
                store.run(|step| step.within(view, |step| pages(step, subject, first)))?
            }
            Task::Finish => {
                (store.run(|step| step.within(view, |step| finish(step, subject)))?, Vec::new())
            }
        };
        next.into_iter().rev().for_each(|(subject, task)| self.push(subject, task));
        Ok(records)
    }

    fn settings(&self, step: &mut Step<'_>, subject: Subject) -> Result<Vec<Record>> {
        if self.encoder.format == Format::V1 {
            return Ok(Vec::new());
        }
        let mut all = settings::list(step, subject.id)?;
        if self.scope.is_confined && subject.id == self.scope.top {
            let (factor, count) =
                (paranoia::paranoia(step, subject.id)?, keep::get(step, subject.id, None)?);
            let inherited = [
                (factor > 0).then_some(Setting::Paranoia(Some(factor))),
                (count > 0).then_some(Setting::Keep { name: None, count: Some(count) }),
            ];
            let lacking =
                Vec::from_iter(inherited.into_iter().flatten().filter(|one| !all.contains(one)));
            all.extend(lacking);
        }
        let index = subject.number;
        Ok(all.into_iter().map(|setting| Record::Setting { index, setting }).collect())
    }

    /// A batch of the edges that `index` has in `view`, and for each whether the `other` view has
    /// it too.
    fn compare(
        &self,
        store: &Store,
        index: ObjectId,
        from: &[u8],
        view: View,
        other: Option<View>,
    ) -> Result<(Batch, Vec<bool>)> {
        store.run(|step| {
            let batch = step.within(view, |step| census::batch(step, self.scope, index, from))?;
            let Some(other) = other else { return Ok((batch, Vec::new())) };
            step.enter(other)?;
            let compared = |edge: &Edge| (edge.target, edge.is_home, edge.grant);
            let mut shared = Vec::new();
            for (edge, _) in &batch.edges {
                let twin = index::find(step, index, &edge.name)?
                    .map(|twin| census::as_dumped(step, self.scope, twin));
                shared.push(
                    twin.transpose()?.flatten().as_ref().map(compared) == Some(compared(edge)),
                );
            }
            Ok((batch, shared))
        })
    }

    fn prune(&mut self, store: &Store, subject: Subject, from: &[u8]) -> Result<Vec<Record>> {
        let (Batch { edges, next }, shared) = self.compare(
            store,
            subject.id,
            from,
            subject.base.unwrap_or(self.view),
            Some(self.view),
        )?;
        next.into_iter().for_each(|next| self.push(subject, Task::Prune(next)));
        let gone = edges
            .into_iter()
            .zip(shared)
            .filter(|((edge, _), is_shared)| !is_shared && edge.grant.is_none());
        Ok(gone
            .map(|((edge, _), _)| Record::Unlink {
                index: subject.number,
                name: edge.name.to_vec(),
            })
            .collect())
    }

    fn entries(&mut self, store: &Store, subject: Subject, from: &[u8]) -> Result<Vec<Record>> {
        let (Batch { edges, next }, shared) =
            self.compare(store, subject.id, from, self.view, subject.base)?;
        next.into_iter().for_each(|next| self.push(subject, Task::Entries(next)));
        let (index, mut records) = (subject.number, Vec::new());
        for (place, (edge, attr)) in edges.into_iter().enumerate() {
            let (id, name, is_home) = (edge.target, edge.name.to_vec(), edge.is_home);
            if edge.grant.is_some() {
                let mut path = store.run(|step| {
                    step.within(self.view, |step| paths::path_to(step, ObjectId::ROOT, subject.id))
                })?;
                path.names.push(name);
                records.push(Record::LeftOut { path: path.to_string() });
            } else if let Some(&number) = self.numbers.get(&id) {
                records.extend((shared.get(place) != Some(&true)).then_some(Record::Link {
                    index,
                    name,
                    is_home,
                    target: number,
                }));
                if self.met.get_mut(number.0 as usize).is_some_and(|mut met| !met.replace(true)) {
                    self.push(Subject { id, number, base: self.base_view() }, Task::Begin);
                }
            } else {
                let number = self.next;
                self.next.0 += 1;
                self.numbers.extend((attr.is_index() || attr.links > 1).then_some((id, number)));
                records.push(Record::Make {
                    index,
                    name,
                    is_home,
                    kind: attr.kind,
                    device: attr.device,
                });
                self.push(Subject { id, number, base: None }, Task::Begin);
            }
        }
        Ok(records)
    }
}

/// Records, and the tasks that are to follow, in order.
type Progress = (Vec<Record>, Vec<(Subject, Task)>);

/// An object's attributes in the step's view, and in its base if it has one.
fn attrs(step: &mut Step<'_>, subject: Subject) -> Result<(Attr, Option<Attr>)> {
    let old = subject
        .base
        .map(|base| step.within(base, |step| object::attr(step, subject.id)))
        .transpose()?;
    Ok((object::attr(step, subject.id)?, old))
}

fn begin(step: &mut Step<'_>, subject: Subject) -> Result<Progress> {
    let ((attr, old), file) = (attrs(step, subject)?, subject.number);
    let (mut records, mut tasks) = Progress::default();
    let is_changed = old.is_none_or(|old| old.version != attr.version);
    if attr.is_index() {
        tasks.push((subject, Task::Settings));
        tasks.extend((is_changed && old.is_some()).then_some((subject, Task::Prune(Vec::new()))));
        tasks.push((subject, Task::Entries(Vec::new())));
    } else if is_changed {
        let base = subject.base.filter(|_| !attr.inline && old.is_some_and(|old| !old.inline));
        records.extend((base != subject.base).then_some(Record::Truncate { file, size: 0 }));
        if attr.inline {
            records.push(Record::Write {
                file,
                offset: 0,
                bytes: Contents::of(step, subject.id).inline(step)?.to_vec(),
            });
        }
        tasks.push((Subject { base, ..subject }, Task::Pages(0)));
    }
    tasks.push((subject, Task::Finish));
    Ok((records, tasks))
}

/// Writes the file's next extent from the page `first` on. Pages that have the same blocks as in
/// the base cannot have changed, and are left out.
fn pages(step: &mut Step<'_>, mut subject: Subject, first: u64) -> Result<Progress> {
    let ((attr, old), file, mut records) = (attrs(step, subject)?, subject.number, Vec::new());
    let (own, end) = (Contents::of(step, subject.id), attr.size.div_ceil(BLOCK_BYTES));

    let extent =
        own.extents(step, first..end, 1)?.pop().and_then(|extent| extent.clipped(first..end));
    let pages = extent.as_ref().map_or(end..end, Extent::pages);
    let mut had = Vec::new();
    if let Some((base, old)) = subject.base.zip(old) {
        let base = Contents::in_view(step, base, subject.id)?;
        let old_end = old.size.div_ceil(BLOCK_BYTES);

        let hole = first..pages.start.min(old_end);
        if !hole.is_empty() && !base.extents(step, hole, 1)?.is_empty() {
            // The base has data where the file now has a hole. No record punches a hole, so the
            // copy is cut off here, and everything after it is written anew.
            records.push(Record::Truncate { file, size: first * BLOCK_BYTES });
            subject.base = None;
        } else {
            had = base.extents(step, pages.start..pages.end.min(old_end), usize::MAX)?;
        }
    }
    let Some(extent) = extent else {
        records.extend(
            (attr.size > 0 || old.is_some()).then_some(Record::Truncate { file, size: attr.size }),
        );
        return Ok((records, Vec::new()));
    };
    let is_new = |&page: &u64| {
        !had.iter()
            .any(|had| had.pages().contains(&page) && had.locate(page) == extent.locate(page))
    };
    for run in Vec::from_iter(pages.clone().filter(is_new)).chunk_by(|a, b| a + 1 == *b) {
        let offset = run[0] * BLOCK_BYTES;
        let bytes = file::read_to_vec(step, subject.id, offset, run.len() * BLOCK_SIZE)?;
        records.push(Record::Write { file, offset, bytes });
    }
    Ok((records, vec![(subject, Task::Pages(pages.end))]))
}

fn finish(step: &mut Step<'_>, subject: Subject) -> Result<Vec<Record>> {
    let ((attr, old), object, new) =
        (attrs(step, subject)?, subject.number, xattr::all(step, subject.id)?);
    let had = subject
        .base
        .map_or(Ok(Vec::new()), |base| step.within(base, |step| xattr::all(step, subject.id)))?;
    // Removals come first, or the copy could pass the limit on the total size of its xattrs.
    let gone = had.iter().filter(|own| !new.contains(own)).map(|(name, _)| (name.clone(), None));
    let added = new.iter().filter(|own| !had.contains(own)).cloned();
    let changes = gone.chain(added.map(|(name, value)| (name, Some(value))));
    let mut records =
        Vec::from_iter(changes.map(|(name, value)| Record::Xattr { object, name, value }));
    let compared = |attr: Attr| (attr.version, attr.meta, attr.class);
    if !records.is_empty() || old.map(compared) != Some(compared(attr)) {
        records.push(Record::Attributes { object, meta: attr.meta, class: attr.class.portable() });
    }
    Ok(records)
}
