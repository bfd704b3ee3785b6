//! `dump` and `load`: backups, which stream through the open `ctl`.

use crate::{
    base::fault::{Cancel, Fault, Job, Result, require},
    control::{
        answer::Answer,
        family::{Family, Invocation, Next},
        gate::Gate,
        shared::outgoing::{Outgoing, Source},
    },
    namespace::{
        attachment::Attachment,
        context::Context,
        ctl::{Ctl, Stream, Written},
        entries,
        place::Place,
        rights, time,
        walk::resolve,
    },
    services::server::Server,
};
use granta_store::{
    ObjectId, RetainedBy, Store, View,
    backup::{BackupError, Dump, Format, Load},
    history::{
        snapshot::{self, Snapshot},
        tree_copy::Destination,
    },
    index::printable,
    object,
};
use granta_wire::{
    Errno,
    control::BadCommand,
    report::{Backup, Outcome},
    when,
};
use parking_lot::Mutex;
use std::sync::Arc;

#[derive(Clone)]
pub(super) enum Command {
    /// The reads that follow return a dump of the present, or of `snapshot`. With `since`, it has
    /// only the changes after that snapshot.
    Dump { path: Vec<u8>, snapshot: Option<Vec<u8>>, since: Option<Vec<u8>> },
    /// The writes that follow are a dump, and then a read commits it.
    Load { path: Vec<u8> },
}

impl Family for Command {
    const USAGES: &[&str] = &["dump PATH [snapshot=NAME] [since=NAME]", "load PATH"];

    fn parse(words: &[&[u8]]) -> Result<Option<Self>, BadCommand> {
        Ok(Some(match *words {
            [b"dump", path, ref options @ ..] => {
                let (mut snapshot, mut since) = (None, None);
                for option in options {
                    match (option.strip_prefix(b"snapshot="), option.strip_prefix(b"since=")) {
                        (Some(name), _) if snapshot.is_none() => snapshot = Some(name.into()),
                        (_, Some(name)) if since.is_none() => since = Some(name.into()),
                        _ => return Ok(None),
                    }
                }
                Self::Dump { path: path.into(), snapshot, since }
            }
            [b"load", path] => Self::Load { path: path.into() },
            _ => return Ok(None),
        }))
    }

    fn authorize(&self, user: &Attachment) -> Result<()> {
        // This is checked twice: for the user of the `ctl`, and again where the path leads.
        match self {
            Self::Dump { .. } | Self::Load { .. } => rights::tree_administrator(user),
        }
    }

    fn run(self, invocation: &mut Invocation<'_, '_>) -> Result<Next> {
        let start = invocation.start();
        match self {
            Self::Dump { path, snapshot, since } => {
                let dump = invocation.step(|cx, gate| {
                    let top = find_top(cx, start, &path, snapshot.as_deref(), gate)?;
                    let (snapshot, since) = (
                        find_snapshot(cx, snapshot.as_deref())?,
                        find_snapshot(cx, since.as_deref())?,
                    );
                    Dump::begin(cx.step, top, snapshot.as_ref(), since).map_err(|error| {
                        match Fault::from(error) {
                            fault if fault.errno() == Errno::NOENT => NOT_IN_SNAPSHOT,
                            fault => fault,
                        }
                    })
                })?;
                Ok(Outgoing::start(dump))
            }
            Self::Load { path } => {
                let load = invocation.step(|cx, gate| {
                    let to = destination(cx, start, &path, gate)?;
                    Ok(Load::begin(cx.step, to)?)
                })?;
                Ok(Next::Stream(Arc::new(Incoming {
                    queue: Mutex::default(),
                    load: Mutex::new(Some(Ok(load))),
                })))
            }
        }
    }
}

const NOT_IN_SNAPSHOT: Fault =
    Fault::Explained(Errno::NOENT, "the directory is not in that snapshot");

/// Finds the directory to dump. That is the one at `path` now, unless there is none or it is not in
/// the snapshot. Then it is the one that `path` named in the snapshot.
fn find_top(
    cx: &mut Context<'_, '_>,
    start: ObjectId,
    path: &[u8],
    snapshot: Option<&[u8]>,
    gate: &Gate,
) -> Result<ObjectId> {
    let here = Arc::clone(&cx.attachment);
    let now = gate.resolve(cx, start, path).and_then(Place::index);
    let is_local = Arc::ptr_eq(&here, &cx.attachment);
    let is_gone =
        matches!(&now, Err(fault) if [Errno::NOENT, Errno::NOTDIR].contains(&fault.errno()));
    if !is_local || !(now.is_ok() || is_gone) {
        return now;
    }
    gate.check(&here)?;
    let Some(snapshot) = find_snapshot(cx, snapshot)? else { return now };
    let view = View::Past(snapshot.at, RetainedBy::Snapshot);
    if let Ok(top) = now
        && cx.within(view, |cx| Ok(object::find(cx.step, top)?))?.is_some()
    {
        return Ok(top);
    }
    let root = if path.starts_with(b"/") { here.root() } else { start };
    let then = time::enter(cx, root, view, root).and_then(|_| {
        let past = Arc::clone(&cx.attachment);
        let top = resolve(cx, root, path)?.index()?;
        // Beyond an edge that was made from a capability, the user is no administrator.
        require(Arc::ptr_eq(&past, &cx.attachment), Errno::NOENT).map(|()| top)
    });
    cx.act_as(&here)?;
    then.map_err(|_| NOT_IN_SNAPSHOT)
}

