//! The files in `.granta`.

use super::{Context, Control, Permission, Place, access, entries, resolve};
use crate::{
    fault::{Fault, Result, require},
    session::{Call, Handle, Origin},
    upkeep,
};
use granta_store::{
    EdgeId, Error, ObjectId, OpenError,
    index::{self, Edge, Removal},
    mirror::REPLICAS_MAX,
    object,
};
use granta_wire::{
    Errno, Name,
    control::{Command, DIRECTORY},
    report::{Outcome, Why, WhyEdge},
    strerror,
};
use parking_lot::Mutex;
use std::{collections::VecDeque, sync::Arc};

const WHY_EDGES_MAX: usize = 1000;

/// What is left to read of the outcome of the last command on one open `ctl`.
pub type Answer = Arc<Mutex<VecDeque<u8>>>;

/// What an edge is in `via/` or `why/`, if it is there at all.
pub fn view(directory: Control, edge: &Edge) -> Option<Place> {
    match directory {
        Control::Via => edge.is_stub().then(|| Place::directory(edge.target)),
        _ => Some(Place::Control { index: edge.index, file: Control::WhyOf(edge.target) }),
    }
}

pub fn step(
    cx: &mut Context<'_, '_>,
    index: ObjectId,
    from: Control,
    name: Name<'_>,
) -> Result<Place> {
    let file = match (from, name) {
        (Control::Directory, b"..") => return Ok(Place::directory(index)),
        (Control::Directory, _) => {
            Control::FILES.iter().find(|(own, _)| *own == name).ok_or(Errno::NOENT)?.1
        }
        (_, b"..") => Control::Directory,
        (Control::Why, DIRECTORY) => Control::WhyOf(index),
        _ => {
            access::directory(cx, index, Permission::EXECUTE)?;
            return Ok(view(from, &index::lookup(cx.tx, index, name)?).ok_or(Errno::NOENT)?);
        }
    };
    Ok(Place::Control { index, file })
}

pub fn json(value: &impl serde::Serialize) -> Vec<u8> {
    let mut text = serde_json::to_vec_pretty(value).unwrap_or_default();
    text.push(b'\n');
    text
}

pub fn why(cx: &mut Context<'_, '_>, object: ObjectId) -> Result<Why> {
    let edge_count = object::attr(cx.tx, object)?.links.into();
    let mut why =
        Why { object: object.0, is_root: object == ObjectId::ROOT, edge_count, edges: Vec::new() };
    for edge in index::edges_to(cx.tx, object, EdgeId::default(), WHY_EDGES_MAX)? {
        let path = if may_list_all(cx, edge.index)? {
            path_of(cx, &edge)?
        } else {
            format!("<object {}>/?", edge.index)
        };
        why.edges.push(WhyEdge { path, index: edge.index.0, home: edge.is_home });
    }
    Ok(why)
}

/// Whether the user could have learnt the names from the attach's root down into `index`.
fn may_list_all(cx: &mut Context<'_, '_>, index: ObjectId) -> Result<bool> {
    let trail = index::trail(cx.tx, cx.attachment.root(), index)?;
    if trail.start != cx.attachment.root() && cx.attachment.root() != ObjectId::ROOT {
        return Ok(false);
    }
    let (mut at, mut names) = (Some(trail.start), trail.names.iter());
    while let Some(index) = at.filter(|_| !cx.attachment.is_superuser()) {
        let attr = object::attr(cx.tx, index)?;
        if !access::allows(cx, index, &attr, Permission::READ | Permission::EXECUTE)? {
            return Ok(false);
        }
        at = names
            .next()
            .map(|name| index::lookup(cx.tx, index, name))
            .transpose()?
            .map(|edge| edge.target);
    }
    Ok(true)
}

