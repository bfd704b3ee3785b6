//! Checks that the catalog's records agree with one another. `check` reports what this finds, and
//! `repair` mends it.
//!
//! It makes one pass over the catalog in key order. The records of one object are adjacent, so it
//! needs to remember only the current object, and a sum for each quota account.

use crate::base::block::BLOCK_BYTES;
use crate::base::encoding::decode;
use crate::base::error::{Damage, Error, Refusal, Result};
use crate::base::object_path::printable;
use crate::base::unit::Compression;
use crate::base::units::{EdgeId, GrantId, ObjectId};
use crate::features::gc::charting;
use crate::format::attr::{Attr, Class, Home, Kind};
use crate::format::edge::Edge;
use crate::format::extent::{Extent, Ownership};
use crate::format::fork::{Fork, Stage};
use crate::format::key::{Field, Key, PREFIX_BYTES, Parts, Space, graph_key, leading_number};
use crate::format::past::Past;
use crate::format::record::payload;
use crate::format::totals::{HistoryTotals, Totals};
use crate::mvcc::extent_map::ExtentMap;
use crate::mvcc::extent_record::ExtentRecord;
use crate::mvcc::snapshot::Snapshot;
use crate::mvcc::step::Step;
use crate::mvcc::{draft_records, loans, to_compress};
use crate::objects::account::{self, Account, Usage};
use crate::objects::edge::EdgeRecords;
use crate::objects::grant::{self, Grant};
use crate::objects::queue::queue_key;
use crate::objects::{charges, index, keep, object, xattr};
use crate::store::handle::Store;
use crate::tables::in_doubt::PrepareRecord;
use Field::*;
use std::collections::BTreeMap;
use std::fmt;

const RECORDS_PER_STEP: usize = 1024;

/// One way in which the records disagree.
pub(crate) enum Finding {
    /// Some record of this edge is missing or differs.
    BrokenEdge(Edge),
    /// A record that does not decode, or that belongs to nothing.
    Stray(Key),
    /// An object whose attributes are missing, or do not match its other records.
    Attributes(Box<Tally>),
    /// An object with no edge that is not waiting to be freed.
    Unlinked(ObjectId),
    /// An index that is missing from the collector's graph.
    Unmarked(ObjectId),
    /// A file whose extents past its end are to be freed, but which is not in the reclaimer's
    /// queue.
    Unqueued(ObjectId),
    /// An index that lies below itself by home edges, so that no path leads to it.
    HomeCycle(ObjectId),
    /// A clone that shares blocks with a file which has no record of that, and so could free them.
    UnrecordedLoan { owner: ObjectId, borrower: ObjectId },
    /// The key of an extent whose shared blocks their owner does not have, and the clone that maps
    /// them.
    LostLoan(Key, ObjectId),
    /// The key and the value of an inherited extent whose pages its file has replaced.
    Unmasked(Key, Vec<u8>),
    /// One of this snapshot's two records is missing.
    BrokenSnapshot(Snapshot),
    /// The store-wide counts are wrong. These are the right ones.
    Totals(Totals),
    /// A quota account that records another usage than its objects add up to, which is this.
    Account(ObjectId, Usage),
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::BrokenEdge(edge) => write!(
                f,
                "the records of an edge from object {} to {} disagree",
                edge.index, edge.target
            ),
            Self::Stray(key) => {
                write!(f, "the record with key {:02x?} belongs to nothing", &key[..])
            }
            Self::Attributes(tally) if tally.attr.is_none() => {
                write!(f, "object {} has no attributes", tally.object)
            }
            Self::Attributes(tally) => {
                write!(f, "the attributes of object {} do not match its records", tally.object)
            }
            Self::Unlinked(object) => {
                write!(f, "object {object} has no edge and is not being freed")
            }
            Self::Unmarked(index) => {
                write!(f, "index {index} is missing from the collector's graph")
            }
            Self::Unqueued(file) => {
                write!(f, "file {file} has blocks past its end that are not being freed")
            }
            Self::HomeCycle(index) => write!(f, "index {index} has its home inside itself"),
            Self::UnrecordedLoan { owner, borrower } => {
                write!(f, "file {borrower} shares blocks with {owner}, which has no record of that")
            }
            Self::LostLoan(_, file) => write!(f, "file {file} shares blocks that nobody owns"),
            Self::Unmasked(key, _) => {
                write!(f, "a fork has two extents for the key {:02x?}", &key[..])
            }
            Self::BrokenSnapshot(snapshot) => {
                write!(f, "a record of snapshot {} is missing", printable(&snapshot.name))
            }
            Self::Totals(_) => write!(f, "the counts of objects and blocks are wrong"),
            Self::Account(index, _) => write!(f, "the quota account of index {index} is wrong"),
        }
    }
}

