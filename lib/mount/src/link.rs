//! The connection, and carrying on when it is lost.
//!
//! The server carries out a session's requests in order, so those that depend on one another are sent
//! together. Changes go one at a time, each with a stamp, and after a reconnection the server's last
//! stamp tells whether one in flight was made. If the session itself has not survived, a new
//! generation begins: no fid is bound, and the stamps that the server lacks are changes that were lost.

use crate::{
    Options, Result,
    callers::{self, Interrupts},
};
use granta_client::{Address, Connection, Error, Frame};
use granta_wire::{
    Data, Errno, Fid, NO_UID, QIdType, Reply, Request,
    capability::{Capability, Fingerprint},
    extension::{Info, Key},
};
use parking_lot::Mutex;
use std::{
    io,
    ops::RangeInclusive,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    thread,
    time::{Duration, Instant},
};
use tokio::runtime::Runtime;

const ROOT: Fid = Fid(0);
const DIAL_TIME_MAX: Duration = Duration::from_secs(5);
const REDIAL_DELAY: Duration = Duration::from_millis(20);
/// The five seconds that the server promises, and the time that it takes to notice a cut.
const DURABLE_WITHIN: Duration = Duration::from_secs(15);
const CLUNKS_PER_ROUND: usize = 1024;

/// Counts the sessions that the mount has had, from 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Generation(u64);

/// Counts exchanges. Of two answers, the one with the higher number tells of the later state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Round(u64);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp(u64);

#[derive(Default)]
struct Pool {
    made: u32,
    free: Vec<Fid>,
    /// These are clunked with the next exchange.
    spent: Vec<Fid>,
}

/// A fid, until this is dropped.
pub struct Slot {
    pub fid: Fid,
    bound: AtomicU64,
    pool: Arc<Mutex<Pool>>,
}

impl Slot {
    /// Stands for a generation in which it is not known whether the server has the fid.
    const UNKNOWN: u64 = 0;
    const FREE: u64 = u64::MAX;

    pub fn bind(&self, generation: Generation) {
        self.bound.store(generation.0, Ordering::Release);
    }

    /// Notes that the server does not have the fid.
    pub fn unbind(&self) {
        self.bound.store(Self::FREE, Ordering::Release);
    }

    /// Notes that the server may come to have the fid.
    pub fn doubt(&self) {
        self.bound.store(Self::UNKNOWN, Ordering::Release);
    }

    pub fn is_bound(&self, generation: Generation) -> bool {
        self.fid == ROOT || self.bound.load(Ordering::Acquire) == generation.0
    }

    pub fn was_bound(&self) -> bool {
        !matches!(self.bound.load(Ordering::Acquire), Self::UNKNOWN | Self::FREE)
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut pool = self.pool.lock();
        if *self.bound.get_mut() == Self::FREE {
            pool.free.push(self.fid)
        } else {
            pool.spent.push(self.fid)
        }
    }
}

/// What may be done with a request whose answer is lost.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// It can be repeated.
    Question,
    /// It can be repeated, and the kernel knows of what it changes.
    Tidying,
    /// It is repeated only if it was not made. Unless `is_cached`, our own cache must be told of it.
    Change { is_cached: bool },
    /// There is no telling, so it fails.
    Command,
}

/// One request, with those that lead up to it and the questions that follow it.
pub struct Plan<'a> {
    pub before: Vec<Request<'a>>,
    pub main: Request<'a>,
    pub after: Vec<Request<'a>>,
}

impl<'a> From<Request<'a>> for Plan<'a> {
    fn from(main: Request<'a>) -> Self {
        Self { before: Vec::new(), main, after: Vec::new() }
    }
}

pub struct Answer {
    /// `None` for a change that was made, and whose reply was lost.
    main: Option<Frame>,
    after: Vec<Frame>,
    /// That in which the main request was carried out, and that of the rest.
    pub made_in: Generation,
    pub generation: Generation,
    pub round: Round,
    pub stamp: Stamp,
}

pub fn errno(error: Error) -> Errno {
    error.errno().unwrap_or(Errno::IO)
}

fn info(reply: Result<Reply<'_>>) -> Result<Info> {
    if let Reply::Look { info } = reply? { Ok(info) } else { Err(Errno::IO) }
}

impl Answer {
    pub fn reply(&self) -> Result<Reply<'_>> {
        self.main.as_ref().ok_or(Errno::IO)?.reply().map_err(errno)
    }

    pub fn later(&self, place: usize) -> Result<Reply<'_>> {
        self.after.get(place).ok_or(Errno::IO)?.reply().map_err(errno)
    }

    pub fn info(&self) -> Result<Info> {
        info(self.reply())
    }

    pub fn later_info(&self, place: usize) -> Result<Info> {
        info(self.later(place))
    }
}

