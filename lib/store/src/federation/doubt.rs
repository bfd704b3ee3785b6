//! One server's side of a two-phase commit.
//!
//! A store has at most one *pledge*: a durable promise that it can do a deed, and will do it or not as
//! it is told. Until then the deed is in doubt, and a step that would spoil it waits.
//!
//! A commit must bear the same time on every server, and no clock may run backwards. So a pledge names
//! a time just ahead, and the clock creeps to stay behind it. It does that for a minute at most, since
//! meanwhile all other changes are misdated.

use crate::{
    DraftId, Hold, Instant, MemberId, ObjectId, Refusal, Result, Stall, Store, Timestamp, Txn,
    catalog::{
        Key,
        key::{Field, Space},
    },
    draft::{self, Reads},
    history::{self, snapshot},
    object,
    stall::Need,
    state::State,
};
use borsh::{BorshDeserialize, BorshSerialize};
use std::time::Duration;

/// How long a step waits for a decision before it fails.
pub const WAIT_MAX: Duration = Duration::from_secs(10);
/// Each step takes one of these.
const LEEWAY_NANOS: u64 = 1_000_000;
const CREEP_NANOS_MAX: u64 = 60 * Instant::SECOND;

/// Names one two-phase commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub struct Ballot {
    pub coordinator: MemberId,
    /// Drawn like an [`ObjectId`].
    pub number: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) enum Deed {
    Commit {
        draft: DraftId,
        top: ObjectId,
    },
    Snapshot(Vec<u8>),
    /// That which the totals name.
    Verdict,
}

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub(crate) struct Pledge {
    ballot: Ballot,
    /// The deed can bear any time from this on.
    earliest: Instant,
    pub deed: Deed,
}

pub(crate) struct Doubt {
    pledge: Pledge,
    /// What the draft has read, and so may not change.
    pub reads: Reads,
    _top: Option<Hold>,
}

impl Doubt {
    pub(crate) fn is_verdict(&self) -> bool {
        self.pledge.deed == Deed::Verdict
    }

    pub(crate) fn stall(&self) -> crate::Error {
        Stall::new(Need::Decision(self.pledge.ballot)).into()
    }

    /// The time of the step after one at `clock`.
    pub(crate) fn tick(&self, clock: Instant, wall: Timestamp) -> Instant {
        let (next, earliest) = (clock.0.saturating_add(1), self.pledge.earliest.0);
        let creeps = matches!(self.pledge.deed, Deed::Commit { .. })
            && next < earliest - 1
            && Instant::from(wall).0 < earliest.saturating_add(CREEP_NANOS_MAX);
        if creeps { Instant(next) } else { clock.tick(wall) }
    }
}

fn key() -> Key {
    Key::new(Space::Pledge, ObjectId::default(), Field::Main)
}

pub(crate) fn recorded(tx: &mut Txn<'_>) -> Result<Option<Pledge>> {
    tx.get(&key())
}

fn ballot_of(state: &State) -> Option<Ballot> {
    state.doubt.as_ref().map(|doubt| doubt.pledge.ballot)
}

/// The ballot that the store is in doubt about, and the earliest time that its deed can bear.
pub fn current(store: &Store) -> Option<(Ballot, Instant)> {
    store.state.lock().doubt.as_ref().map(|doubt| (doubt.pledge.ballot, doubt.pledge.earliest))
}

/// Has the step wait until the store is free to make a pledge.
pub(crate) fn await_turn(tx: &Txn<'_>) -> Result<()> {
    tx.state.doubt.as_ref().map_or(Ok(()), |doubt| Err(doubt.stall()))
}

fn install(tx: &mut Txn<'_>, pledge: Pledge, reads: Reads) {
    let top = match pledge.deed {
        Deed::Commit { top, .. } => Some(tx.store.holds.acquire(top, true)),
        _ => None,
    };
    tx.state.doubt = Some(Doubt { pledge, reads, _top: top });
}

/// Nothing may fail after this in its step. The pledge is durable once the store has been synced.
pub(crate) fn pledge(tx: &mut Txn<'_>, ballot: Ballot, deed: Deed) -> Result<()> {
    await_turn(tx)?;
    let pledge =
        Pledge { ballot, earliest: Instant(tx.instant()?.0.saturating_add(LEEWAY_NANOS)), deed };
    tx.put(key(), &pledge, &[])?;
    tx.is_unconditional = true;
    install(tx, pledge, Reads::default());
    Ok(())
}

