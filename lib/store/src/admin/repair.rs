//! The offline repair. Most of what an image records is recorded twice, so a lost copy can be
//! rebuilt from the other. This does that, and reports what could not be rebuilt. In order:
//!
//! 1. Rebuild the catalog around lost nodes, and replay as much of the log as is sound.
//! 2. Give files back the blocks that the cylinder maps say they own.
//! 3. Mend the records until they agree.
//! 4. Rebuild the cylinder maps, and scrub.
//!
//! Invariants: a file keeps its name only if its bytes and size are certain, and otherwise goes to
//! `lost+found`. Each stage can be repeated, so a repair that is interrupted can be run again.

use crate::admin::audit::{self, Finding, Tally};
use crate::admin::{salvage, scrub};
use crate::base::block::BLOCK_BYTES;
use crate::base::error::{Error, OpenError, Refusal, Result};
use crate::base::object_path::{ObjectPath, printable};
use crate::base::retention::RetentionPolicy;
use crate::base::units::{EdgeId, Gid, ObjectId, PassId, Uid};
use crate::device::disk::Disk;
use crate::features::history::thinning;
use crate::format::attr::{Attr, Kind, SIZE_MAX, Template};
use crate::format::edge::Edge;
use crate::format::key::{Field, Key, graph_key};
use crate::format::name;
use crate::format::totals::HistoryTotals;
use crate::mvcc::step::Step;
use crate::mvcc::{loans, masks};
use crate::objects::account::{self, Account, Quota};
use crate::objects::edge::{self, EdgeRecords};
use crate::objects::index::{self, Removal};
use crate::objects::queue::{self, ReclaimCause};
use crate::objects::{object, paths};
use crate::runtime::election;
use crate::runtime::recovery::{Loaded, OnLogDamage};
use crate::store::handle::{Options, Store};
use std::sync::Arc;

/// Each round mends one kind of fault, and may uncover the next.
const ROUNDS_MAX: usize = 16;

/// What a repair did, in words.
#[derive(Clone, Debug, Default)]
pub struct Report {
    /// What was put right.
    pub mended: Vec<String>,
    /// What is gone.
    pub lost: Vec<String>,
}

/// What an object lost with its records.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Loss {
    /// All of a file's data.
    Contents,
    /// A file's attributes. Its data is there, but its size is known only in whole blocks.
    FileAttributes,
    /// An index's attributes.
    IndexAttributes,
    /// This many blocks of a file.
    Blocks(u64),
    /// This many entries of an index.
    Entries(u64),
    /// Some of its extended attributes.
    Xattrs,
}

/// Repairs the replicas of one image, in place.
pub fn run(disks: Vec<Arc<dyn Disk>>, options: Options) -> Result<Report, OpenError> {
    let mut report = Report::default();
    let (volume, superblock) = election::elect(disks)?;
    let mut loaded = Loaded::new(volume, superblock, options);
    let lost_nodes = salvage::catalog(&loaded.store)?;
    if lost_nodes > 0 {
        report.mended.push(format!("rebuilt the catalog around {lost_nodes} lost node(s)"));
    }
    if let Some(position) = loaded.replay(OnLogDamage::Truncate)? {
        let seconds = loaded.store.state().totals().clock.0 / 1_000_000_000;
        report.lost.push(format!(
            "every change after Unix time {seconds}: the log is damaged at position {position}"
        ));
    }
    // The repair's own steps are not to be seen as history.
    loaded.store.ladder = RetentionPolicy::OFF;
    let store = loaded.start()?;
    let adopted = salvage::object_maps(&store)?;
    if adopted > 0 {
        report
            .mended
            .push(format!("gave {adopted} block(s) back to their files, from the cylinder maps"));
    }
    let losses = reconcile(&store, &mut report)?;
    losses
        .into_iter()
        .try_for_each(|(object, loss)| report_loss(&store, object, loss, &mut report))?;

    store.checkpoint()?;
    let mut maps = store.engine.maps.lock();
    let cylinders: Vec<_> = maps.geometry.all_cylinders().collect();
    maps.rebuild(&cylinders)?;
    drop(maps);
    report.mended.push("rebuilt the cylinder maps from the catalog".into());
    let scrubbed = scrub::run(&store, |_| true)?;
    if scrubbed.repaired > 0 {
        report.mended.push(format!("rewrote {} damaged copies", scrubbed.repaired));
    }
    report.lost.extend(scrubbed.losses);
    Ok(report)
}