/// Asks for the attributes of a fid.
pub fn describe(fid: Fid) -> Request<'static> {
    Request::Look { fid, newfid: Fid::NONE, uid: NO_UID, name: b"" }
}

#[derive(Default)]
struct Line {
    connection: Option<Connection>,
    generation: Generation,
    /// Whether a Tbegin may have arrived, whose reply has not.
    is_beginning: bool,
    /// The server's last stamp at the last connection, and the last that it has acknowledged.
    applied: Stamp,
    acknowledged: Stamp,
    /// When the last change was acknowledged.
    changed_at: Option<Instant>,
    lost: Vec<RangeInclusive<Stamp>>,
    has_untold_loss: bool,
    /// The files that have lost a write, of which the server has yet to be told.
    lost_writes: Vec<Arc<Slot>>,
    down_since: Option<Instant>,
    round: Round,
    /// The user that the server takes us for, and the server's identity.
    identity: Option<(u32, Key)>,
}

pub struct Link {
    /// It has no thread. Whoever waits for an answer moves the bytes.
    runtime: Runtime,
    server: Address,
    fingerprint: Option<Fingerprint>,
    aname: Vec<u8>,
    pub key: Key,
    patience: Duration,
    /// Held through a change, and has its stamp.
    changing: Mutex<Stamp>,
    dialling: Mutex<()>,
    line: Mutex<Line>,
    pub interrupts: Interrupts,
    /// Whether a change has been sent whose caller would not wait for the answer.
    has_abandoned: AtomicBool,
    pool: Arc<Mutex<Pool>>,
}

pub fn runtime() -> io::Result<Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()
}

impl Link {
    pub fn connect(options: &Options) -> io::Result<(Self, Info)> {
        let (capability, _) = Capability::split(&options.aname).map_err(io::Error::other)?;
        let mut key = Key::default();
        getrandom::fill(&mut key).map_err(|error| io::Error::other(error.to_string()))?;
        let link = Self {
            runtime: runtime()?,
            server: options.server.clone(),
            fingerprint: capability.map(|capability| capability.claim.server),
            aname: options.aname.clone(),
            key,
            patience: options.patience,
            changing: Mutex::default(),
            dialling: Mutex::default(),
            line: Mutex::default(),
            interrupts: Interrupts::default(),
            has_abandoned: false.into(),
            pool: Arc::default(),
        };
        link.dial().map_err(io::Error::other)?;
        let root = link
            .exchange(Kind::Question, |_| Ok(describe(ROOT).into()))
            .and_then(|answer| answer.info())?;
        if !root.qid.typ.contains(QIdType::DIR) {
            link.end();
            return Err(io::Error::other(Error::Refused(Errno::NOTDIR)));
        }
        Ok((link, root))
    }

    pub fn root(&self) -> Slot {
        Slot { fid: ROOT, bound: Slot::FREE.into(), pool: Arc::default() }
    }

    pub fn slot(&self) -> Slot {
        let mut pool = self.pool.lock();
        let fid = pool.free.pop().unwrap_or_else(|| {
            pool.made += 1;
            Fid(pool.made)
        });
        Slot { fid, bound: Slot::UNKNOWN.into(), pool: self.pool.clone() }
    }

    pub fn identity(&self) -> (u32, Key) {
        self.line.lock().identity.unwrap_or_default()
    }

    pub fn round(&self) -> Round {
        self.line.lock().round
    }

    pub fn generation(&self) -> Generation {
        self.line.lock().generation
    }

    pub fn is_down(&self) -> bool {
        self.line.lock().down_since.is_some()
    }

    pub fn is_lost(&self, stamp: Stamp) -> bool {
        self.line.lock().lost.iter().any(|lost| lost.contains(&stamp))
    }

    /// Whether the server may have, or have had when it went away, a change of ours that is not durable.
    pub fn has_unsynced(&self) -> bool {
        let line = self.line.lock();
        line.changed_at.is_some_and(|changed| {
            line.down_since.is_none_or(|down| down < changed + DURABLE_WITHIN)
        })
    }

    pub fn note_loss(&self) {
        self.line.lock().has_untold_loss = true;
    }

    /// Has the server told, before any other request, that a write to a file has failed. It may never
    /// have seen that write, and would commit the rest of the transaction or of the special file.
    pub fn report_lost_write(&self, file: Arc<Slot>) {
        self.line.lock().lost_writes.push(file);
    }

    pub fn take_abandoned(&self) -> bool {
        self.has_abandoned.load(Ordering::Relaxed)
            && self.has_abandoned.swap(false, Ordering::Relaxed)
    }

