//! Purging: erasing from history every file that a path has named, such as one that held a
//! password.
//!
//! A purge first finds its [`Subjects`]. It then looks for any [`Obstacle`]: something that still
//! needs their bytes. Only if there is none does it remove their past records.
//!
//! Invariants:
//! - No record of a subject is removed while a snapshot, a transaction or a clone needs it.
//! - A file's attributes go first, which hides it from every instant. Its names go last, so that a
//!   purge that was cut short finds the file again when it is repeated.

use crate::base::error::{Error, Refusal, Result};
use crate::base::object_path::ObjectPath;
use crate::base::proceed::Proceed;
use crate::base::sabotage::Sabotage;
use crate::base::units::{EdgeId, Instant, ObjectId};
use crate::features::compressor::expand;
use crate::features::forks::lifetime;
use crate::features::gc::reclaim;
use crate::features::history::lineage::{self, Binding, Exit, Route};
use crate::features::history::sweep::{self, SweepAction};
use crate::features::history::twins::{self, Twins};
use crate::features::history::unnamed;
use crate::features::transactions::large;
use crate::format::attr::Kind;
use crate::format::edge::Edge;
use crate::format::extent::{Extent, Ownership};
use crate::format::fork::Fork;
use crate::format::key::{Field, Key, PREFIX_BYTES, Space, attr_key};
use crate::format::past::{NeededBy, Past};
use crate::mvcc::extent_map::ExtentMap;
use crate::mvcc::step::Step;
use crate::mvcc::{loans, needed_by, past_records, pins, snapshot};
use crate::objects::contents::inline_key;
use crate::objects::{edge, index, keep, object, paths};
use crate::store::handle::Store;
use std::collections::BTreeSet;
use std::ops::ControlFlow;

/// How many small files with the same bytes a purge reports as origins, and how many as equals.
const EQUALS_MAX: usize = 8;
/// How many past records one step looks at.
const RECORDS_PER_STEP: usize = if cfg!(test) { 3 } else { 32 };

/// Something that needs bytes which a purge would erase.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Obstacle {
    /// The snapshot with this name sees a version of a file.
    Snapshot(Vec<u8>),
    /// An open transaction sees a version of a file, or has cloned one.
    Transaction,
    /// A file that once had the purged name still exists, at this path.
    Name(String),
    /// A file that once had the purged name is deleted, but still open.
    Open,
    /// The file at this path, or its history, is a clone of a version that is to be purged. Or the
    /// fork at this path has such a version.
    Clone(String),
}

/// The result of a purge.
#[derive(Clone, Debug, Default)]
pub struct Report {
    /// What prevented the purge. Unless this is empty, the purge is not complete.
    pub obstacles: BTreeSet<Obstacle>,
    /// How many files the purge covered.
    pub files: u64,
    /// Whether the path still names a file. Its present contents are not erased.
    pub is_present: bool,
    /// The files from which a purged one was cloned. They have the same bytes, and are not erased.
    pub origins: Vec<ObjectPath>,
}

/// The files that a purge is to erase.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Subjects {
    /// Every file that the path has named.
    pub files: BTreeSet<ObjectId>,
    /// Those of the files that may keep their present contents, because the path still names them.
    pub present: BTreeSet<ObjectId>,
    /// Whether the path has named an index too. That is left alone.
    pub any_index: bool,
    /// Where the path has led to other members of the cluster.
    pub exits: BTreeSet<Exit>,
}

/// The result of [`erase`]: a [`Report`], and further places where the same bytes are.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Findings {
    /// What was purged, or what prevented it.
    pub report: Report,
    /// A few other small files, or their histories, that have the same bytes as a purged one.
    pub equals: Vec<ObjectPath>,
}

impl Subjects {
    /// Every file that any of the routes has named.
    pub fn along(store: &Store, routes: &[Route]) -> Result<Self> {
        let mut subjects = Self::default();
        for route in
            routes.iter().filter(|route| route.names.len() == 1 || !Sabotage::ShallowPurge.is_on())
        {
            let lineage = lineage::trace(store, route)?;
            subjects.exits.extend(lineage.exits);
            for Binding { edge, life } in lineage.bindings {
                if edge.kind == Kind::Index {
                    subjects.any_index = true;
                    continue;
                }
                subjects.files.insert(edge.target);
                subjects.present.extend((life.end == Instant::NEVER).then_some(edge.target));
            }
        }
        Ok(subjects)
    }

