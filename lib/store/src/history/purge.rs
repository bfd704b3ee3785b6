//! Erases from history every file that has had a name.
//!
//! A file's attributes go first, which hides it from every instant, and its names last, so that a
//! purge that was cut short can be run again.

use super::{
    Proceed, forget, keep, loans, snapshot,
    sweep::{self, Want},
    trail,
};
use crate::{
    EdgeId, Error, ObjectId, Refusal, Result, Store, Txn,
    catalog::{
        Holding, Key, Past,
        key::{Field, PREFIX_BYTES},
    },
    index::{self, Edge, Trail},
    object::{self, Kind},
    objects::Layer,
};
use std::{collections::BTreeSet, ops::ControlFlow};

const RECORDS_PER_STEP: usize = if cfg!(test) { 3 } else { 32 };

/// Something that needs bytes which a purge would erase.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Obstacle {
    Snapshot(Vec<u8>),
    Transaction,
    /// A file that once had the name is still there, under this one.
    Name(String),
    /// A file that once had the name is deleted, but still open.
    Open,
    /// This file, or its history, is a clone of a version.
    Clone(String),
}

#[derive(Clone, Debug, Default)]
pub struct Report {
    /// Unless this is empty, the purge is not complete.
    pub obstacles: BTreeSet<Obstacle>,
    pub files: u64,
    /// Whether the name still has a file, whose present contents remain.
    pub is_present: bool,
    /// The files from which a purged one was cloned. They have the same bytes.
    pub origins: Vec<Trail>,
}

struct Purge<'a> {
    store: &'a Store,
    files: BTreeSet<ObjectId>,
    present: Option<ObjectId>,
    origins: BTreeSet<ObjectId>,
    obstacles: BTreeSet<Obstacle>,
}

/// Up to a step's worth of the past of the keys that begin with `prefix`, from the record `from` on.
fn batch(tx: &mut Txn<'_>, prefix: &[u8], from: Option<&Key>) -> Result<Vec<Past>> {
    let first = Key::moved(prefix, crate::catalog::key::Space::Past);
    tx.gather(from.unwrap_or(&first), prefix.len(), RECORDS_PER_STEP, Past::from_record)
}

impl Purge<'_> {
    /// Runs `work` on each past record under `prefix`, and gathers what it returns.
    fn each<T>(
        &self,
        prefix: &[u8],
        work: impl Fn(&mut Txn<'_>, &Past) -> Result<Vec<T>>,
    ) -> Result<Vec<T>> {
        let (mut from, mut found) = (None, Vec::new());
        loop {
            let (next, more) = self.store.run(|tx| {
                let batch = batch(tx, prefix, from.as_ref())?;
                let more = batch.iter().map(|past| work(tx, past)).collect::<Result<Vec<_>>>()?;
                Ok((batch.last().map(|last| last.record_key().successor()), more))
            })?;
            found.extend(more.into_iter().flatten());
            from = next;
            if from.is_none() {
                return Ok(found);
            }
        }
    }

    fn obstacles_to(&self, tx: &mut Txn<'_>, past: &Past) -> Result<Vec<Obstacle>> {
        let mut found =
            Vec::from_iter(tx.state.drafts.see(&past.life()).then_some(Obstacle::Transaction));
        if snapshot::first_from(tx, past.birth)?.is_some_and(|at| at < past.death) {
            let seeing = snapshot::list(tx)?
                .into_iter()
                .filter(|snapshot| past.life().contains(&snapshot.at));
            found.extend(seeing.map(|snapshot| Obstacle::Snapshot(snapshot.name)));
        }
        let mut from = ObjectId::default();
        while let Some(extent) = past.extent()?.filter(|extent| extent.holding == Holding::Own)
            && let Some(borrower) = loans::borrower(tx, past.object, from)?
        {
            if !self.files.contains(&borrower)
                && loans::want_of(tx, borrower, &extent)? > Want::Nobody
            {
                let is_draft =
                    object::find(tx, borrower)?.is_some_and(|attr| attr.class.is_shadow());
                found.push(if is_draft {
                    Obstacle::Transaction
                } else {
                    Obstacle::Clone(trail(tx, borrower)?.to_string())
                });
            }
            from = borrower.next();
        }
        Ok(found)
    }

    fn survey(&mut self, file: ObjectId) -> Result<()> {
        let whole = &object::key(file)[..PREFIX_BYTES - 1].to_vec();
        self.obstacles.extend(self.each(whole, |tx, past| self.obstacles_to(tx, past))?);
        self.origins.extend(self.each(&Key::object(file, Field::Extent), |_, past| {
            Ok(past
                .extent()?
                .into_iter()
                .filter_map(|extent| {
                    if let Holding::Borrowed(owner) = extent.holding { Some(owner) } else { None }
                })
                .collect())
        })?);
        if Some(file) != self.present {
            self.obstacles.extend(self.store.run(|tx| {
                if object::find(tx, file)?.is_none() {
                    return Ok(None);
                }
                let has_name = !index::edges_to(tx, file, EdgeId::default(), 1)?.is_empty();
                Ok(Some(if has_name {
                    Obstacle::Name(trail(tx, file)?.to_string())
                } else {
                    Obstacle::Open
                }))
            })?);
        }
        Ok(())
    }

    /// Forgets the past records under `prefix`, unless something has come to need them meanwhile.
    fn erase(&mut self, prefix: &[u8]) -> Result<()> {
        let found = self.each(prefix, |tx, past| {
            let obstacles = self.obstacles_to(tx, past)?;
            let own = past.extent()?.filter(|extent| extent.holding == Holding::Own);
            let is_borrowed =
                own.map(|extent| loans::want(tx, past.object, &extent)).transpose()?
                    > Some(Want::Nobody);
            if obstacles.is_empty() && !is_borrowed {
                if past.field == Field::Back {
                    forget_edge(tx, past)?;
                }
                forget(tx, past)?;
            }
            Ok(obstacles)
        })?;
        self.obstacles.extend(found);
        Ok(())
    }
}