/// Mends the records until they agree, and returns what the objects have lost.
fn reconcile(store: &Store, report: &mut Report) -> Result<Vec<(ObjectId, Loss)>> {
    // Only the earliest stage is mended in a round, since its faults cause findings of later
    // stages.
    let stage = |finding: &Finding| match finding {
        Finding::BrokenEdge(_)
        | Finding::Unmasked(..)
        | Finding::LostLoan(..)
        | Finding::UnrecordedLoan { .. } => 0,
        Finding::Attributes(_) => 1,
        Finding::Totals(_) | Finding::Account(..) => 2,
        _ => 3,
    };
    let (mut losses, mut history_is_lost) = (Vec::new(), false);
    for _ in 0..ROUNDS_MAX {
        let mut findings = Vec::new();
        audit::run(store, |finding| findings.push(finding))?;
        let Some(first) = findings.iter().map(stage).min() else { break };
        // The totals are set first: they were counted before this round's changes, which then add
        // to them.
        findings.sort_by_key(|finding| !matches!(finding, Finding::Totals(_)));
        for finding in findings.iter().filter(|finding| stage(finding) == first) {
            match finding {
                Finding::Attributes(tally) => {
                    let lost = salvage::mend(store, |step| restore_attributes(step, tally))?;
                    losses.extend(lost.into_iter().map(|loss| (tally.object, loss)));
                }
                Finding::Unlinked(object) => {
                    let path =
                        salvage::mend(store, |step| link_in_lost_and_found(step, *object, b""))?;
                    report.lost.push(format!("the name of what is now {path}"));
                }
                Finding::Totals(totals) => {
                    let vanished = store.state().totals().objects.saturating_sub(totals.objects);
                    if vanished > 0 {
                        report.lost.push(format!(
                            "{vanished} object(s), of which not even a name remains"
                        ));
                    }
                    let recorded = store.state().totals().history;
                    salvage::mend(store, |step| {
                        let own = step.totals_mut()?;
                        let HistoryTotals {
                            instants, blocks, automatic_bytes, pinned_bytes, ..
                        } = totals.history;
                        own.history = HistoryTotals {
                            instants,
                            blocks,
                            automatic_bytes,
                            pinned_bytes,
                            ..own.history
                        };
                        (own.objects, own.indices, own.data_blocks) =
                            (totals.objects, totals.indices, totals.data_blocks);
                        own.saved_blocks = totals.saved_blocks;
                        own.next_number = own.next_number.max(totals.next_number);
                        Ok(())
                    })?;
                    let sums =
                        |history: HistoryTotals| (history.automatic_bytes, history.pinned_bytes);
                    history_is_lost |= sums(recorded) != sums(totals.history);
                }
                Finding::Account(id, usage) => {
                    let old = salvage::mend(store, |step| {
                        let old = account::get(step, *id)?;
                        account::store(step, *id, Account { usage: *usage, ..old }).map(|()| old)
                    })?;
                    if old.quota == Quota::default() && usage.objects > 0 {
                        let path = store.run(|step| paths::path_to(step, ObjectId::ROOT, *id))?;
                        report.lost.push(format!("{path}: its quota, if it had one"));
                    }
                }
                other => salvage::mend(store, |step| restore_record(step, other))?,
            }
        }
    }
    if history_is_lost {
        // A past record that is missing would read as a hole, or as a name that was not there.
        thinning::drop_automatic(store)?;
        report.lost.push("all automatic history; snapshots and kept versions may have gaps".into());
    }
    let has_lost_any = history_is_lost || !losses.is_empty();
    if has_lost_any && !store.tables().forks.is_empty() {
        report.lost.push("forks may have lost the same, where they had not changed it".into());
    }
    Ok(losses)
}

