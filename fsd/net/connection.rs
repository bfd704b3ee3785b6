//! One client's socket, and its requests that are waiting.
//!
//! Every request runs on the connection's own task, and most are answered at once. One that cannot
//! be is parked in one of two ways:
//!
//! - It has had no effect, and is run again after a wait. Tflush just forgets it.
//! - It has had its effect, and its reply is held until a job, such as a barrier, is done. Tflush is
//!   answered after that reply. So it is with a request that another server is to answer.

use crate::{
    base::{
        fault::{Cancel, Fault, Job, Result},
        limits::{self, Permit},
        output::Output,
    },
    cluster::router::{self, Delivery, Forward},
    namespace::call::{Call, Stamp},
    protocol::{dispatch, session::Session},
    services::server::Server,
};
use foldhash::HashMap;
use futures_util::FutureExt;
use granta_store::{Error, RetryState};
use granta_wire::{
    Errno, Fid, Malformed, Tag, frame_len,
    message::{Reply, Request},
};
use std::{
    io,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite},
    sync::watch,
    task::{self, AbortHandle, JoinSet},
    time,
};

const READ_BYTES: usize = 32 << 10;
/// Requests served before other connections get a turn. Each 4 KiB moved counts as one more.
const TURN: usize = 512;

#[derive(Debug, thiserror::Error)]
enum CloseReason {
    #[error(transparent)]
    Malformed(#[from] Malformed),
    #[error("{0}")]
    Violation(&'static str),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// How a request has fared so far.
#[derive(Clone, Copy)]
struct RequestState {
    kind: u8,
    started: Option<Instant>,
    retries: RetryState,
    stamp: Option<Stamp>,
    /// How many notices had been posted when it came, if it can change anything.
    posts: Option<u64>,
    /// The fid of a Twrite.
    written: Option<Fid>,
    /// When a Tlock is to stop waiting.
    lock_deadline: Option<time::Instant>,
}

/// What to do with a parked request when its wait is over.
enum Continuation {
    Retry { frame: Vec<u8> },
    Reply { reply: Vec<u8>, flushes: Vec<Tag> },
}

/// What a parked request waits for.
enum Wait {
    /// A job, the disk or a lock on this server.
    Local(Fault),
    /// The reply of another member.
    Remote(Forward),
}

/// What a wait has come to.
type Outcome = Result<Option<Box<Delivery>>, Errno>;

struct Parked {
    continuation: Continuation,
    state: RequestState,
    task: AbortHandle,
    cancel: Cancel,
    /// A wait for a lock depends on other requests, so it must not stop the connection being read.
    is_lock_wait: bool,
    /// Of its frame and the data that it waits for, if it has yet to be carried out and is no wait for a lock.
    bytes: usize,
}

impl Drop for Parked {
    fn drop(&mut self) {
        self.cancel.set();
        if let Continuation::Retry { .. } = self.continuation {
            self.task.abort();
        }
    }
}

struct Connection {
    server: Arc<Server>,
    session: Session,
    endings: watch::Receiver<()>,
    output: Output,
    parked: HashMap<Tag, Parked>,
    tasks: JoinSet<(Tag, Outcome)>,
    parked_bytes: usize,
    lock_waits: usize,
    /// The parked requests that have had no effect yet, and wait for the disk.
    stalled: usize,
}

pub(crate) async fn serve(
    server: Arc<Server>,
    mut socket: impl AsyncRead + AsyncWrite + Unpin,
    session: Session,
    _permit: Permit,
) {
    let mut connection = Connection {
        session,
        endings: server.grants().endings(),
        server,
        output: Output::default(),
        parked: HashMap::default(),
        tasks: JoinSet::new(),
        parked_bytes: 0,
        lock_waits: 0,
        stalled: 0,
    };
    let hangup = connection.session.hangup.clone();
    let reason = tokio::select! {
        biased;
        reason = connection.run(&mut socket) => reason,
        () = hangup.notified() => Ok(()),
    };
    match reason {
        Ok(()) | Err(CloseReason::Io(_)) => {}
        Err(cause) => {
            tracing::warn!(%cause, "closed a connection");
            connection.server.activity().count_protocol_error();
        }
    }
    connection.session.close();
}

impl Connection {
    async fn run(
        &mut self,
        socket: &mut (impl AsyncRead + AsyncWrite + Unpin),
    ) -> Result<(), CloseReason> {
        let (mut input, mut effort) = (Vec::new(), 0);
        loop {
            let mut done = 0;
            let wanted = loop {
                let len = frame_len(&input[done..], self.session.msize())?;
                let Some(frame) =
                    len.and_then(|len| input[done..].get(..len)).filter(|_| !self.is_saturated())
                else {
                    break len.unwrap_or(0);
                };
                self.receive(frame)?;
                (done, effort) = (done + frame.len(), effort + 1 + frame.len() / 4096);
                if self.output.len() >= limits::OUTPUT_BYTES || effort >= TURN {
                    effort += self.output.len() / 4096;
                    self.send(socket).await?;
                }
                if effort >= TURN {
                    effort = 0;
                    task::yield_now().await;
                }
            };
            input.drain(..done);
            self.send(socket).await?;
            // Reading no further than the end of a large message leaves nothing to move afterwards.
            let room =
                if wanted > READ_BYTES { wanted.saturating_sub(input.len()) } else { READ_BYTES };
            input.reserve_exact(room);
            let mut space = bytes::BufMut::limit(&mut input, room);
            tokio::select! {
                biased;
                Some(joined) = self.tasks.join_next_with_id(), if !self.tasks.is_empty() => {
                    if let Ok((id, (tag, outcome))) = joined {
                        self.resume(id, tag, outcome)?;
                    }
                }
                _ = self.endings.changed(), if self.session.fids.any_granted => self.session.release_revoked(),
                read = socket.read_buf(&mut space), if !self.is_saturated() && room > 0 => {
                    if read? == 0 {
                        return Ok(());
                    }
                }
                else => {}
            }
        }
    }

    /// A client cannot keep its locks past a revocation by not reading.
    async fn send(&mut self, socket: &mut (impl AsyncWrite + Unpin)) -> io::Result<()> {
        let mut sending = std::pin::pin!(self.output.send(socket));
        loop {
            tokio::select! {
                biased;
                sent = &mut sending => return sent,
                _ = self.endings.changed() => self.session.release_revoked(),
            }
        }
    }

    fn is_saturated(&self) -> bool {
        self.tasks.len() >= self.lock_waits + limits::WAITING_REQUESTS
            || self.parked_bytes >= limits::WAITING_BYTES
            || (self.stalled > 0 && self.session.mount().is_some())
    }

    fn receive(&mut self, frame: &[u8]) -> Result<(), CloseReason> {
        let (tag, request) = Request::decode(frame)?;
        // A Tawait is meant to take long.
        let is_timed =
            self.server.activity().is_timing() && !matches!(request, Request::Await { .. });
        let started = is_timed.then(Instant::now);
        self.session.client.requests.fetch_add(1, Relaxed);
        let (stamp, posts) = (
            self.session.next_stamp.take(),
            may_change(&request).then(|| self.server.mounts().posts()),
        );
        let state = RequestState {
            kind: request.kind(),
            started,
            retries: RetryState::default(),
            stamp,
            posts,
            written: if let Request::Write { fid, .. } = request { Some(fid) } else { None },
            lock_deadline: matches!(request, Request::Lock { .. })
                .then(|| time::Instant::now() + limits::LOCK_WAIT_MAX),
        };
        match request {
            Request::Version { .. } => Vec::from_iter(self.parked.keys().copied())
                .into_iter()
                .for_each(|tag| drop(self.unpark(tag))),
            _ if !self.session.is_negotiated() => {
                return Err(CloseReason::Violation("a request came before Tversion"));
            }
            _ if self.parked.contains_key(&tag) => {
                return Err(CloseReason::Violation("a tag was reused while in use"));
            }
            Request::Flush { oldtag } if self.flush(tag, oldtag)? => return Ok(()),
            _ => {}
        }
        self.attempt(tag, &request, frame, state);
        Ok(())
    }

    /// Flushes a request, and says whether the Rflush must wait for its reply.
    fn flush(&mut self, tag: Tag, oldtag: Tag) -> Result<bool, CloseReason> {
        for (&held, parked) in &mut self.parked {
            if let Continuation::Reply { flushes, .. } = &mut parked.continuation
                && (held == oldtag || flushes.contains(&oldtag))
            {
                parked.cancel.set();
                flushes.push(tag);
                return if flushes.len() > limits::WAITING_REQUESTS {
                    Err(CloseReason::Violation("too many flushes of one request"))
                } else {
                    Ok(true)
                };
            }
        }
        self.unpark(oldtag);
        Ok(false)
    }

    fn attempt(&mut self, tag: Tag, request: &Request<'_>, frame: &[u8], mut state: RequestState) {
        let mark = self.output.mark();
        let may_wait_for_lock = self.lock_waits < limits::WAITING_LOCKS_PER_CONNECTION
            && state.lock_deadline.is_none_or(|deadline| time::Instant::now() < deadline);
        let mut call =
            Call::new(&self.server, tag, &mut self.output, &mut state.retries, may_wait_for_lock);
        call.stamp = state.stamp;
        let outcome = match handle(&mut self.session, &mut call, request) {
            Ok(None) => {
                if let Some(stamp) = state.stamp.filter(|stamp| stamp.number > 0) {
                    call.record_stamp();
                    self.session.applied = stamp.number;
                }
                Ok(with_acks(&self.server, state.posts, call.reply_after.take()))
            }
            Ok(Some(forward)) => {
                self.output.rewind(mark);
                let continuation = Continuation::Reply { reply: Vec::new(), flushes: Vec::new() };
                return self.park(tag, continuation, state, Wait::Remote(forward), frame.len());
            }
            Err(fault) => Err(fault),
        };
        let fault = match outcome {
            Ok(_) if self.output.len_since(mark) > self.session.msize() as usize => {
                Errno::MSGSIZE.into()
            }
            Ok(None) => return self.record(state, Ok(())),
            Ok(Some(job)) => {
                let continuation =
                    Continuation::Reply { reply: self.output.retract(mark), flushes: Vec::new() };
                return self.park(tag, continuation, state, Wait::Local(Fault::RetryAfter(job)), 0);
            }
            Err(fault) => fault,
        };
        self.output.rewind(mark);
        if fault.is_wait() {
            // What is read for it is not evicted until it runs again, which a client puts off by not reading.
            let incoming = if let Fault::Store(Error::Stalled(blocked)) = &fault {
                blocked.data_bytes()
            } else {
                0
            };
            let continuation = Continuation::Retry { frame: frame.to_vec() };
            self.park(tag, continuation, state, Wait::Local(fault), frame.len() + incoming);
        } else {
            self.session.fail(request, tag, fault.errno(), &mut self.output);
            self.record(state, Err(fault.errno()));
        }
    }

    fn park(
        &mut self,
        tag: Tag,
        continuation: Continuation,
        state: RequestState,
        wait: Wait,
        bytes: usize,
    ) {
        let (mut cancel, store, mut is_lock_wait) =
            (Cancel::default(), self.server.store().clone(), false);
        let task = match wait {
            Wait::Local(Fault::RetryOnChange(mut changed)) => {
                is_lock_wait = true;
                let deadline = state.lock_deadline.unwrap_or_else(time::Instant::now);
                self.tasks.spawn(async move {
                    let _ = time::timeout_at(deadline, changed.changed()).await;
                    (tag, Ok(None))
                })
            }
            Wait::Remote(forward) => {
                let mut work;
                Forward { work, cancel, is_lock_wait } = forward;
                // Requests must leave in the order that they came, which tasks do not start in.
                let early = (&mut work).now_or_never();
                self.tasks.spawn(async move {
                    let done = if let Some(done) = early { done } else { work.await };
                    (tag, done.map(|delivery| Some(delivery.into())).map_err(|fault| fault.errno()))
                })
            }
            Wait::Local(wait) => {
                let own = store.clone();
                let job: Job = match wait {
                    Fault::RetryAfter(job) => job,
                    Fault::Store(Error::Stalled(blocked)) => {
                        Box::new(move |_| Ok(own.wait_for(&blocked)?))
                    }
                    other => Box::new(|_| Err(other)),
                };
                let cancel = cancel.clone();
                self.tasks.spawn_blocking(move || {
                    let done = job(&cancel).inspect_err(|fault| fault.report(&store));
                    (tag, done.map(|()| None).map_err(|fault| fault.errno()))
                })
            }
        };
        let bytes = if is_lock_wait { 0 } else { bytes };
        self.parked_bytes += bytes;
        self.lock_waits += usize::from(is_lock_wait);
        self.stalled += usize::from(bytes > 0);
        self.parked.insert(tag, Parked { continuation, state, task, cancel, is_lock_wait, bytes });
    }

    /// Passes on another server's reply.
    fn deliver(
        &mut self,
        tag: Tag,
        Delivery { frame, made }: Delivery,
        state: RequestState,
    ) -> Result<(), Errno> {
        if let Some((fid, handle)) = made {
            self.session.fids.remove(fid);
            let permit = self.session.fids.reserve(fid).map_err(|fault| fault.errno())?;
            self.session.fids.insert(fid, handle, permit);
            if self
                .session
                .fids
                .get(fid)
                .is_ok_and(|handle| handle.attachment.authority.confirm().is_err())
            {
                self.session.release_revoked();
            }
        }
        if let Some(stamp) = state.stamp.filter(|stamp| stamp.number > 0) {
            let _ =
                self.server.store().try_run(&mut RetryState::default(), |step| stamp.record(step));
            self.session.applied = stamp.number;
        }
        let (head, body) = frame.split_at_checked(granta_wire::HEADER_BYTES).ok_or(Errno::PROTO)?;
        [&head[..5], &tag.0.to_le_bytes(), body]
            .iter()
            .for_each(|part| self.output.bytes.extend_from_slice(part));
        Ok(())
    }

    fn unpark(&mut self, tag: Tag) -> Option<Parked> {
        let parked = self.parked.remove(&tag)?;
        self.parked_bytes -= parked.bytes;
        self.lock_waits -= usize::from(parked.is_lock_wait);
        self.stalled -= usize::from(parked.bytes > 0);
        Some(parked)
    }

    fn resume(&mut self, id: task::Id, tag: Tag, outcome: Outcome) -> Result<(), CloseReason> {
        // The request may have been flushed, and its tag used again.
        let is_current = self.parked.get(&tag).is_some_and(|parked| parked.task.id() == id);
        let Some(parked) = is_current.then(|| self.unpark(tag)).flatten() else { return Ok(()) };
        let outcome = outcome.and_then(|delivery| {
            delivery.map_or(Ok(()), |delivery| self.deliver(tag, *delivery, parked.state))
        });
        match (&parked.continuation, outcome) {
            (Continuation::Retry { frame }, Ok(())) => {
                self.attempt(tag, &Request::decode(frame)?.1, frame, parked.state);
                return Ok(());
            }
            (Continuation::Retry { frame }, Err(errno)) => {
                self.session.fail(&Request::decode(frame)?.1, tag, errno, &mut self.output)
            }
            (Continuation::Reply { reply, .. }, Ok(())) => self.output.bytes.extend(reply),
            (Continuation::Reply { .. }, Err(errno)) => {
                self.session.put_error(tag, errno, &mut self.output)
            }
        }
        if let Continuation::Reply { flushes, .. } = &parked.continuation {
            flushes.iter().for_each(|&flush| Reply::Flush {}.encode(flush, &mut self.output.bytes));
        }
        self.record(parked.state, outcome);
        Ok(())
    }

    /// Every request that is answered ends here.
    fn record(&self, state: RequestState, outcome: Result<(), Errno>) {
        if let (Some(fid), Err(errno)) = (state.written, outcome) {
            self.session.note_failed_write(fid, errno);
        }
        let succeeded = outcome.is_ok();
        let Some(latency) = state.started.map(|started| started.elapsed()) else { return };
        self.server.activity().record(state.kind, latency, succeeded);
    }
}

/// Carries out a request and writes its reply, or returns the work that gets one from another member.
/// A server that has never been in a cluster skips the router.
fn handle(
    session: &mut Session,
    call: &mut Call<'_>,
    request: &Request<'_>,
) -> Result<Option<Forward>, Fault> {
    session.check_dialect(request)?;
    if call.server.federation().is_enabled() {
        router::route(session, call, request)
    } else {
        dispatch::handle(session, call, request).map(|()| None)
    }
}

fn may_change(request: &Request<'_>) -> bool {
    use Request::*;
    !matches!(
        request,
        Walk { .. }
            | Read { .. }
            | Readdir { .. }
            | Getattr { .. }
            | Stat { .. }
            | Look { .. }
            | Stamp { .. }
            | Await { .. }
    )
}

/// Has a request's reply also wait for the mounts that cache what it may have changed.
fn with_acks(server: &Server, posts: Option<u64>, job: Option<Job>) -> Option<Job> {
    let Some(posts) = posts.filter(|&posts| job.is_some() || posts != server.mounts().posts())
    else {
        return job;
    };
    let mounts = server.mounts().clone();
    Some(Box::new(move |cancel| {
        let done = job.map_or(Ok(()), |job| job(cancel));
        if posts != mounts.posts() {
            mounts.wait_for_acks();
        }
        done
    }))
}
