//! The commands that are written to `.granta/ctl`.

use super::{Context, Place, access, control::json, copies, entries, resolve, sharing, time};
use crate::{
    fault::{Cancel, Fault, Result, require},
    server::Server,
    session::{Call, Handle, gate},
    upkeep,
};
use granta_store::{
    ObjectId, OpenError, Pace, Timestamp, account,
    class::{self, Class},
    grant::Use,
    history::{keep, snapshot},
    index::{self, Removal},
    mirror::REPLICAS_MAX,
    object::{self, Kind},
};
use granta_wire::{
    Errno, Name,
    capability::Rights,
    control::{self, Command, Target},
    report::Outcome,
    when,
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
        Command::Instant { .. }
        | Command::SnapshotList
        | Command::Class { .. }
        | Command::Keep { count: None, .. } => {
            *outcome = call.step(handle, |cx| ask(cx, start, &command))?;
            return Ok(None);
        }
        Command::SnapshotCreate { .. } | Command::SnapshotDelete { .. } => {
            *outcome = call.step(handle, |cx| ask(cx, start, &command))?;
            durably
        }
        Command::Keep { path, count: Some(count) } => {
            let tree = call.step(handle, |cx| set_keep(cx, start, path, count.0, &command))?;
            Box::new(move |server, cancel, _| {
                tree.map_or(Ok(()), |top| time::refresh_keeps(server, top, cancel))?;
                Ok(server.store.sync()?)
            })
        }
        Command::Log { path } | Command::Purge { path } => {
            let (index, name, viewer) = call.step(handle, |cx| {
                let (directory, name) = reach_parent(cx, start, path, &command)?;
                Ok((directory.index()?, name.to_vec(), Arc::clone(&cx.attachment)))
            })?;
            Box::new(move |server, cancel, outcome| {
                if let Command::Log { .. } = command {
                    outcome.versions = Some(time::log(server, &viewer, index, &name)?);
                    return Ok(());
                }
                let obstacles =
                    &outcome.purge.insert(time::purge(server, index, &name, cancel)?).obstacles;
                obstacles
                    .is_empty()
                    .then_some(())
                    .ok_or_else(|| Fault::Described(Errno::BUSY, obstacles.join("; ")))
            })
        }
        Command::Clone { .. } | Command::Restore { .. } => {
            let attachment = handle.attachment.clone();
            Box::new(move |server, cancel, outcome| {
                outcome.instant = copies::copy(server, &attachment, start, &command, cancel)?
                    .map(|at| when::name(at.0));
                Ok(())
            })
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
pub(super) fn reach(
    cx: &mut Context<'_, '_>,
    start: ObjectId,
    path: &[u8],
    command: &Command,
) -> Result<Place> {
    let place = resolve(cx, start, path)?;
    gate::command(&cx.attachment, command).map(|()| place)
}

/// Like [`reach`], for the directory that a path's last name is in. Returns that name too.
pub(super) fn reach_parent<'p>(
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
            let (id, grant) = cx.server.grants.redeem(cx.tx, capability)?;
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

/// The commands about time that are done, and have their answer, in one step.
fn ask(cx: &mut Context<'_, '_>, start: ObjectId, command: &Command) -> Result<Outcome> {
    let mut outcome = Outcome::default();
    match command {
        Command::Class { path, class } => {
            let id = reach(cx, start, path, command)?.object()?;
            class.map_or(Ok(()), |class| set_class(cx, id, class))?;
            outcome.class = Some(match object::attr(cx.tx, id)?.class {
                Class::Normal | Class::Shadow(_) => control::Class::Normal,
                Class::Special => control::Class::Special,
                Class::Immutable | Class::Pliable => control::Class::Immutable,
                Class::Scratch { .. } => control::Class::Scratch,
            });
            return Ok(outcome);
        }
        Command::Keep { path, .. } => {
            let (index, name) = keep_subject(cx, start, path, command)?;
            return Ok(Outcome { keep: Some(keep::get(cx.tx, index, name)?), ..outcome });
        }
        _ => gate::command(&cx.attachment, command)?,
    }
    match command {
        Command::Instant { when } => {
            outcome.instant = Some(when::name(time::instant(cx, time::parse(when)?)?.0))
        }
        Command::SnapshotCreate { name } => {
            let now = || when::name(granta_store::Instant::from(Timestamp::now()).0).into_bytes();
            let made = snapshot::create(cx.tx, &name.clone().unwrap_or_else(now))?;
            outcome.snapshots = Some(vec![time::describe_snapshot(&made)]);
        }
        Command::SnapshotDelete { name } => {
            snapshot::find(cx.tx, name)?
                .ok_or(Fault::Explained(Errno::NOENT, "there is no such snapshot"))?;
            snapshot::delete(cx.tx, name)?;
        }
        _ => {
            outcome.snapshots =
                Some(snapshot::list(cx.tx)?.iter().map(time::describe_snapshot).collect())
        }
    }
    Ok(outcome)
}

fn set_class(cx: &mut Context<'_, '_>, id: ObjectId, class: control::Class) -> Result<()> {
    let attr = object::attr(cx.tx, id)?;
    require(access::owns(cx, &attr), Errno::PERM)?;
    if !matches!(attr.kind, Kind::File | Kind::Index) {
        return Err(Fault::Explained(Errno::INVAL, "only files and directories have a class"));
    }
    let class = match class {
        control::Class::Normal => Class::Normal,
        control::Class::Special => Class::Special,
        control::Class::Immutable => Class::Immutable,
        control::Class::Scratch => Class::SCRATCH,
    };
    Ok(class::set(cx.tx, id, class)?)
}

/// A keep belongs to a directory, or to a name in one, which need have no file at present.
fn keep_subject<'p>(
    cx: &mut Context<'_, '_>,
    start: ObjectId,
    path: &'p [u8],
    command: &Command,
) -> Result<(ObjectId, Option<Name<'p>>)> {
    let here = Arc::clone(&cx.attachment);
    match reach(cx, start, path, command) {
        Ok(place) if place.is_directory() => return Ok((place.index()?, None)),
        Err(fault) if fault.errno() != Errno::NOENT => return Err(fault),
        _ => cx.revert(&here)?,
    }
    let (directory, name) = reach_parent(cx, start, path, command)?;
    require(
        granta_store::history::versions::has_had(
            cx.tx,
            directory.index()?,
            name,
            Default::default(),
        )?,
        Errno::NOENT,
    )?;
    Ok((directory.index()?, Some(name)))
}

/// Returns the index whose names have yet to be refreshed, if the keep is a directory's.
fn set_keep(
    cx: &mut Context<'_, '_>,
    start: ObjectId,
    path: &[u8],
    count: Option<u16>,
    command: &Command,
) -> Result<Option<ObjectId>> {
    let (index, name) = keep_subject(cx, start, path, command)?;
    let file = name.map(|name| index::find(cx.tx, index, name)).transpose()?.flatten();
    let attr = object::attr(cx.tx, file.map_or(index, |edge| edge.target))?;
    require(access::owns(cx, &attr), Errno::PERM)?;
    if account::of(cx.tx, index)?.is_some_and(|account| account.quota.bytes.is_some())
        && !cx.attachment.is_administrator()
    {
        return Err(Fault::Explained(
            Errno::PERM,
            "kept versions are not charged to the quota, so under one only the administrator may set a keep",
        ));
    }
    keep::set(cx.tx, index, name, count)?;
    name.map_or(Ok(()), |name| keep::refresh(cx.tx, index, name))?;
    Ok(name.is_none().then_some(index))
}