/// What one object's records add up to.
#[derive(Clone, Default)]
pub(crate) struct Tally {
    pub object: ObjectId,
    pub attr: Option<Attr>,
    /// The kind that the edges to it give.
    pub kind: Option<Kind>,
    links: u32,
    home: Option<Home>,
    pub edges: u64,
    homes: u64,
    pub pages: u64,
    /// The end of the last extent, in pages.
    pub end: u64,
    pub inline_bytes: Option<u64>,
    pub xattr_bytes: u32,
}

impl Tally {
    /// `attr`, with every count as the records have it.
    pub(crate) fn reconcile(&self, mut attr: Attr) -> Attr {
        (attr.links, attr.pages, attr.xattr_bytes) = (self.links, self.pages, self.xattr_bytes);
        attr.inline = self.inline_bytes.is_some();
        attr.size = attr.size.max(self.inline_bytes.unwrap_or(0));
        attr.upkeep.trimming |= self.end > attr.size.div_ceil(BLOCK_BYTES);
        attr.listing = (attr.kind == Kind::Index).then(|| {
            let mut listing = attr.listing.unwrap_or_default();
            (listing.home, listing.edges, listing.homes) = (self.home, self.edges, self.homes);
            listing
        });
        attr
    }
}

/// The state of the pass.
struct Audit<F> {
    /// The object whose records are being read.
    tally: Option<Tally>,
    /// The store-wide counts, as far as the records so far add up.
    totals: Totals,
    accounts: BTreeMap<ObjectId, Usage>,
    found: F,
}

/// Calls `found` with each disagreement. Nothing else may be using the store.
pub(crate) fn run(store: &Store, found: impl FnMut(Finding)) -> Result<()> {
    let recorded = *store.state().totals();
    let history = HistoryTotals {
        instants: 0,
        blocks: 0,
        automatic_bytes: 0,
        pinned_bytes: 0,
        ..recorded.history
    };
    let totals =
        Totals { objects: 0, indices: 0, data_blocks: 0, saved_blocks: 0, history, ..recorded };
    // The root comes first, and must exist even if it has no records.
    let mut audit = Audit {
        tally: Some(Tally { object: ObjectId::ROOT, ..Tally::default() }),
        totals,
        accounts: BTreeMap::new(),
        found,
    };
    let mut from = Some(Key::default());
    while let Some(start) = from.take() {
        store.inspect(|step| {
            let records = step.gather(&start, 0, RECORDS_PER_STEP, |key, value| {
                Ok((Key::from(key), value.to_vec()))
            })?;
            from = records.last().map(|(key, _)| key.clone().successor());
            if from.as_deref().is_some_and(|from| from <= &*start) {
                return Err(Damage::Malformed("the catalog is out of order").into());
            }
            records.into_iter().try_for_each(|(key, value)| audit.record(step, key, &value))
        })?;
    }
    store.inspect(|step| audit.conclude(step))?;
    for fork in store.tables().forks.from(ObjectId::FORKED) {
        if let Some((account, kept)) = fork.account.zip(fork.kept_bytes) {
            let usage = audit.accounts.entry(account).or_default();
            usage.bytes = usage.bytes.saturating_add(kept);
        }
    }
    for (id, usage) in audit.accounts {
        let recorded = store.inspect(|step| account::get(step, id))?.usage;
        if recorded != usage || usage.objects == 0 {
            (audit.found)(Finding::Account(id, usage));
        }
    }
    if audit.totals != recorded {
        (audit.found)(Finding::Totals(audit.totals));
    }
    Ok(())
}

