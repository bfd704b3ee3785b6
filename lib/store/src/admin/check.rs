//! The offline check of an image. It verifies the checksum of every copy of every block, compares
//! the cylinder maps with the catalog, and has `audit` compare the catalog's records with one
//! another.
//!
//! Invariants: it writes nothing. The log is replayed in memory only.

use crate::admin::{audit, scrub};
use crate::base::error::{Error, OpenError, Result};
use crate::base::units::{BlockNo, CylinderNo};
use crate::btree::walk::{self, Visit};
use crate::cylinders::maps::CylinderMaps;
use crate::device::disk::Disk;
use crate::device::volume::{Health, ReadMode};
use crate::format::cylinder_map::{MapEntry, MapPage};
use crate::format::superblock::Superblock;
use crate::runtime::election;
use crate::runtime::recovery::{Loaded, OnLogDamage, resume_commits};
use crate::store::handle::{Options, Store};
use std::collections::BTreeMap;
use std::sync::Arc;

/// Problems listed one by one; any more are only counted.
const PROBLEMS_LISTED_MAX: usize = 1000;

/// What a check found.
#[derive(Clone, Debug, Default)]
pub struct Report {
    /// How many files and indices the image has.
    pub objects: u64,
    /// How many blocks the files of the present own.
    pub data_blocks: u64,
    /// How many nodes the catalog has.
    pub catalog_nodes: u64,
    /// How many problems were found, listed or not.
    pub problem_count: u64,
    /// The first thousand problems, in words.
    pub problems: Vec<String>,
}

impl Report {
    /// Whether no problem was found.
    pub fn is_sound(&self) -> bool {
        self.problem_count == 0
    }

    fn add(&mut self, problem: impl ToString) {
        self.problem_count += 1;
        if self.problems.len() < PROBLEMS_LISTED_MAX {
            self.problems.push(problem.to_string());
        }
    }

    /// Adds damage to the report and returns `None`, so that the check goes on. Any other error is
    /// passed on.
    fn tolerate<T>(&mut self, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Err(Error::Damaged(damage)) => self.add(damage),
            other => return other.map(Some),
        }
        Ok(None)
    }
}

/// Checks the replicas of one image, as they will be once their log is replayed.
pub fn run(disks: Vec<Arc<dyn Disk>>, options: Options) -> Result<Report, OpenError> {
    let mut report = Report::default();
    let (volume, superblock) = election::elect(disks)?;
    for replica in volume.replicas().iter().filter(|replica| replica.health() == Health::Current) {
        for place in Superblock::find(&*replica.disk)?.damaged {
            report.add(format!("{}: a superblock is damaged (block {place})", replica.disk.name()));
        }
        for copy in replica.disk.encryption().into_iter().flat_map(|disk| disk.damaged_headers()) {
            let (name, place) = (replica.disk.name(), copy.place);
            report.add(format!("{name}: a copy of the key's header is damaged (block {place})"));
        }
    }
    let mut loaded = Loaded::new(volume, superblock, options);
    let nodes_lost = check_nodes(&loaded.store, &mut report)?;
    let replayed = loaded.replay(OnLogDamage::Refuse);
    report.tolerate(replayed)?;
    let store = &loaded.store;
    if !loaded.lost_maps.is_empty() {
        report.add("a page of the cylinder table is damaged");
    }
    if !nodes_lost {
        let checked = check_maps(store, &loaded.lost_maps, &mut report);
        report.tolerate(checked)?;
        check_logged_data(store, &mut report);
        // A commit that a crash cut short is finished in memory, as a restart would finish it.
        store.state().set_read_only();
        report.tolerate(resume_commits(store))?;
        let audited = audit::run(store, |finding| report.add(finding));
        report.tolerate(audited)?;
    }
    let state = store.state();
    (report.objects, report.data_blocks) = (state.totals().objects, state.totals().data_blocks);
    report.catalog_nodes = state.tree().nodes();
    Ok(report)
}