/// Looks up a snapshot, if a name was given.
fn find_snapshot(cx: &mut Context<'_, '_>, name: Option<&[u8]>) -> Result<Option<Snapshot>> {
    let Some(name) = name else { return Ok(None) };
    let missing =
        || Fault::Described(Errno::NOENT, format!("there is no snapshot {}", printable(name)));
    snapshot::find(cx.step, name)?.map(Some).ok_or_else(missing)
}

/// Where a load goes: into the directory at `path`, or if there is none, into a new one of that
/// name.
fn destination(
    cx: &mut Context<'_, '_>,
    start: ObjectId,
    path: &[u8],
    gate: &Gate,
) -> Result<Destination> {
    let here = Arc::clone(&cx.attachment);
    match gate.resolve(cx, start, path) {
        Err(fault) if fault.errno() == Errno::NOENT => cx.act_as(&here)?,
        found => return Ok(Destination::Index(found?.index()?)),
    }
    let (directory, name) = gate.resolve_parent(cx, start, path)?;
    entries::check_may_add(cx, directory.index()?, name)?;
    Ok(Destination::Name(directory.index()?, name.into()))
}

impl Source for Dump {
    fn step(
        &mut self,
        store: &Store,
        proceed: &mut dyn FnMut() -> bool,
        out: &mut Vec<u8>,
    ) -> Result<bool> {
        Ok(Dump::step(self, store, proceed, out))
    }

    /// Takes `format N`, which may come between `dump` and the first read.
    fn configure(&mut self, line: &[u8]) -> bool {
        let version = line.trim_ascii().strip_prefix(b"format ");
        let format =
            version.and_then(|number| Format::numbered(str::from_utf8(number).ok()?.parse().ok()?));
        format.is_some_and(|format| self.set_format(format))
    }
}

/// The stream of a `load`.
struct Incoming {
    /// Writes are queued as they arrive, since their jobs may start in any order.
    queue: Mutex<Vec<u8>>,
    /// The load, or why it has failed. `None` once a read has ended it.
    load: Mutex<Option<Result<Load, (Errno, String)>>>,
}

impl Stream for Incoming {
    /// A read ends the load, and commits it if it is whole.
    fn refill(self: Arc<Self>, server: &Arc<Server>, ctl: &Ctl) -> Option<Job> {
        let (server, ctl) = (server.clone(), ctl.clone());
        Some(Box::new(move |cancel| {
            let _ = self.advance(&server, cancel);
            let (mut load, mut answer) = (self.load.lock(), Answer::default());
            if let Some(load) = load.take() {
                let load = load.map_err(|(errno, words)| Fault::Described(errno, words));
                let loaded = load.and_then(|load| finish(&server, load));
                let done = loaded.map(|loaded| {
                    answer.set(Outcome { loaded: Some(loaded), ..Outcome::default() })
                });
                // The read itself succeeds, so that the client gets the answer that says why.
                let _ = answer.publish(&ctl, done);
                ctl.set_stream(None);
            }
            Ok(())
        }))
    }

    fn write(self: Arc<Self>, server: &Arc<Server>, bytes: &[u8]) -> Written {
        let server = server.clone();
        self.queue.lock().extend_from_slice(bytes);
        Written::Taken(Some(Box::new(move |cancel| self.advance(&server, cancel))))
    }
}

impl Incoming {
    /// Loads all that has been queued. This blocks.
    fn advance(&self, server: &Server, cancel: &Cancel) -> Result<()> {
        let mut state = self.load.lock();
        let bytes = std::mem::take(&mut *self.queue.lock());
        if let Some(Ok(load)) = &mut *state
            && let Err(fault) =
                load.take(server.store(), &bytes, &mut server.paced(cancel)).map_err(load_fault)
        {
            *state = Some(Err((fault.errno(), fault.explanation())));
        }
        if let Some(Err((errno, _))) = *state { Err(errno.into()) } else { Ok(()) }
    }
}

/// Commits a load, and waits until it is durable. This blocks.
fn finish(server: &Server, load: Load) -> Result<Backup> {
    let summary = load.finish(server.store()).map_err(load_fault)?;
    server.store().sync()?;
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
