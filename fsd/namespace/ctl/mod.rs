//! The commands that are written to `.granta/ctl`.

mod cluster;
mod copies;
mod flows;
mod history;
mod locks;
mod sharing;

pub use history::purge_subjects;

use super::{Context, Place, access, control::json, entries, resolve, time};
use crate::{
    fault::{Cancel, Fault, Result, require},
    output::Output,
    server::Server,
    session::{Call, Handle, gate},
    upkeep,
};
use flows::Flow;
use granta_store::{
    ObjectId, OpenError, Pace, account,
    index::{self, Removal},
    mirror::REPLICAS_MAX,
    object,
};
use granta_wire::{
    Errno, Name,
    control::{Command, Target},
    report::Outcome,
};
use parking_lot::Mutex;
use std::{collections::VecDeque, sync::Arc};

/// What is left to read of the outcome of the last command on one open `ctl`.
pub type Answer = Arc<Mutex<VecDeque<u8>>>;

/// Work that blocks. It may fill in the outcome even if it fails.
type Sequel = Box<dyn FnOnce(&Arc<Server>, &Cancel, &mut Outcome) -> Result<()> + Send>;

/// An open `ctl`.
#[derive(Clone, Default)]
pub struct Ctl {
    answer: Answer,
    flow: Arc<Mutex<Option<Flow>>>,
}

impl Ctl {
    pub fn read(&self, call: &Call<'_>, count: usize, output: &mut Output) -> Result<()> {
        if self.answer.lock().is_empty() {
            flows::replenish(call.server, self)?;
        }
        drain(&self.answer, count, output);
        Ok(())
    }

    /// Carries out one command, or takes part of a dump.
    pub fn write(&self, call: &mut Call<'_>, handle: &Handle, text: &[u8]) -> Result<()> {
        if flows::intake(call, self, text) {
            return Ok(());
        }
        let (mut outcome, index) = (Outcome::default(), handle.place.anchor().ok_or(Errno::BADF)?);
        let begun = match Command::parse(text) {
            Ok(None) => return Ok(()),
            Ok(Some(command)) => begin(call, handle, index, command, &mut outcome),
            Err(bad) => Err(Fault::Described(Errno::INVAL, bad.to_string())),
        };
        let (server, answer) = (call.server.clone(), self.answer.clone());
        match begun {
            Ok(Then::Work(sequel)) => {
                call.held_for = Some(Box::new(move |cancel| {
                    let done = sequel(&server, cancel, &mut outcome);
                    conclude(&answer, outcome, done)
                }))
            }
            Ok(Then::Flow(flow)) => {
                *answer.lock() = if outcome.activity.is_some() {
                    json(&outcome).into()
                } else {
                    VecDeque::new()
                };
                *self.flow.lock() = Some(flow);
            }
            // If the wait fails, the command is not run again, so this is where that is told.
            Err(Fault::Store(granta_store::Error::Stalled(stall))) => {
                return Err(Fault::After(Box::new(move |_| {
                    stall
                        .resolve(&server.store)
                        .or_else(|error| conclude(&answer, outcome, Err(error.into())))
                })));
            }
            done => conclude(&answer, outcome, done.map(drop))?,
        }
        Ok(())
    }
}

pub fn drain(answer: &Answer, count: usize, output: &mut Output) {
    let mut answer = answer.lock();
    let count = answer.len().min(count);
    let (front, back) = answer.as_slices();
    let split = front.len().min(count);
    [&front[..split], &back[..count - split]]
        .into_iter()
        .for_each(|part| output.bytes.extend_from_slice(part));
    answer.drain(..count);
}

/// What follows a command's first step.
enum Then {
    Nothing,
    Work(Sequel),
    Flow(Flow),
}

fn conclude(answer: &Answer, mut outcome: Outcome, done: Result<()>) -> Result<()> {
    if outcome.error.is_none() && outcome.scrub.is_none() {
        outcome.error = done.as_ref().err().map(Fault::explanation);
    }
    *answer.lock() = json(&outcome).into();
    done
}