/// Mends a finding that needs only records written or removed, and loses nothing.
fn restore_record(step: &mut Step<'_>, finding: &Finding) -> Result<()> {
    match finding {
        Finding::BrokenEdge(edge) => edge.write_records(step),
        Finding::Stray(key) | Finding::LostLoan(key, _) => step.write(key.clone(), None),
        Finding::UnrecordedLoan { owner, borrower } => loans::record(step, *owner, *borrower),
        Finding::BrokenSnapshot(snapshot) => snapshot.write_records(step),
        Finding::Unmasked(key, value) => match step.fork_of_key(key) {
            Some(fork) if masks::covering(step, key)?.is_none() => {
                step.mask(&fork, key, Some(value))
            }
            _ => Ok(()),
        },
        Finding::Unmarked(index) => {
            step.put(graph_key(*index, Field::Main), &PassId::default(), &[])
        }
        Finding::Unqueued(file) => queue::enqueue(step, *file, ReclaimCause::Dropped),
        Finding::HomeCycle(index) => link_in_lost_and_found(step, *index, b"").map(drop),
        Finding::Attributes(_)
        | Finding::Unlinked(_)
        | Finding::Totals(_)
        | Finding::Account(..) => Ok(()),
    }
}

/// Makes an object's attributes agree with its records, inventing them if they are lost. Returns
/// what the object has lost.
fn restore_attributes(step: &mut Step<'_>, tally: &Tally) -> Result<Vec<Loss>> {
    let mut losses = Vec::new();
    let attr = if let Some(attr) = tally.attr {
        let blocks = attr.pages.saturating_sub(tally.pages);
        let entries = attr.listing.map_or(0, |listing| listing.edges.saturating_sub(tally.edges));
        losses.extend((attr.inline && tally.inline_bytes.is_none()).then_some(Loss::Contents));
        losses.extend((blocks > 0).then_some(Loss::Blocks(blocks)));
        losses.extend((entries > 0).then_some(Loss::Entries(entries)));
        losses.extend((attr.xattr_bytes > tally.xattr_bytes).then_some(Loss::Xattrs));
        attr
    } else {
        let marked = step.get_bytes(&graph_key(tally.object, Field::Main))?.is_some();
        let is_index = marked || tally.edges > 0 || tally.object == ObjectId::ROOT;
        let kind = tally.kind.unwrap_or(if is_index { Kind::Index } else { Kind::File });
        losses.push(match kind {
            Kind::Index => Loss::IndexAttributes,
            _ if tally.pages > 0 || tally.inline_bytes.is_some() => Loss::FileAttributes,
            _ => Loss::Contents,
        });
        let template = private_template(step, kind)?;
        Attr {
            size: tally.end.saturating_mul(BLOCK_BYTES).min(SIZE_MAX),
            ..Attr::new(&template, step.begin_change()?)
        }
    };
    if losses.contains(&Loss::Xattrs) || tally.attr.is_none() {
        // A value can span several records, so those that remain may be partial. All are removed.
        let from = Key::object(tally.object, Field::Xattr);
        let keys = step.gather(&from, from.len(), usize::MAX, |key, _| Ok(key.into()))?;
        keys.into_iter().try_for_each(|key| step.delete(key))?;
        let attr = Attr { xattr_bytes: 0, ..tally.reconcile(attr) };
        return object::save(step, tally.object, &attr).map(|()| losses);
    }
    object::save(step, tally.object, &tally.reconcile(attr)).map(|()| losses)
}