    /// Fails once for each time that changes have been lost.
    pub fn tell_loss(&self) -> Result<()> {
        if std::mem::take(&mut self.line.lock().has_untold_loss) { Err(Errno::IO) } else { Ok(()) }
    }

    /// Opens a connection that has no session.
    pub async fn open(&self) -> granta_client::Result<Connection> {
        let opened =
            tokio::time::timeout(DIAL_TIME_MAX, Connection::open(&self.server, self.fingerprint));
        opened.await.unwrap_or(Err(Error::Disconnected))
    }

    /// Gives up a connection that seems to be dead.
    pub fn sever(&self) {
        self.line.lock().connection.iter().for_each(Connection::close);
    }

    fn current(&self) -> Option<(Connection, Generation)> {
        let line = self.line.lock();
        line.connection
            .clone()
            .filter(|connection| !connection.is_closed())
            .map(|connection| (connection, line.generation))
    }

    /// Makes one attempt to connect, unless there is a connection.
    fn dial(&self) -> granta_client::Result<(Connection, Generation)> {
        let _alone = self.interrupts.acquire(&self.dialling).map_err(Error::Refused)?;
        if let Some(current) = self.current() {
            return Ok(current);
        }
        let outcome = self.runtime.block_on(self.interrupts.wait(async {
            let connection = self.open().await?;
            tokio::time::timeout(DIAL_TIME_MAX, self.greet(&connection))
                .await
                .unwrap_or(Err(Error::Disconnected))?;
            Ok(connection)
        }));
        let mut line = self.line.lock();
        match outcome.map_err(Error::Refused)? {
            Ok(connection) => {
                line.down_since.take().inspect(|_| tracing::info!("connected again"));
                Ok((line.connection.insert(connection).clone(), line.generation))
            }
            Err(error) => {
                if line.down_since.is_none() && line.identity.is_some() {
                    tracing::warn!(%error, "waiting for the server");
                }
                line.down_since.get_or_insert_with(Instant::now);
                Err(error)
            }
        }
    }

    async fn greet(&self, connection: &Connection) -> granta_client::Result<()> {
        let key = self.key;
        let resumed = connection.call(&Request::Resume { key }).await?;
        let stamp = match resumed.reply() {
            Ok(Reply::Resume { stamp }) => stamp,
            Err(Error::Refused(Errno::NOENT)) => {
                let n_uname = Some(rustix::process::geteuid().as_raw());
                connection
                    .call(&Request::Attach {
                        fid: ROOT,
                        afid: Fid::NONE,
                        uname: b"",
                        aname: &self.aname,
                        n_uname,
                    })
                    .await?
                    .reply()?;
                self.line.lock().is_beginning = true;
                let begun = connection.call(&Request::Begin { fid: ROOT, key }).await?;
                let Reply::Begin { stamp, uid, server } = begun.reply()? else {
                    return Err(Error::Unexpected);
                };
                if self.line.lock().identity.get_or_insert((uid, server)).1 != server {
                    connection.call(&Request::End {}).await?;
                    return Err(Error::Refused(Errno::STALE));
                }
                stamp
            }
            other => return other.and(Err(Error::Unexpected)),
        };
        let line = &mut *self.line.lock();
        line.applied = Stamp(stamp);
        if std::mem::take(&mut line.is_beginning) {
            line.generation.0 += 1;
            if line.applied < line.acknowledged {
                tracing::error!(
                    changes = line.acknowledged.0 - stamp,
                    "the server has lost changes that were not synced"
                );
                line.lost.push(Stamp(stamp + 1)..=line.acknowledged);
                (line.acknowledged, line.has_untold_loss) = (line.applied, true);
            }
        }
        Ok(())
    }

    fn connection(&self) -> Result<(Connection, Generation)> {
        loop {
            callers::confirm()?;
            match self.current().map_or_else(|| self.dial(), Ok) {
                Ok(current) => return Ok(current),
                Err(Error::Refused(errno)) if errno != Errno::EXIST => return Err(errno),
                Err(_)
                    if self
                        .line
                        .lock()
                        .down_since
                        .is_some_and(|since| since.elapsed() > self.patience) =>
                {
                    return Err(Errno::IO);
                }
                Err(_) => thread::sleep(REDIAL_DELAY),
            }
            self.interrupts.heed()?;
        }
    }

    /// Waits for a connection, for as long as an exchange would. Fails only if the caller gives up.
    pub fn await_server(&self) -> Result<()> {
        let _ = self.connection();
        callers::confirm()
    }