fn begin(
    call: &mut Call<'_>,
    handle: &Handle,
    start: ObjectId,
    command: Command,
    outcome: &mut Outcome,
) -> Result<Then> {
    let reach = |cx: &mut Context<'_, '_>, path: &[u8]| reach(cx, start, path, &command);
    let durably: Sequel = Box::new(|server, _, _| Ok(server.store.sync()?));
    if let Some(sequel) = cluster::begin(call, handle, start, &command)? {
        return Ok(Then::Work(sequel));
    }
    Ok(Then::Work(match &command {
        Command::Cluster | Command::ClusterForget { .. } | Command::Move { .. } => {
            return Err(Errno::INVAL.into());
        }
        Command::Preserve { .. }
        | Command::Delete { .. }
        | Command::Rehome { .. }
        | Command::Paranoia { .. } => {
            return call.step(handle, |cx| edit(cx, start, &command)).map(|()| Then::Nothing);
        }
        Command::Grant { path, terms } => {
            *outcome = call.step(handle, |cx| {
                reach(cx, path).and_then(|place| sharing::grant(cx, place, terms))
            })?;
            durably
        }
        Command::Revoke { grant } => {
            gate::command(&handle.attachment, &command)?;
            let id = call.step(handle, |cx| sharing::revoke(cx, grant))?;
            call.server.grants.revoked(id);
            Box::new(|server, _, _| crate::grants::finish_revoking(server))
        }
        Command::Grants { path } => {
            let (top, viewer) = call
                .step(handle, |cx| Ok((reach(cx, path)?.object()?, Arc::clone(&cx.attachment))))?;
            Box::new(move |server, _, outcome| {
                outcome.grants = Some(sharing::list(&server.store, &viewer, top)?);
                Ok(())
            })
        }
        Command::Quota { path, bytes, objects } => {
            let top = call.step(handle, |cx| {
                let top = reach(cx, path)?.index()?;
                account::set_quota(cx.tx, top, |quota| {
                    quota.bytes = bytes.map_or(quota.bytes, |limit| limit.0);
                    quota.objects = objects.map_or(quota.objects, |limit| limit.0);
                })?;
                Ok(top)
            })?;
            Box::new(move |server, cancel, _| {
                let mut pace = Pace::new(&server.store);
                let whole = account::adopt_tree(&server.store, top, || {
                    pace.give_way(&server.store);
                    !cancel.is_set() && !server.stopping.is_set()
                })?;
                require(whole, Errno::INTR).and(server.store.sync().map_err(Fault::from))
            })
        }
        Command::Instant { .. }
        | Command::SnapshotList
        | Command::Class { .. }
        | Command::Keep { count: None, .. } => {
            *outcome = call.step(handle, |cx| history::ask(cx, start, &command))?;
            return Ok(Then::Nothing);
        }
        Command::SnapshotCreate { .. } | Command::SnapshotDelete { .. } => {
            *outcome = call.step(handle, |cx| history::ask(cx, start, &command))?;
            durably
        }
        Command::Keep { path, count: Some(count) } => {
            let tree =
                call.step(handle, |cx| history::set_keep(cx, start, path, count.0, &command))?;
            Box::new(move |server, cancel, _| {
                tree.map_or(Ok(()), |top| history::refresh_keeps(server, top, cancel))?;
                Ok(server.store.sync()?)
            })
        }
        Command::Log { path } => {
            let ways = call.step(handle, |cx| history::routes::find(cx, start, path, &command))?;
            Box::new(move |server, _, outcome| {
                history::log(server, &ways).map(|versions| outcome.versions = Some(versions))
            })
        }
        Command::Purge { path } => {
            let ways = call.step(handle, |cx| history::routes::find(cx, start, path, &command))?;
            Box::new(move |server, cancel, outcome| history::purge(server, &ways, cancel, outcome))
        }
        Command::Locks => {
            gate::command(&handle.attachment, &command)?;
            Box::new(|server, _, outcome| {
                locks::list(server).map(|locks| outcome.locks = Some(locks))
            })
        }
        Command::Unlock { path } => {
            let file = call.step(handle, |cx| reach(cx, path)?.object())?;
            return locks::break_all(call.server, file).map(|()| Then::Nothing);
        }
        Command::Attach { pairs } => {
            gate::command(&handle.attachment, &command)?;
            let (attachment, pairs) = (handle.attachment.clone(), pairs.clone());
            Box::new(move |server, cancel, outcome| {
                let mut recent = Default::default();
                let attached = pairs.iter().map(|pair| {
                    copies::attach(server, &attachment, start, pair, &mut recent, &command, cancel)
                });
                attached.collect::<Result<_>>().map(|attached| outcome.attached = Some(attached))
            })
        }
        Command::Clone { .. } | Command::Restore { .. } => {
            let attachment = handle.attachment.clone();
            Box::new(move |server, cancel, outcome| {
                outcome.instant = copies::copy(server, &attachment, start, &command, cancel)?
                    .map(|at| time::name(&server.store, at));
                Ok(())
            })
        }
        Command::Dump { .. }
        | Command::Load { .. }
        | Command::Graph
        | Command::Map
        | Command::Activity => {
            gate::command(&handle.attachment, &command)?;
            return flows::begin(call, handle, start, &command, outcome).map(Then::Flow);
        }
        Command::Scrub { .. }
        | Command::Compact
        | Command::Grow { .. }
        | Command::MirrorAdd { .. }
        | Command::MirrorRemove { .. }
        | Command::MirrorSync { .. } => {
            gate::command(&handle.attachment, &command)?;
            Box::new(move |server, cancel, outcome| {
                let done = upkeep::run(server, &command, cancel);
                *outcome = done
                    .inspect_err(|error| outcome.error = Some(error.to_string()))
                    .map_err(upkeep_fault)?;
                require(
                    outcome.scrub.as_ref().is_none_or(|scrub| scrub.lost_blocks == 0),
                    Errno::IO,
                )
            })
        }
    }))
}