pub fn pledge_snapshot(tx: &mut Txn<'_>, ballot: Ballot, name: &[u8]) -> Result<()> {
    await_turn(tx)?;
    if snapshot::find(tx, name)?.is_some() {
        return Err(Refusal::Exists.into());
    }
    pledge(tx, ballot, Deed::Snapshot(name.into()))
}

/// Takes up the pledge that a restart has interrupted. Its reads are guarded from [`guard`] on.
pub(crate) fn resume(store: &Store) -> Result<()> {
    store.run_committing(|tx| {
        recorded(tx)?.into_iter().for_each(|pledge| install(tx, pledge, Reads::default()));
        Ok(())
    })
}

pub(crate) fn guard(store: &Store) -> Result<()> {
    let deed = store.state.lock().doubt.as_ref().map(|doubt| doubt.pledge.deed.clone());
    if let Some(Deed::Commit { draft, .. }) = deed {
        let reads = Reads::load(store, draft)?;
        store.state.lock().doubt.as_mut().map(|doubt| doubt.reads = reads).unwrap_or_default();
    }
    Ok(())
}

/// Does the deed at a time, or with none drops it. This can be repeated.
pub fn decide(store: &Store, ballot: Ballot, at: Option<Instant>) -> Result<()> {
    store.run(|tx| {
        let doubt = tx.state.doubt.as_ref().filter(|doubt| doubt.pledge.ballot == ballot);
        let Some(deed) = doubt.map(|doubt| doubt.pledge.deed.clone()) else { return Ok(()) };
        tx.delete(key())?;
        match (deed, at) {
            (Deed::Commit { draft, .. }, Some(at)) => {
                history::mark(tx)?;
                history::calendar::advance_to(tx, at)?;
                history::horizon(tx)?;
                tx.state.totals.applying = Some(draft);
                tx.state.events.transaction_commits += 1;
            }
            (Deed::Snapshot(name), Some(made)) if snapshot::find(tx, &name)?.is_none() => {
                snapshot::Snapshot { name, at: history::fix(tx)?, made }.write_records(tx)?;
                history::calendar::advance_to(tx, made)?;
            }
            (Deed::Verdict, None) => {
                tx.state.totals.verdict = None;
                store.holds.set_pass_needed(true);
            }
            _ => {}
        }
        (tx.is_unconditional, tx.state.doubt, tx.state.drafts.litter) = (true, None, true);
        store.holds.revisit(ObjectId::MAX);
        store.settled.notify_all();
        Ok(())
    })?;
    draft::drive(store)
}

/// Has the step wait if the commit in doubt changes an object.
pub fn await_object(tx: &mut Txn<'_>, id: ObjectId) -> Result<()> {
    match tx.state.doubt.as_ref().map(|doubt| &doubt.pledge.deed) {
        Some(&Deed::Commit { draft, .. })
            if tx.state.tree.get(&draft::key(draft, &object::key(id)))?.is_some() =>
        {
            await_turn(tx)
        }
        _ => Ok(()),
    }
}

/// Has the step wait if the commit in doubt may come to bear a time no later than `time`.
pub fn await_time(tx: &Txn<'_>, time: Instant) -> Result<()> {
    let is_open = |doubt: &Doubt| {
        matches!(doubt.pledge.deed, Deed::Commit { .. }) && doubt.pledge.earliest <= time
    };
    if tx.state.doubt.as_ref().is_some_and(is_open) { await_turn(tx) } else { Ok(()) }
}

/// Has the step wait if a snapshot is in doubt.
pub fn await_snapshot(tx: &Txn<'_>) -> Result<()> {
    let is_open = |doubt: &Doubt| matches!(doubt.pledge.deed, Deed::Snapshot(_));
    if tx.state.doubt.as_ref().is_some_and(is_open) { await_turn(tx) } else { Ok(()) }
}

pub(crate) fn wait(store: &Store, ballot: Ballot) -> Result<()> {
    let is_open = |state: &mut State| ballot_of(state) == Some(ballot);
    let waited = store.settled.wait_while_for(&mut store.state.lock(), is_open, WAIT_MAX);
    if waited.timed_out() { Err(Refusal::InDoubt.into()) } else { Ok(()) }
}