impl<F: FnMut(Finding)> Audit<F> {
    /// Checks one record. The functions that it calls return whether the record belongs to
    /// anything.
    fn record(&mut self, step: &mut Step<'_>, key: Key, value: &[u8]) -> Result<()> {
        let belongs = match Parts::of(&key) {
            Some(parts) if parts.space == Space::Object => {
                self.object_record(step, parts, &key, value)
            }
            Some(parts)
                if matches!(parts.space, Space::Past | Space::Instant | Space::Snapshot) =>
            {
                self.history_record(step, parts, &key, value)
            }
            Some(parts) if *key == *account::key(parts.object) => {
                payload(value).and_then(decode::<Account>).map(|_| {
                    self.accounts.entry(parts.object).or_default();
                    true
                })
            }
            Some(Parts { space: Space::Graph, field: Field::Main, object, .. })
                if object.is_forked() =>
            {
                self.totals.indices += 1;
                Ok(step.tables.forks.is_discarded(object)
                    || object::find(step, object)?.is_some_and(|attr| attr.is_index()))
            }
            Some(parts) => side_record(step, parts, &key, value),
            None => Ok(false),
        };
        self.report_if_stray(key, belongs)
    }

    fn report_if_stray(&mut self, key: Key, belongs: Result<bool>) -> Result<()> {
        match belongs {
            Ok(true) => {}
            Ok(false) | Err(Error::Damaged(Damage::Malformed(_))) => {
                (self.found)(Finding::Stray(key))
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn object_record(
        &mut self,
        step: &mut Step<'_>,
        parts: Parts<'_>,
        key: &[u8],
        value: &[u8],
    ) -> Result<bool> {
        if self.tally.as_ref().is_some_and(|tally| tally.object != parts.object) {
            self.conclude(step)?;
        }
        let Some(fork) = step.tables.forks.of(parts.object) else {
            return self.count_record(step, parts, key, value);
        };
        if self.tally.is_none() {
            self.count_forked(step, &fork, parts.object)?;
        }
        Ok(true)
    }

    /// Counts all the records that an object of a fork has, whether its own or inherited. Of a fork
    /// that has been discarded, only what takes space counts.
    fn count_forked(&mut self, step: &mut Step<'_>, fork: &Fork, object: ObjectId) -> Result<()> {
        let is_discarded = matches!(fork.stage, Stage::Discarded(_));
        self.tally = Some(Tally { object, ..Tally::default() });
        let fields: &[Field] =
            if is_discarded { &[Main] } else { &[Main, Back, Inline, Xattr, Name, Edge] };
        for &field in fields {
            let records = step.gather(
                &Key::object(object, field),
                PREFIX_BYTES,
                usize::MAX,
                |key, value| Ok((Key::from(key), value.to_vec())),
            )?;
            // The source's past has the settings of a freed index under `Inline`.
            for (key, value) in
                records.into_iter().filter(|(key, _)| field != Inline || key.len() == PREFIX_BYTES)
            {
                let counted = Parts::of(&key)
                    .map_or(Ok(false), |parts| self.count_record(step, parts, &key, &value));
                self.report_if_stray(key, counted)?;
            }
        }
        let map = ExtentMap::present(object);
        let mut inherited =
            if is_discarded { Vec::new() } else { map.inherited(step, 0..u64::MAX, usize::MAX)? };
        for own in map.recorded(step, 0..u64::MAX, usize::MAX)? {
            let key = own.key(object);
            for hidden in map.inherited(step, own.pages(), usize::MAX)? {
                inherited.retain(|other| other.first != hidden.first);
                (self.found)(Finding::Unmasked(hidden.key(object), hidden.value()));
            }
            let counted = Parts::of(&key)
                .map_or(Ok(false), |parts| self.count_record(step, parts, &key, &own.value()));
            self.report_if_stray(key, counted)?;
        }
        if let Some(tally) = &mut self.tally {
            tally.pages += inherited.iter().map(|extent| extent.sums.len() as u64).sum::<u64>();
            tally.end = tally.end.max(inherited.last().map_or(0, |last| last.pages().end));
            // Its counts may include edges that the fork has left out.
            if let Some(listing) = tally.attr.and_then(|attr| attr.listing) {
                (tally.edges, tally.homes) =
                    (tally.edges.max(listing.edges), tally.homes.max(listing.homes));
            }
        }
        Ok(())
    }

    fn count_record(
        &mut self,
        step: &mut Step<'_>,
        parts: Parts<'_>,
        key: &[u8],
        value: &[u8],
    ) -> Result<bool> {
        let tally = self.tally.get_or_insert(Tally { object: parts.object, ..Tally::default() });
        match parts.field {
            Field::Main => tally.attr = Some(decode(payload(value)?)?),
            Field::Inline => tally.inline_bytes = Some(payload(value)?.len() as u64),
            Field::Xattr => {
                tally.xattr_bytes = tally
                    .xattr_bytes
                    .saturating_add(xattr::record_cost(parts.rest, payload(value)?.len()))
            }
            Field::Extent => {
                let Some((_, extent)) = Extent::from_record(key, value)? else { return Ok(false) };
                if extent.first.0 < tally.end {
                    return Ok(false);
                }
                (tally.pages, tally.end) =
                    (tally.pages + extent.sums.len() as u64, extent.pages().end);
                self.totals.count_extent(&extent, 1);
                self.loan(step, key, parts.object, &extent)?;
            }
            Field::Back | Field::Name | Field::Edge => {
                let edge = Edge::from_record(key, value)?;
                if parts.field == Field::Back {
                    (tally.links, tally.kind) = (tally.links.saturating_add(1), Some(edge.kind));
                    tally.home = edge
                        .is_home
                        .then_some(Home { index: edge.index, edge: edge.id })
                        .or(tally.home);
                } else if parts.field == Field::Edge {
                    tally.edges += 1;
                    tally.homes += u64::from(edge.is_home);
                }
                if !is_whole(step, &edge)? {
                    (self.found)(Finding::BrokenEdge(edge));
                }
            }
        }
        Ok(true)
    }

    fn history_record(
        &mut self,
        step: &mut Step<'_>,
        parts: Parts<'_>,
        key: &Key,
        value: &[u8],
    ) -> Result<bool> {
        match parts.space {
            Space::Past => {
                let past = Past::from_record(key, value)?;
                self.totals.count_past(&past, 1)?;
                past.extent()?
                    .map_or(Ok(()), |extent| self.loan(step, key, past.object, &extent))?;
            }
            Space::Instant if parts.number().is_none() => return Ok(false),
            Space::Instant => self.totals.history.count_instant(1),
            _ => {
                let snapshot = Snapshot::from_record(key, value)?;
                if !snapshot.keys().contains(key) {
                    return Ok(false);
                } else if !snapshot.keys().iter().try_fold(true, |whole, key| {
                    step.get_bytes(key).map(|found| whole && found.is_some())
                })? {
                    (self.found)(Finding::BrokenSnapshot(snapshot));
                }
            }
        }
        Ok(true)
    }

    /// If an extent uses another's blocks, checks that their owner has them, and knows of any loan.
    fn loan(
        &mut self,
        step: &mut Step<'_>,
        key: &[u8],
        borrower: ObjectId,
        extent: &Extent,
    ) -> Result<()> {
        let owner = match extent.ownership {
            Ownership::Borrowed(owner) => owner,
            Ownership::Sibling => borrower,
            Ownership::Own | Ownership::Erased => return Ok(()),
        };
        let mut owned = ExtentRecord::all_in(step, owner, extent.reach())?;
        owned.retain(|own| own.extent.ownership == Ownership::Own);
        let is_owned = |page| {
            owned.iter().any(|ExtentRecord { extent: own, .. }| match extent.unit {
                Some(_) => (own.start, own.stored_sums()) == (extent.start, extent.stored_sums()),
                None => own.pages().contains(&page) && own.locate(page) == extent.locate(page),
            })
        };
        if !extent.pages().all(is_owned) {
            (self.found)(Finding::LostLoan(key.into(), borrower));
        } else if !extent.is_original() && step.get_bytes(&loans::key(owner, borrower))?.is_none() {
            (self.found)(Finding::UnrecordedLoan { owner, borrower });
        }
        Ok(())
    }

    /// Compares the current object's attributes with what its records have added up to.
    fn conclude(&mut self, step: &mut Step<'_>) -> Result<()> {
        let Some(tally) = self.tally.take() else { return Ok(()) };
        let object = tally.object;
        self.totals.objects += 1;
        if !object.is_forked() {
            self.totals.next_number = self.totals.next_number.max(object.next());
        }
        if let Some(charge) = tally
            .attr
            .and_then(|attr| charges::charge_for(&attr, 1))
            .filter(|charge| charge.objects > 0)
        {
            let usage = self.accounts.entry(charge.account).or_default();
            usage.bytes = usage.bytes.saturating_add_signed(charge.bytes);
            usage.objects += 1;
        }
        // A portal that a moved fork has left may have lost the records that it inherited.
        let is_remnant =
            object.is_forked() && tally.attr.is_some_and(|attr| attr.class.is_portal());
        if is_remnant || step.tables.forks.is_discarded(object) {
            return Ok(());
        }
        let agrees = |attr: &Attr| {
            tally.reconcile(*attr) == *attr && tally.kind.is_none_or(|kind| kind == attr.kind)
        };
        let Some(attr) = tally.attr.filter(agrees) else {
            (self.found)(Finding::Attributes(Box::new(tally)));
            return Ok(());
        };
        let queued = (attr.links == 0 || attr.upkeep.trimming)
            && step.get_bytes(&queue_key(object))?.is_some();
        if let Class::Shadow(draft) = attr.class {
            if !queued && !draft_records::has_records(step, draft)? {
                (self.found)(Finding::Unqueued(object));
            }
        } else if attr.links == 0 && object != ObjectId::ROOT && !queued {
            (self.found)(Finding::Unlinked(object));
        } else if attr.upkeep.trimming && !queued && !object.is_forked() {
            (self.found)(Finding::Unqueued(object));
        }
        if attr.is_index() && !object.is_forked() {
            self.totals.indices += 1;
            if step.get_bytes(&graph_key(object, Field::Main))?.is_none() {
                (self.found)(Finding::Unmarked(object));
            }
        }
        // In any cycle, some index has its home in one whose id is no lower. Only those need the
        // search.
        if let Some(home) = attr.home().filter(|home| home.index >= object)
            && let Err(Error::Refused(Refusal::HomeCycle)) =
                index::check_home(step, home.index, object)
        {
            (self.found)(Finding::HomeCycle(object));
        }
        Ok(())
    }
}

/// Whether all the records of an edge exist and agree.
fn is_whole(step: &mut Step<'_>, edge: &Edge) -> Result<bool> {
    for key in edge.keys() {
        if Edge::get(step, &key)?.as_ref() != Some(edge) {
            return Ok(false);
        }
    }
    if !charting::is_charted(step, edge.index)? {
        return Ok(true);
    }
    edge.side_keys().try_fold(true, |whole, key| Ok(whole && step.get(&key)? == Some(edge.target)))
}

/// Whether a record that is not part of an object refers to something that exists.
fn side_record(step: &mut Step<'_>, parts: Parts<'_>, key: &Key, value: &[u8]) -> Result<bool> {
    match (parts.space, parts.field, parts.number()) {
        (Space::Fork, Field::Main, _) => {
            Ok(!parts.object.is_forked() || step.tables.forks.of(parts.object).is_some())
        }
        (Space::Fork | Space::Mask, ..) => Ok(parts.object.is_forked()),
        _ if step.tables.forks.is_discarded(parts.object) => Ok(true),
        (Space::Graph | Space::Grant, Field::Edge, _) => {
            let id = EdgeId(leading_number(parts.rest)?);
            let edge = Edge::get(step, &Edge::back_key(decode(payload(value)?)?, id))?;
            Ok(edge.is_some_and(|edge| edge.side_keys().any(|own| own == *key)))
        }
        // The sweep and the reclaimer remove these when they are no longer needed.
        (Space::Loan | Space::Era, Field::Main, Some(_)) | (Space::Draft, ..) => Ok(true),
        (Space::Prepared, Field::Main, _) => decode::<PrepareRecord>(payload(value)?).map(|_| true),
        (Space::Compression, Field::Back, _) => Ok(*key == to_compress::reminder_key()),
        (Space::Compression, ..) if decode::<Compression>(payload(value)?).is_err() => Ok(false),
        (Space::Stamp, Field::Main, _) => decode::<u64>(payload(value)?).map(|_| true),
        (Space::Keep, Field::Edge | Field::Back, _) => keep::has_both_records(step, key),
        (Space::Keep, Field::Name, _) => Ok(object::find(step, parts.object)?.is_some()),
        (Space::Grant, Field::Back, Some(member)) => {
            let member = GrantId(member);
            Ok(grant::record(step, member)?.and_then(|grant| grant.family_key(member)).as_ref()
                == Some(key))
        }
        (Space::Grant, Field::Main, _) if parts.rest.is_empty() => {
            decode::<Grant>(payload(value)?).map(|_| true)
        }
        (space, Field::Main, _) if parts.rest.is_empty() => Ok(object::find(step, parts.object)?
            .is_some_and(|attr| {
                matches!(space, Space::Queue | Space::Unpublished) || attr.is_index()
            })),
        _ => Ok(false),
    }
}
