//! The commands that are written to `.granta/ctl`.

use super::{Context, Place, access, control::json, entries, resolve, sharing};
use crate::{
    fault::{Cancel, Fault, Result, require},
    server::Server,
    session::{Call, Handle, gate},
    upkeep,
};
use granta_store::{
    ObjectId, OpenError, Pace, account,
    grant::Use,
    index::{self, Removal},
    mirror::REPLICAS_MAX,
    object,
};
use granta_wire::{
    Errno, Name,
    capability::Rights,
    control::{Command, Target},
    report::Outcome,
};
use parking_lot::Mutex;
use std::{collections::VecDeque, sync::Arc};

/// What is left to read of the outcome of the last command on one open `ctl`.
pub type Answer = Arc<Mutex<VecDeque<u8>>>;

/// Work that blocks. It may fill in the outcome even if it fails.
type Sequel = Box<dyn FnOnce(&Server, &Cancel, &mut Outcome) -> Result<()> + Send>;

/// Carries out one command that was written to the `ctl` of `index`.
pub fn run(
    call: &mut Call<'_>,
    handle: &Handle,
    index: ObjectId,
    answer: &Answer,
    text: &[u8],
) -> Result<()> {
    let mut outcome = Outcome::default();
    let begun = match Command::parse(text) {
        Ok(None) => return Ok(()),
        Ok(Some(command)) => begin(call, handle, index, command, &mut outcome),
        Err(bad) => {
            outcome.error = Some(bad.to_string());
            Err(Errno::INVAL.into())
        }
    };
    let Ok(Some(sequel)) = begun else { return conclude(answer, outcome, begun.map(drop)) };
    let (server, answer) = (call.server.clone(), answer.clone());
    call.held_for = Some(Box::new(move |cancel| {
        let done = sequel(&server, cancel, &mut outcome);
        conclude(&answer, outcome, done)
    }));
    Ok(())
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
) -> Result<Option<Sequel>> {
    let reach = |cx: &mut Context<'_, '_>, path: &[u8]| reach(cx, start, path, &command);
    let durably: Sequel = Box::new(|server, _, _| Ok(server.store.sync()?));
    Ok(Some(match &command {
        Command::Preserve { .. }
        | Command::Delete { .. }
        | Command::Rehome { .. }
        | Command::Paranoia { .. } => {
            return call.step(handle, |cx| edit(cx, start, &command)).map(|()| None);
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
            durably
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
        Command::Scrub { .. }
        | Command::Grow { .. }
        | Command::MirrorAdd { .. }
        | Command::MirrorRemove { .. }
        | Command::MirrorSync { .. } => {
            gate::command(&handle.attachment, &command)?;
            Box::new(move |server, cancel, outcome| {
                let done = upkeep::run(server, &command, cancel);
                outcome.scrub = done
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
            let here = cx.attachment.clone();
            let target = resolve(cx, start, target)?.object()?;
            let there = std::mem::replace(&mut cx.attachment, here);
            let (directory, name) = reach_parent(cx, start, path, command)?;
            gate::pair(&there, &cx.attachment)?;
            entries::preserve(cx, directory, name, target, None)
        }
        Command::Preserve { target: Target::Capability(capability), path } => {
            let (directory, name) = reach_parent(cx, start, path, command)?;
            let (id, grant) = cx.grants.redeem(cx.tx, capability)?;
            if grant.usable != Use::Unlimited || Rights(grant.rights) == Rights::COLLECT {
                return Err(Fault::Explained(
                    Errno::INVAL,
                    "neither a ticket nor the collector's capability can be preserved",
                ));
            }
            entries::preserve(cx, directory, name, grant.object, Some(id))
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