/// Reads both copies of every node, and says whether any node is lost.
fn check_nodes(store: &Store, report: &mut Report) -> Result<bool> {
    let root = store.engine.maps.lock().root;
    let (mut lost, mut nodes, mut bad_copies) = (false, 0, store.engine.volume.bad_copies.get());
    let walked = walk::walk(
        &store.engine.volume,
        root,
        ReadMode::AllCopies,
        &mut |Visit { pointer, node }| {
            nodes += 1;
            let bad_before =
                std::mem::replace(&mut bad_copies, store.engine.volume.bad_copies.get());
            if report.tolerate(node)?.is_none() {
                lost = true;
            } else if bad_copies > bad_before {
                let [a, b] = pointer.blocks;
                report.add(format!("one copy of a catalog node is damaged (block {a} or {b})"));
            }
            Ok(())
        },
    );
    lost |= report.tolerate(walked)?.is_none();
    if !lost && nodes != root.nodes {
        report.add(format!("the catalog has {nodes} nodes, but {} are recorded", root.nodes));
    }
    Ok(lost)
}

/// Compares each map with what the catalog implies, and verifies the data.
fn check_maps(store: &Store, lost_maps: &[CylinderNo], report: &mut Report) -> Result<()> {
    let maps = store.engine.maps.lock();
    let cylinders: Vec<_> = maps.geometry.all_cylinders().collect();
    let disputed = maps.builder().run(&cylinders, |cylinder, pages| {
        if lost_maps.binary_search(&cylinder).is_err() {
            let bad_before = store.engine.volume.bad_copies.get();
            let agrees = map_agrees(&maps, cylinder, &pages);
            match report.tolerate(agrees)? {
                Some(false) => {
                    report.add(format!("the map of cylinder {cylinder} disagrees with the catalog"))
                }
                Some(true) if store.engine.volume.bad_copies.get() > bad_before => {
                    report.add(format!("one replica's map of cylinder {cylinder} is damaged"));
                }
                _ => {}
            }
        }
        for (&number, page) in &pages {
            let files = page.taken(number).filter(|(_, entry)| entry.owner.data().is_some());
            let entries: Vec<_> = files
                .map(|(offset, entry)| (maps.geometry.block(cylinder, offset), entry))
                .collect();
            check_data(store, &entries, report);
        }
        Ok(())
    })?;
    disputed.iter().for_each(|block| {
        report.add(format!("block {block} is claimed twice, or cannot hold data"))
    });
    Ok(())
}

/// Whether a cylinder's stored map equals the pages that the catalog implies.
fn map_agrees(
    maps: &CylinderMaps,
    cylinder: CylinderNo,
    implied: &BTreeMap<u32, MapPage>,
) -> Result<bool> {
    if implied.is_empty() && maps.summary(cylinder).header.current().is_none() {
        return Ok(maps.summary(cylinder).taken == 0);
    }
    let header = maps.read_header(cylinder, ReadMode::AllCopies)?;
    let taken = implied.iter().flat_map(|(&number, page)| page.taken(number));
    let mut agrees = taken.map(|(offset, _)| offset as usize).eq(header.taken.iter_ones())
        && header.taken.count_ones() == maps.summary(cylinder).taken.into();
    let blank = MapPage::default();
    for number in 0..maps.geometry.map_pages() {
        let stored = maps.read_page(cylinder, &header, number, ReadMode::AllCopies)?;
        agrees &= *stored.0 == *implied.get(&number).unwrap_or(&blank).0;
    }
    Ok(agrees)
}

/// Verifies file data against the checksums in its map entries.
fn check_data(store: &Store, entries: &[(BlockNo, MapEntry)], report: &mut Report) {
    let bad_before = store.engine.volume.bad_copies.get();
    let lost = scrub::verify(store, entries);
    if let (true, Some((first, _))) =
        (lost.is_empty() && store.engine.volume.bad_copies.get() > bad_before, entries.first())
    {
        report.add(format!("one replica has damaged data at or after block {first}"));
    }
    lost.into_iter()
        .filter_map(|(block, entry)| scrub::describe(store, block, entry))
        .for_each(|what| report.add(what));
}

/// Verifies the data written since the last checkpoint, which the maps do not show yet.
fn check_logged_data(store: &Store, report: &mut Report) {
    let state = store.state();
    let carried = state.carried_blocks();
    let intentions = state.intentions().to_vec();
    drop(state);
    for intention in
        intentions.iter().filter(|i| i.is_new_allocation() && !carried.contains(&i.run.start))
    {
        let entries: Vec<_> =
            intention.run.blocks().zip((0..).map(|index| intention.entry(index))).collect();
        let lost = scrub::verify(store, &entries).into_iter();
        lost.filter_map(|(block, entry)| scrub::describe(store, block, entry))
            .for_each(|what| report.add(what));
    }
}