/// A template that only the root's owner can open.
fn private_template(step: &mut Step<'_>, kind: Kind) -> Result<Template> {
    let root = object::find(step, ObjectId::ROOT)?.map(|root| (root.meta.uid, root.meta.gid));
    let process =
        (Uid(rustix::process::getuid().as_raw()), Gid(rustix::process::getgid().as_raw()));
    let (uid, gid) = root.unwrap_or(process);
    Ok(Template::new(kind, if kind == Kind::Index { 0o700 } else { 0o600 }, uid, gid))
}

/// Gives an object an edge in `lost+found`, and returns its path.
fn link_in_lost_and_found(
    step: &mut Step<'_>,
    target: ObjectId,
    old_name: &[u8],
) -> Result<String> {
    let mut name = b"lost+found".to_vec();
    let folder = loop {
        match index::find(step, ObjectId::ROOT, &name)? {
            Some(edge) if edge.is_home => break edge.target,
            Some(_) => name.push(b'+'),
            None => {
                let template = private_template(step, Kind::Index)?;
                break index::create(step, ObjectId::ROOT, &name, &template)?.0.target;
            }
        }
    };
    let attr = object::attr(step, target)?;
    let _alive = step.holds().acquire(target, attr.is_index());
    let mut name = format!("{target}{}", if old_name.is_empty() { "" } else { "-" }).into_bytes();
    name.extend(old_name);
    name.truncate(name::NAME_BYTES_MAX);
    let edge = match index::preserve(step, folder, &name, target) {
        Err(Error::Refused(Refusal::Exists)) => index::lookup(step, folder, &name)?,
        edge => edge?,
    };
    if attr.is_index() {
        index::rehome(step, &edge)?;
    }
    Ok(format!("{}/{}", paths::path_to(step, ObjectId::ROOT, folder)?, printable(&name)))
}

/// Reports a loss. A file whose contents are in doubt is moved to `lost+found`, so that no program
/// reads wrong bytes under its old name.
fn report_loss(store: &Store, object: ObjectId, loss: Loss, report: &mut Report) -> Result<()> {
    let edges = store.run(|step| edge::edges_to(step, object, EdgeId::default(), usize::MAX))?;
    let path = store.run(|step| paths::path_to(step, ObjectId::ROOT, object))?;
    let mut evict = |what: String, keep: bool| -> Result<()> {
        let old_name = edges.first().map_or(&[][..], |edge| &edge.name);
        let new_path = keep
            .then(|| salvage::mend(store, |step| link_in_lost_and_found(step, object, old_name)))
            .transpose()?;
        for edge in &edges {
            let path = salvage::mend(store, |step| {
                let path = edge_path(step, edge)?;
                index::remove(step, edge, Removal::Force).map(|()| path)
            })?;
            let rest =
                new_path.as_ref().map_or(String::new(), |now| format!("; the rest is in {now}"));
            report.lost.push(format!("{path}: {what}{rest}"));
        }
        Ok(())
    };
    match loss {
        Loss::Contents => return evict("all of it".into(), false),
        Loss::FileAttributes => {
            return evict("its exact size, owner, mode, times and xattrs".into(), true);
        }
        Loss::Blocks(count) => {
            return evict(format!("{count} block(s), which now read as zeros"), true);
        }
        Loss::IndexAttributes => {
            report.lost.push(format!("{path}: its owner, mode, times and xattrs"))
        }
        Loss::Entries(count) => report.lost.push(format!("{path}: {count} of its entries")),
        Loss::Xattrs => report.lost.push(format!("{path}: its xattrs")),
    }
    Ok(())
}

fn edge_path(step: &mut Step<'_>, edge: &Edge) -> Result<ObjectPath> {
    let mut path = paths::path_to(step, ObjectId::ROOT, edge.index)?;
    path.names.push(edge.name.to_vec());
    Ok(path)
}
