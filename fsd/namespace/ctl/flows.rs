//! The commands after which an open `ctl` carries a stream, in either direction.

use super::{Ctl, conclude, reach, reach_parent};
use crate::{
    activity::Watch,
    fault::{Cancel, Fault, Result, require},
    namespace::{Context, Place, entries, resolve, time},
    server::Server,
    session::{Call, Handle, gate},
};
use granta_store::{
    BLOCK_BYTES, CylinderNo, Keeper, ObjectId, Pace, Store, View,
    backup::{BackupError, Dump, Format, Load},
    history::{
        graft::Destination,
        snapshot::{self, Snapshot},
    },
    index::printable,
    object,
    outline::{self, Part},
};
use granta_wire::{
    Errno,
    control::Command,
    report::{Backup, Cylinder, GraphLine, Outcome},
    when,
};
use parking_lot::Mutex;
use std::sync::Arc;

/// How much of a stream is prepared at a time.
const BATCH_BYTES: usize = 1 << 20;
const NOT_IN_SNAPSHOT: Fault =
    Fault::Explained(Errno::NOENT, "the directory is not in that snapshot");

#[derive(Clone)]
pub enum Flow {
    /// It is `None` at the end. Its lock is held through disk I/O.
    Out(Arc<Mutex<Option<Source>>>),
    In(Arc<Intake>),
    Watch(#[expect(dead_code, reason = "held for its drop")] Watch),
}

pub enum Source {
    Dump(Box<Dump>),
    Graph(outline::Graph),
    Map(CylinderNo),
}

pub struct Intake {
    /// Writes are queued as they arrive, since their jobs may start in any order.
    queue: Mutex<Vec<u8>>,
    load: Mutex<Option<Result<Load, (Errno, String)>>>,
}

pub fn begin(
    call: &mut Call<'_>,
    handle: &Handle,
    start: ObjectId,
    command: &Command,
    outcome: &mut Outcome,
) -> Result<Flow> {
    let source = match command {
        Command::Dump { path, snapshot, since } => call.step(handle, |cx| {
            let top = dumped(cx, start, path, snapshot.as_deref(), command)?;
            let (snapshot, since) = (named(cx, snapshot.as_deref())?, named(cx, since.as_deref())?);
            let dump =
                Dump::begin(cx.tx, top, snapshot.as_ref(), since).map_err(
                    |error| match Fault::from(error) {
                        fault if fault.errno() == Errno::NOENT => NOT_IN_SNAPSHOT,
                        fault => fault,
                    },
                )?;
            Ok(Source::Dump(Box::new(dump)))
        })?,
        Command::Load { path } => {
            let load = call.step(handle, |cx| {
                destination(cx, start, path, command).and_then(|to| Ok(Load::begin(cx.tx, to)?))
            })?;
            return Ok(Flow::In(Arc::new(Intake {
                queue: Mutex::default(),
                load: Mutex::new(Some(Ok(load))),
            })));
        }
        Command::Graph => Source::Graph(outline::Graph::default()),
        Command::Map => Source::Map(CylinderNo(0)),
        _ => {
            let server = call.server;
            outcome.activity = Some(server.activity.report(call, handle)?);
            return Ok(Flow::Watch(server.activity.watch()));
        }
    };
    Ok(Flow::Out(Arc::new(Mutex::new(Some(source)))))
}

/// The directory at `path`. If the snapshot has none such, it is the one that the path named then.
fn dumped(
    cx: &mut Context<'_, '_>,
    start: ObjectId,
    path: &[u8],
    snapshot: Option<&[u8]>,
    command: &Command,
) -> Result<ObjectId> {
    let here = Arc::clone(&cx.attachment);
    let now = reach(cx, start, path, command).and_then(Place::index);
    let is_local = Arc::ptr_eq(&here, &cx.attachment);
    let is_gone =
        matches!(&now, Err(fault) if [Errno::NOENT, Errno::NOTDIR].contains(&fault.errno()));
    if !is_local || !(now.is_ok() || is_gone) {
        return now;
    }
    gate::command(&here, command)?;
    let Some(snapshot) = named(cx, snapshot)? else { return now };
    let view = View::Past(snapshot.at, Keeper::Snapshot);
    if let Ok(top) = now
        && cx.within(view, |cx| Ok(object::find(cx.tx, top)?))?.is_some()
    {
        return Ok(top);
    }
    let root = if path.starts_with(b"/") { here.root } else { start };
    let then = time::enter(cx, root, view, root).and_then(|_| {
        let past = Arc::clone(&cx.attachment);
        let top = resolve(cx, root, path)?.index()?;
        // Beyond an edge that was made from a capability, the user is no administrator.
        require(Arc::ptr_eq(&past, &cx.attachment), Errno::NOENT).map(|()| top)
    });
    cx.revert(&here)?;
    then.map_err(|_| NOT_IN_SNAPSHOT)
}

fn named(cx: &mut Context<'_, '_>, name: Option<&[u8]>) -> Result<Option<Snapshot>> {
    let Some(name) = name else { return Ok(None) };
    let missing =
        || Fault::Described(Errno::NOENT, format!("there is no snapshot {}", printable(name)));
    snapshot::find(cx.tx, name)?.map(Some).ok_or_else(missing)
}

fn destination(
    cx: &mut Context<'_, '_>,
    start: ObjectId,
    path: &[u8],
    command: &Command,
) -> Result<Destination> {
    let here = Arc::clone(&cx.attachment);
    match reach(cx, start, path, command) {
        Err(fault) if fault.errno() == Errno::NOENT => cx.revert(&here)?,
        found => return Ok(Destination::Index(found?.index()?)),
    }
    let (directory, name) = reach_parent(cx, start, path, command)?;
    entries::check_vacancy(cx, directory.index()?, name)?;
    Ok(Destination::Name(directory.index()?, name.into()))
}

fn proceeding<'a>(server: &'a Server, cancel: &'a Cancel) -> impl FnMut() -> bool + 'a {
    let mut pace = Pace::new(&server.store);
    move || {
        pace.give_way(&server.store);
        !cancel.is_set() && !server.stopping.is_set()
    }
}

fn put_line(value: &impl serde::Serialize, out: &mut Vec<u8>) {
    out.extend(serde_json::to_vec(value).unwrap_or_default());
    out.push(b'\n');
}

impl Source {
    /// Appends a little, and says whether there is more.
    fn step(
        &mut self,
        store: &Store,
        proceed: &mut dyn FnMut() -> bool,
        out: &mut Vec<u8>,
    ) -> Result<bool> {
        match self {
            Self::Dump(dump) => return Ok(dump.step(store, proceed, out)),
            Self::Graph(graph) => {
                let Some(parts) = graph.next(store)? else { return Ok(false) };
                parts.into_iter().for_each(|part| put_line(&describe(part), out));
            }
            Self::Map(number) => {
                // Blocks that have been freed are taken until a checkpoint. A read-only store has none.
                if number.0 == 0 {
                    let _ = store.checkpoint();
                }
                let Some(found) = outline::cylinder(store, *number)? else { return Ok(false) };
                let [bytes, free_bytes, scattered_bytes] =
                    [found.blocks, found.free_blocks, found.scattered_blocks]
                        .map(|blocks| u64::from(blocks) * BLOCK_BYTES);
                put_line(&Cylinder { bytes, free_bytes, scattered_bytes }, out);
                number.0 += 1;
            }
        }
        Ok(true)
    }
}

fn describe(part: Part) -> GraphLine {
    match part {
        Part::Index { id, entries, is_held } => {
            GraphLine::Index { id: id.0, entries, open: is_held }
        }
        Part::Edge(edge) => GraphLine::Edge {
            from: edge.index.0,
            to: edge.target.0,
            name: printable(&edge.name),
            home: edge.is_home,
            granted: edge.grant.is_some(),
        },
    }
}

/// Fails with the job that gives a `ctl` more to be read, if there is any more.
pub fn replenish(server: &Arc<Server>, ctl: &Ctl) -> Result<()> {
    let (flow, server, ctl) = (ctl.flow.lock().clone(), server.clone(), ctl.clone());
    match flow {
        Some(Flow::Out(source)) if source.try_lock().is_none_or(|source| source.is_some()) => {
            Err(Fault::After(Box::new(move |_| {
                // A read that is flushed must not spoil the stream.
                let (mut source, mut out, never) = (source.lock(), Vec::new(), Cancel::default());
                let (mut proceed, mut done) = (proceeding(&server, &never), Ok(()));
                while let Some(open) = source.as_mut().filter(|_| {
                    done.is_ok() && out.len() + ctl.answer.lock().len() < BATCH_BYTES && proceed()
                }) {
                    match open.step(&server.store, &mut proceed, &mut out) {
                        Ok(true) => {}
                        Ok(false) => *source = None,
                        Err(fault) => done = Err(fault),
                    }
                }
                ctl.answer.lock().extend(out);
                done.and(require(!server.stopping.is_set(), Errno::INTR))
            })))
        }
        Some(Flow::In(intake)) => Err(Fault::After(Box::new(move |cancel| {
            let _ = intake.advance(&server, cancel);
            let mut load = intake.load.lock();
            let mut outcome = Outcome::default();
            if let Some(load) = load.take() {
                let loaded = load
                    .map_err(|(errno, words)| Fault::Described(errno, words))
                    .and_then(|load| finish(&server, load));
                let done = loaded.map(|loaded| outcome.loaded = Some(loaded));
                let _ = conclude(&ctl.answer, outcome, done);
                *ctl.flow.lock() = None;
            }
            Ok(())
        }))),
        _ => Ok(()),
    }
}

/// Takes `format N`, which may come between `dump` and the first read. Says whether it did.
fn choose_format(source: &Mutex<Option<Source>>, line: &[u8]) -> bool {
    let version = line.trim_ascii().strip_prefix(b"format ");
    let format =
        version.and_then(|text| Format::numbered(str::from_utf8(text).ok()?.parse().ok()?));
    match (format, source.try_lock().as_deref_mut()) {
        (Some(format), Some(Some(Source::Dump(dump)))) => dump.set_format(format),
        _ => false,
    }
}

/// Takes a write that belongs to a load or a dump, and says whether it did. Any other ends the stream.
pub fn intake(call: &mut Call<'_>, ctl: &Ctl, bytes: &[u8]) -> bool {
    let mut flow = ctl.flow.lock();
    if matches!(&*flow, Some(Flow::Out(source)) if choose_format(source, bytes)) {
        return true;
    }
    flow.take_if(|flow| matches!(flow, Flow::Out(_)));
    let Some(Flow::In(intake)) = flow.clone() else { return false };
    let server = call.server.clone();
    intake.queue.lock().extend_from_slice(bytes);
    call.held_for = Some(Box::new(move |cancel| intake.advance(&server, cancel)));
    true
}

impl Intake {
    fn advance(&self, server: &Server, cancel: &Cancel) -> Result<()> {
        let mut state = self.load.lock();
        let bytes = std::mem::take(&mut *self.queue.lock());
        if let Some(Ok(load)) = &mut *state
            && let Err(fault) = load
                .take(&server.store, &bytes, &mut proceeding(server, cancel))
                .map_err(load_fault)
        {
            *state = Some(Err((fault.errno(), fault.explanation())));
        }
        if let Some(Err((errno, _))) = *state { Err(errno.into()) } else { Ok(()) }
    }
}

fn finish(server: &Server, load: Load) -> Result<Backup> {
    let summary = load.finish(&server.store).map_err(load_fault)?;
    server.store.sync()?;
    Ok(Backup {
        instant: when::name(summary.at.0),
        since: summary.since,
        objects: summary.objects,
        data_bytes: summary.data_bytes,
        left_out: summary.left_out,
    })
}

fn load_fault(error: BackupError) -> Fault {
    match error {
        BackupError::Store(error) => error.into(),
        BackupError::Conflict(_) => Fault::Described(Errno::BUSY, error.to_string()),
        _ => Fault::Described(Errno::INVAL, error.to_string()),
    }
}