    /// Carries out a plan, which is made anew for each connection. Fails if any request up to the main
    /// one does.
    pub fn exchange<'a>(
        &self,
        kind: Kind,
        mut plan: impl FnMut(Generation) -> Result<Plan<'a>>,
    ) -> Result<Answer> {
        let is_change = matches!(kind, Kind::Change { .. });
        let mut changing =
            is_change.then(|| self.interrupts.acquire(&self.changing)).transpose()?;
        let stamp = changing.as_mut().map_or(Stamp(0), |last| {
            last.0 += 1;
            **last
        });
        let mut sent_in = None;
        loop {
            let (connection, generation) = self.connection().inspect_err(|&errno| {
                let is_abandoned = errno == Errno::INTR && is_change && sent_in.is_some();
                self.has_abandoned.fetch_or(is_abandoned, Ordering::Relaxed);
            })?;
            let made_in =
                sent_in.filter(|_| changing.is_some() && self.line.lock().applied >= stamp);
            let Plan { mut before, main, after } = match plan(generation) {
                // Making the plan may have taken exchanges of its own.
                _ if connection.is_closed() => continue,
                Err(_) if made_in.is_some() => describe(ROOT).into(),
                plan => plan?,
            };
            match kind {
                _ if made_in.is_some() => before.clear(),
                Kind::Tidying => before.extend([Request::Stamp { stamp: 0, is_quiet: 1 }, main]),
                Kind::Change { is_cached } => before
                    .extend([Request::Stamp { stamp: stamp.0, is_quiet: is_cached.into() }, main]),
                Kind::Question | Kind::Command => before.push(main),
            }
            let count = before.len();
            before.extend(after);
            let Some((mut frames, round)) = self.send(&connection, &before) else {
                sent_in = made_in.or(Some(generation));
                if kind == Kind::Command {
                    return callers::confirm().and(Err(Errno::IO));
                }
                continue;
            };
            let after = frames.split_off(count);
            frames.iter().try_for_each(|frame| frame.reply().map(drop)).map_err(errno)?;
            let line = &mut *self.line.lock();
            line.acknowledged = stamp.max(line.acknowledged);
            line.changed_at = (changing.is_some() || kind == Kind::Command)
                .then(Instant::now)
                .or(line.changed_at);
            return Ok(Answer {
                main: frames.pop(),
                after,
                made_in: made_in.unwrap_or(generation),
                generation,
                round,
                stamp,
            });
        }
    }

    /// `None` if the connection is lost, or the caller gives up.
    fn send(
        &self,
        connection: &Connection,
        requests: &[Request<'_>],
    ) -> Option<(Vec<Frame>, Round)> {
        let spent = {
            let spent = &mut self.pool.lock().spent;
            spent.split_off(spent.len().saturating_sub(CLUNKS_PER_ROUND))
        };
        let reported;
        let (replies, round) = {
            let mut line = self.line.lock();
            line.round.0 += 1;
            // They stay listed until they are answered, in case another connection has to take them.
            reported = line.lost_writes.clone();
            // Such a fid is not open, so this is a write that the server sees fail.
            let reports = reported.iter().map(|file| Request::Write {
                fid: file.fid,
                offset: 0,
                data: Data(&[]),
            });
            let chores =
                Vec::from_iter(reports.chain(spent.iter().map(|&fid| Request::Clunk { fid })));
            (
                Vec::from_iter(
                    chores.iter().chain(requests).map(|request| connection.call(request)),
                ),
                line.round,
            )
        };
        let chores = replies.len() - requests.len();
        let frames = self.runtime.block_on(self.interrupts.wait(async {
            let mut frames = Vec::with_capacity(replies.len());
            for reply in replies {
                frames.push(reply.await.ok()?);
            }
            Some(frames.split_off(chores))
        }));
        let frames = frames.ok().flatten();
        if frames.is_some() && !reported.is_empty() {
            let is_reported = |file: &Arc<Slot>| reported.iter().any(|own| Arc::ptr_eq(own, file));
            self.line.lock().lost_writes.retain(|file| !is_reported(file));
        }
        let mut pool = self.pool.lock();
        if frames.is_some() {
            pool.free.extend(spent)
        } else {
            pool.spent.extend(spent)
        }
        Some((frames?, round))
    }

    /// Finds out whether an idle connection is lost, makes another, and lets go of spent fids.
    pub fn tend(&self) {
        self.runtime.block_on(tokio::task::yield_now());
        if let Ok((connection, _)) = self.dial() {
            while !self.pool.lock().spent.is_empty() && self.send(&connection, &[]).is_some() {}
        }
    }

    pub fn end(&self) {
        let _for_good = parking_lot::MutexGuard::leak(self.dialling.lock());
        self.current().map(|(connection, _)| self.send(&connection, &[Request::End {}]));
    }
}