fn upkeep_fault(error: OpenError) -> Fault {
    match error {
        OpenError::Store(error) => error.into(),
        OpenError::Cancelled => Errno::INTR.into(),
        OpenError::InUse(_) | OpenError::LastReplica(_) => Errno::BUSY.into(),
        OpenError::Io { cause, .. } => Errno::from_io_error(&cause).unwrap_or(Errno::IO).into(),
        OpenError::Damaged(_) | OpenError::ReplicaFailed(_) => Errno::IO.into(),
        _ => Errno::INVAL.into(),
    }
}

/// Walks a command's path, and checks the command against the authority that is left there.
fn reach(
    cx: &mut Context<'_, '_>,
    start: ObjectId,
    path: &[u8],
    command: &Command,
) -> Result<Place> {
    let place = resolve(cx, start, path)?;
    gate::command(&cx.attachment, command).map(|()| place)
}

/// Like [`reach`], for the directory that a path's last name is in. Returns that name too.
fn reach_parent<'p>(
    cx: &mut Context<'_, '_>,
    start: ObjectId,
    mut path: &'p [u8],
    command: &Command,
) -> Result<(Place, Name<'p>)> {
    while let [rest @ .., b'/'] = path {
        path = rest;
    }
    let (directory, name) =
        path.split_at(path.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1));
    Ok((reach(cx, start, directory, command)?, name))
}

fn edit(cx: &mut Context<'_, '_>, start: ObjectId, command: &Command) -> Result<()> {
    match command {
        Command::Preserve { target: Target::Path(target), path } => {
            require(!target.is_empty(), Errno::NOENT)?;
            let here = Arc::clone(&cx.attachment);
            let target = resolve(cx, start, target)?.object()?;
            let there = Arc::clone(&cx.attachment);
            cx.revert(&here)?;
            let (directory, name) = reach_parent(cx, start, path, command)?;
            gate::pair(&there, &cx.attachment)?;
            entries::preserve(cx, directory, name, target, None)
        }
        Command::Preserve { target: Target::Capability(capability), path } => {
            let (directory, name) = reach_parent(cx, start, path, command)?;
            let (object, grant) = cx.server.grants.redeem_for_edge(cx.tx, capability)?;
            entries::preserve(cx, directory, name, object, Some(grant))
        }
        Command::Delete { path } | Command::Rehome { path } => {
            let (directory, name) = reach_parent(cx, start, path, command)?;
            let edge = entries::named(cx, directory, name)?;
            if let Command::Delete { .. } = command {
                entries::remove(cx, &edge, Removal::Force)
            } else {
                entries::rehome(cx, &edge)
            }
        }
        Command::Paranoia { path, factor } => {
            let index = reach(cx, start, path, command)?.index()?;
            let attr = object::attr(cx.tx, index)?;
            require(access::owns(cx, &attr), Errno::PERM)?;
            require(factor.is_none_or(|factor| usize::from(factor) <= REPLICAS_MAX), Errno::RANGE)?;
            Ok(index::set_paranoia(cx.tx, index, *factor)?)
        }
        _ => Err(Errno::INVAL.into()),
    }
}