fn path_of(cx: &mut Context<'_, '_>, edge: &Edge) -> Result<String> {
    let mut trail = index::trail(cx.tx, cx.attachment.root(), edge.index)?;
    if trail.start == cx.attachment.root() {
        trail.start = ObjectId::ROOT;
    }
    trail.names.push(edge.name.to_vec());
    Ok(trail.to_string())
}

/// Carries out one command that was written to the `ctl` of `index`.
pub fn command(
    call: &mut Call<'_>,
    handle: &Handle,
    index: ObjectId,
    answer: &Answer,
    text: &[u8],
) -> Result<()> {
    let conclude =
        |error: Option<String>| *answer.lock() = json(&Outcome { error, scrub: None }).into();
    let command = Command::parse(text)
        .inspect_err(|bad| conclude(Some(bad.to_string())))
        .or(Err(Errno::INVAL))?;
    let Some(command) = command else { return Ok(()) };
    let outcome = match &command {
        Command::Preserve { .. }
        | Command::Delete { .. }
        | Command::Rehome { .. }
        | Command::Paranoia { .. } => call.step(handle, |cx| edit(cx, index, &command)),
        _ if !handle.attachment.is_administrator() => Err(Errno::PERM.into()),
        // These name files of the host, which is more than even --no-auth gives away.
        Command::MirrorAdd { .. } | Command::MirrorRemove { .. }
            if handle.attachment.origin == Origin::Remote =>
        {
            conclude(Some("mirrors can be added and removed only over the Unix socket".into()));
            return Err(Errno::PERM.into());
        }
        _ => {
            let (server, answer) = (call.server.clone(), answer.clone());
            call.held_for = Some(Box::new(move |cancel| {
                let outcome = upkeep::run(&server, &command, cancel);
                let error = outcome.as_ref().err().map(OpenError::to_string);
                *answer.lock() =
                    json(&Outcome { error, scrub: outcome.as_ref().ok().cloned().flatten() })
                        .into();
                require(
                    outcome.map_err(upkeep_fault)?.is_none_or(|scrub| scrub.lost_blocks == 0),
                    Errno::IO,
                )
            }));
            Ok(())
        }
    };
    conclude(outcome.as_ref().err().map(|fault| match fault {
        Fault::Store(Error::Refused(refusal @ granta_store::Refusal::HomeCycle)) => {
            refusal.to_string()
        }
        fault => strerror(fault.errno()),
    }));
    outcome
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

/// The directory that a path's last name is in, and that name.
fn split<'p>(
    cx: &mut Context<'_, '_>,
    start: ObjectId,
    mut path: &'p [u8],
) -> Result<(Place, Name<'p>)> {
    while let [rest @ .., b'/'] = path {
        path = rest;
    }
    let (directory, name) =
        path.split_at(path.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1));
    Ok((resolve(cx, start, directory)?, name))
}

fn edit(cx: &mut Context<'_, '_>, start: ObjectId, command: &Command) -> Result<()> {
    match command {
        Command::Preserve { target, path } => {
            require(!target.is_empty(), Errno::NOENT)?;
            let target = resolve(cx, start, target)?.object()?;
            let (directory, name) = split(cx, start, path)?;
            entries::preserve(cx, directory, name, target)
        }
        Command::Delete { path } | Command::Rehome { path } => {
            let (directory, name) = split(cx, start, path)?;
            let edge = entries::named(cx, directory, name)?;
            if let Command::Delete { .. } = command {
                entries::remove(cx, &edge, Removal::Force)
            } else {
                entries::rehome(cx, &edge)
            }
        }
        Command::Paranoia { path, factor } => {
            let index = resolve(cx, start, path)?.index()?;
            let attr = object::attr(cx.tx, index)?;
            require(access::owns(cx, &attr), Errno::PERM)?;
            require(factor.is_none_or(|factor| usize::from(factor) <= REPLICAS_MAX), Errno::RANGE)?;
            Ok(index::set_paranoia(cx.tx, index, *factor)?)
        }
        _ => Err(Errno::INVAL.into()),
    }
}