    /// Frees what can be freed, and then says whether any of the files is unreachable but still
    /// exists, as when it is deleted but open. Such an obstacle may soon go, so a caller can wait.
    pub fn any_awaiting_free(&self, store: &Store) -> Result<bool> {
        reclaim::reclaim(store)?;
        for &file in self.files.difference(&self.present) {
            let lingers = store.run(|step| {
                let is_own = object::find(step, file)?.is_some_and(|attr| !attr.class.is_portal());
                let start = paths::path_to(step, ObjectId::ROOT, file)?.start;
                Ok(is_own && start != ObjectId::ROOT && start != ObjectId::EXPORTS)
            })?;
            if lingers {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// A purge in progress. `files` and `present` are those of its [`Subjects`].
struct Purge<'a> {
    store: &'a Store,
    files: &'a BTreeSet<ObjectId>,
    present: &'a BTreeSet<ObjectId>,
    /// The files whose blocks a purged file has borrowed.
    origins: BTreeSet<ObjectId>,
    obstacles: BTreeSet<Obstacle>,
}

/// Up to [`RECORDS_PER_STEP`] past records whose original keys begin with `prefix`. It starts at
/// `from`, if that is given.
fn batch(step: &mut Step<'_>, prefix: &[u8], from: Option<&Key>) -> Result<Vec<Past>> {
    let first = Key::moved(prefix, Space::Past);
    step.gather(from.unwrap_or(&first), prefix.len(), RECORDS_PER_STEP, Past::from_record)
}

impl Purge<'_> {
    /// Runs `work` on each past record under `prefix`, and gathers what it returns.
    fn for_each_past<T>(
        &self,
        prefix: &[u8],
        work: impl Fn(&mut Step<'_>, &Past) -> Result<Vec<T>>,
    ) -> Result<Vec<T>> {
        let (mut from, mut found) = (None, Vec::new());
        loop {
            let (next, more) = self.store.run(|step| {
                let batch = batch(step, prefix, from.as_ref())?;
                let more = batch.iter().map(|past| work(step, past)).collect::<Result<Vec<_>>>()?;
                Ok((batch.last().map(|last| last.record_key().successor()), more))
            })?;
            found.extend(more.into_iter().flatten());
            from = next;
            if from.is_none() {
                return Ok(found);
            }
        }
    }

    /// The snapshots, transactions, forks and clones that need one past record. A clone that is
    /// being purged too does not count, and nor does a fork that only automatic history still
    /// shows.
    fn obstacles_to(&self, step: &mut Step<'_>, past: &Past) -> Result<Vec<Obstacle>> {
        let mut found = Vec::from_iter(
            step.tables.drafts.any_sees(&past.life()).then_some(Obstacle::Transaction),
        );
        if snapshot::first_from(step, past.birth)?.is_some_and(|at| at < past.death) {
            let seeing = snapshot::list(step)?
                .into_iter()
                .filter(|snapshot| past.life().contains(&snapshot.at));
            found.extend(seeing.map(|snapshot| Obstacle::Snapshot(snapshot.name)));
        }
        for fork in forks_needing(step, past)? {
            if past.life().contains(&fork.at)
                && step.tables.forks.need(fork.first) > NeededBy::History
            {
                found.push(Obstacle::Clone(paths::last_path_to(step, fork.top())?.to_string()));
            }
        }
        if let Some(extent) = past.extent()?.filter(Extent::is_original) {
            found.extend(self.borrowers(step, past.object, &extent)?);
        }
        Ok(found)
    }

    /// The clones and transactions, other than subjects, that use the blocks of an extent of `file`.
    fn borrowers(
        &self,
        step: &mut Step<'_>,
        file: ObjectId,
        extent: &Extent,
    ) -> Result<Vec<Obstacle>> {
        let (mut found, mut from) = (Vec::new(), ObjectId::default());
        while let Some(borrower) = loans::borrower(step, file, from)? {
            if !self.files.contains(&borrower)
                && needed_by::one_borrower(step, borrower, extent)? > NeededBy::Nobody
            {
                let is_draft =
                    object::find(step, borrower)?.is_some_and(|attr| attr.class.is_shadow());
                found.push(if is_draft {
                    Obstacle::Transaction
                } else {
                    Obstacle::Clone(paths::last_path_to(step, borrower)?.to_string())
                });
            }
            from = borrower.next();
        }
        Ok(found)
    }

    /// Gets rid of the overwritten bytes that remain in the compressed units of a present file.
    fn expand_units(&mut self, file: ObjectId) -> Result<()> {
        for owner in expand::partial_units(self.store, file)? {
            if !expand::unit(self.store, file, &owner)? {
                let path = self.store.run(|step| paths::last_path_to(step, file))?;
                self.obstacles.insert(Obstacle::Clone(path.to_string()));
            }
        }
        Ok(())
    }

    /// Notes the obstacles to purging one file, and the files that it was cloned from.
    fn find_obstacles(&mut self, file: ObjectId) -> Result<()> {
        let all_fields = &attr_key(file)[..PREFIX_BYTES - 1].to_vec();
        self.obstacles
            .extend(self.for_each_past(all_fields, |step, past| self.obstacles_to(step, past))?);
        for owner in expand::partial_units(self.store, file)? {
            let borrowers = self.store.run(|step| self.borrowers(step, file, &owner))?;
            self.obstacles.extend(borrowers);
        }
        self.origins.extend(self.for_each_past(&Key::object(file, Field::Extent), |_, past| {
            Ok(past
                .extent()?
                .into_iter()
                .filter_map(|extent| {
                    if let Ownership::Borrowed(owner) = extent.ownership {
                        Some(owner)
                    } else {
                        None
                    }
                })
                .collect())
        })?);
        self.origins.extend(self.store.tables().forks.of(file).map(|fork| fork.down(file)));
        if !self.present.contains(&file) {
            self.obstacles.extend(self.store.run(|step| {
                if object::find(step, file)?.is_none_or(|attr| attr.class.is_portal()) {
                    return Ok(None);
                }
                let has_name = !edge::edges_to(step, file, EdgeId::default(), 1)?.is_empty();
                Ok(Some(if has_name {
                    Obstacle::Name(paths::last_path_to(step, file)?.to_string())
                } else {
                    Obstacle::Open
                }))
            })?);
        }
        Ok(())
    }

    /// Looks for copies of small files, which borrow no blocks and so have no loan record. Each
    /// clone that it finds is an obstacle.
    fn find_twins(&mut self, proceed: Proceed<'_>) -> Result<Twins> {
        let mut small_records = Vec::new();
        for &file in self.files.iter().filter(|_| !Sabotage::UnseenTwin.is_on()) {
            for field in [Field::Inline, Field::Xattr] {
                small_records.extend(
                    self.for_each_past(&Key::object(file, field), |_, past| {
                        Ok(vec![past.clone()])
                    })?,
                );
            }
        }
        let twins = twins::find(self.store, self.files, &small_records, proceed)?;
        for &clone in &twins.clones {
            let path = self.store.run(|step| paths::last_path_to(step, clone))?;
            self.obstacles.insert(Obstacle::Clone(path.to_string()));
        }
        Ok(twins)
    }

    /// Removes the past records under `prefix`. Each is checked again in the step that removes it,
    /// because a snapshot or a clone may have come to need it since the search for obstacles.
    fn erase(&mut self, prefix: &[u8]) -> Result<()> {
        let found = self.for_each_past(prefix, |step, past| {
            let obstacles = self.obstacles_to(step, past)?;
            if !obstacles.is_empty() || is_borrowed(step, past)? {
                return Ok(obstacles);
            }
            // A fork must not find a hole where the bytes were, or miss the file in its base.
            if past.field != Field::Xattr && !forks_needing(step, past)?.is_empty() {
                return past_records::erase(step, past).map(|()| obstacles);
            } else if past.field == Field::Back {
                forget_edge(step, past)?;
            }
            past_records::remove(step, past)?;
            Ok(obstacles)
        })?;
        self.obstacles.extend(found);
        Ok(())
    }

    /// Removes the past of files that never had a name. No view leads to them, so only the extents
    /// that a clone has borrowed must stay.
    fn erase_unnamed(&self, files: &[ObjectId], proceed: Proceed<'_>) -> Result<()> {
        for &file in files {
            for field in [Field::Main, Field::Inline, Field::Xattr, Field::Extent] {
                self.for_each_past::<()>(&Key::object(file, field), |step, past| {
                    if !is_borrowed(step, past)? {
                        past_records::remove(step, past)?;
                    }
                    Ok(Vec::new())
                })?;
            }
            proceed().then_some(()).ok_or(Error::Abandoned)?;
        }
        Ok(())
    }
}

/// The forks that have a past record in their source or their base.
fn forks_needing(step: &mut Step<'_>, past: &Past) -> Result<Vec<Fork>> {
    let mut found = Vec::new();
    pins::each_fork(step, past, |forks, first| {
        found.extend(forks.of(first));
        ControlFlow::Continue(())
    })?;
    Ok(found)
}

/// Whether a past record owns blocks that another file, or its history, still maps.
fn is_borrowed(step: &mut Step<'_>, past: &Past) -> Result<bool> {
    let own = past.extent()?.filter(|extent| extent.ownership == Ownership::Own);
    Ok(own.map(|extent| needed_by::any_borrower(step, past.object, &extent)).transpose()?
        > Some(NeededBy::Nobody))
}

/// Given the past record of an edge under its target, removes the two that the same edge has under
/// its index: one by name and one by slot.
fn forget_edge(step: &mut Step<'_>, back: &Past) -> Result<()> {
    let [name, slot, _] = Edge::from_record(&back.key, &back.value)?.keys();
    for key in [name, slot] {
        let record = step.past_outliving(&key, back.birth)?;
        record
            .filter(|record| record.life() == back.life())
            .map_or(Ok(()), |record| past_records::remove(step, &record))?;
    }
    Ok(())
}

/// Purges the files that one name of an index has had. See [`erase`].
pub fn run(store: &Store, index: ObjectId, name: &[u8], proceed: Proceed<'_>) -> Result<Report> {
    if store
        .run(|step| index::find(step, index, name))?
        .is_some_and(|edge| edge.kind == Kind::Index)
    {
        return Err(Refusal::IsIndex.into());
    }
    let subjects = Subjects::along(store, &[Route::new(index, vec![name.into()])])?;
    erase(store, &subjects, proceed).map(|findings| findings.report)
}

/// Erases the history of the subjects. If it finds an obstacle at the start, it reports that and
/// erases nothing that a view can see.
///
/// The erased bytes remain in free blocks of the image until [`crate::wipe`] overwrites them.
pub fn erase(store: &Store, subjects: &Subjects, proceed: Proceed<'_>) -> Result<Findings> {
    large::finish(store)?;
    reclaim::reclaim(store)?;
    lifetime::review(store, proceed)?;
    let (Subjects { files, present, .. }, (origins, obstacles)) = (subjects, Default::default());
    let mut purge = Purge { store, files, present, origins, obstacles };
    // Unnamed files may have borrowed blocks from the subjects, or lent blocks to them. So they are
    // erased both before the subjects and after.
    let mut unnamed = unnamed::find(store, proceed)?;
    unnamed.retain(|file| !files.contains(file));
    purge.erase_unnamed(&unnamed, proceed)?;
    files.iter().try_for_each(|&file| purge.find_obstacles(file))?;
    let twins = purge.find_twins(proceed)?;
    // Extents come twice. The first round skips those that another subject has borrowed, and
    // removes the borrowers. The second can then free them.
    for field in
        [Field::Main, Field::Inline, Field::Xattr, Field::Extent, Field::Extent, Field::Back]
    {
        for &file in files {
            if purge.obstacles.is_empty() {
                while store.run(|step| keep::release_file(step, file))? {}
                purge.erase(&Key::object(file, field))?;
            }
            proceed().then_some(()).ok_or(Error::Abandoned)?;
        }
    }
    if purge.obstacles.is_empty() {
        purge.erase_unnamed(&unnamed, proceed)?;
        sweep::run(store, proceed, &|_| SweepAction::Stay, &mut |_, _| ())?;
        present.iter().try_for_each(|&file| purge.expand_units(file))?;
    }
    let mut origins = store.run(|step| {
        let mut found = Vec::new();
        for &origin in purge.origins.difference(files) {
            let mut has_extents = step.present_value(&inline_key(origin))?.is_some()
                || !ExtentMap::present(origin).extents(step, 0..u64::MAX, 1)?.is_empty();
            step.scan_past(&Key::object(origin, Field::Extent), PREFIX_BYTES, |_| {
                has_extents = true;
                Ok(ControlFlow::Break(()))
            })?;
            found.extend(has_extents.then(|| paths::last_path_to(step, origin)).transpose()?);
        }
        Ok(found)
    })?;
    let paths_of = |files: BTreeSet<ObjectId>| {
        let found = files
            .into_iter()
            .take(EQUALS_MAX)
            .map(|file| store.run(|step| paths::last_path_to(step, file)));
        found.collect::<Result<Vec<_>>>()
    };
    // An origin can be found in both ways, and two can have had one path.
    for path in paths_of(twins.origins)? {
        if !origins.contains(&path) {
            origins.push(path);
        }
    }
    let report = Report {
        obstacles: purge.obstacles,
        files: files.len() as u64,
        is_present: !present.is_empty(),
        origins,
    };
    Ok(Findings { report, equals: paths_of(twins.equals)? })
}