/// Forgets the records that an edge had in its index.
fn forget_edge(tx: &mut Txn<'_>, back: &Past) -> Result<()> {
    let [name, slot, _] = Edge::from_record(&back.key, &back.value)?.keys();
    for key in [name, slot] {
        let twin = Past::outliving(&mut tx.state.tree, &key, back.birth)?;
        twin.filter(|twin| twin.life() == back.life()).map_or(Ok(()), |twin| forget(tx, &twin))?;
    }
    Ok(())
}

/// Erases nothing if it finds an obstacle. Afterwards the bytes are in free blocks; see [`crate::wipe`].
pub fn run(store: &Store, index: ObjectId, name: &[u8], proceed: Proceed<'_>) -> Result<Report> {
    store.reclaim()?;
    let present = store.run(|tx| index::find(tx, index, name))?;
    if present.as_ref().is_some_and(|edge| edge.kind == Kind::Index) {
        return Err(Refusal::IsIndex.into());
    }
    let present = present.filter(|edge| !edge.is_stub()).map(|edge| edge.target);
    let (origins, obstacles) = Default::default();
    let mut purge =
        Purge { store, files: present.into_iter().collect(), present, origins, obstacles };
    purge.files.extend(purge.each(&Edge::name_key(index, name).with(&[0]), |_, past| {
        let edge = Edge::from_record(&past.key, &past.value)?;
        Ok(Vec::from_iter((edge.kind != Kind::Index && !edge.is_stub()).then_some(edge.target)))
    })?);
    let files = purge.files.clone();
    files.iter().try_for_each(|&file| purge.survey(file))?;
    // The second round of extents frees those that were borrowed by others of the first.
    for field in
        [Field::Main, Field::Inline, Field::Xattr, Field::Extent, Field::Extent, Field::Back]
    {
        for &file in &files {
            if purge.obstacles.is_empty() {
                while store.run(|tx| keep::release_file(tx, file))? {}
                purge.erase(&Key::object(file, field))?;
            }
            proceed().then_some(()).ok_or(Error::Abandoned)?;
        }
    }
    if purge.obstacles.is_empty() {
        sweep::run(store, proceed, &|_| sweep::Fate::Stay, &mut |_, _| ())?;
    }
    let origins = store.run(|tx| {
        let mut trails = Vec::new();
        for &origin in purge.origins.difference(&files) {
            let mut has_extents = !Layer::present(origin).extents(tx, 0..u64::MAX, 1)?.is_empty();
            Past::scan(
                &mut tx.state.tree,
                &Key::object(origin, Field::Extent),
                PREFIX_BYTES,
                |_| {
                    has_extents = true;
                    Ok(ControlFlow::Break(()))
                },
            )?;
            trails.extend(has_extents.then(|| trail(tx, origin)).transpose()?);
        }
        Ok(trails)
    })?;
    Ok(Report {
        obstacles: purge.obstacles,
        files: files.len() as u64,
        is_present: present.is_some(),
        origins,
    })
}
