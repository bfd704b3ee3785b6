//! Serves one client's socket: reads requests, runs them, and sends the replies.
//!
//! Every request runs on the connection's own task, and most are answered at once. One that cannot
//! be is parked, so that the connection can go on. There are two cases, which differ in how they
//! treat Tflush, 9P's request to cancel another:
//!
//! - The request has had no effect, and is run again after a wait. Tflush just forgets it.
//! - The request has had its effect, or has been sent to another member. Its reply is held until a
//!   job, such as a disk flush, is done, or until that member answers. Tflush is answered only
//!   after that reply.
//!
//! Invariants:
//! - At most one request is parked under each tag.
//! - Requests are run, and replies are sent, only while the server's lease holds.
//! - `parked_bytes`, `lock_waits` and `blocked` are totals over the parked requests. Only `park`
//!   and `unpark` change them.

use super::{
    demand::Demand,
    requests::{may_change, wait_max},
    turns::Turn,
};
use crate::{
    base::{
        fault::{Cancel, Fault, Job, Result},
        limits::{self, Permit},
        output::Output,
    },
    cluster::router::{self, Delivery, Forward},
    namespace::call::{Call, Load, Stamp},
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

/// How much is read from the socket at a time, unless a larger message is on its way.
const READ_BYTES: usize = 32 << 10;

/// Why a connection was closed, other than by the client's choice.
#[derive(Debug, thiserror::Error)]
enum CloseReason {
    /// A message could not be decoded.
    #[error(transparent)]
    Malformed(#[from] Malformed),
    /// The client broke a rule of 9P.
    #[error("{0}")]
    Violation(&'static str),
    /// The socket failed. That is routine, and is not logged.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// What is remembered of a request from its arrival to its reply, across all attempts to run it.
#[derive(Clone, Copy)]
struct RequestState {
    /// Its 9P message type.
    kind: u8,
    /// When it arrived. `None` if it is not being timed.
    started: Option<Instant>,
    /// What the store remembers of the earlier attempts.
    retries: RetryState,
    /// How the client was using the server when it arrived.
    load: Load,
    /// The sequence number that a mount gave it with Tstamp, to learn after a crash whether it ran.
    stamp: Option<Stamp>,
    /// The server's count of notices when it arrived. If the count has grown by the end, the reply
    /// waits for mounts to acknowledge them. `None` for a request that cannot change anything.
    posts_before: Option<u64>,
    /// The fid, if it is a Twrite. A failed write must stop its transaction from committing.
    write_fid: Option<Fid>,
    /// When it stops waiting for a lock, a notice or a watched change, if it ever does.
    deadline: Option<time::Instant>,
}

/// What to do with a parked request when its wait is over.
enum Continuation {
    /// Run the request again, from this copy of its message.
    Retry { frame: Vec<u8> },
    /// Send `reply`, and then answer the Tflush requests with the tags in `flushes`. `reply` is
    /// empty if another member supplies it.
    Reply { reply: Vec<u8>, flushes: Vec<Tag> },
}

/// What a parked request waits for.
enum Wait {
    /// A job, the disk or a lock on this server.
    Local(Fault),
    /// The reply of another member.
    Remote(Forward),
}

/// The result of a wait. It has a [`Delivery`] if the wait was for another member's reply.
type Outcome = Result<Option<Box<Delivery>>, Errno>;

/// A request that is waiting. Dropping it cancels the wait.
struct Parked {
    continuation: Continuation,
    state: RequestState,
    /// The task that does the waiting.
    task: AbortHandle,
    cancel: Cancel,
    /// Whether it waits for a lock, a notice or a watched change. Such a wait may end only through a later request,
    /// so it must not count towards the limits that stop the connection from being read.
    is_lock_wait: bool,
    /// The memory that it ties up: its message, and the file data being read for it. It is 0 for a
    /// lock wait, and for a request that has been carried out and whose reply is only held.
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

/// The state of one connection's task.
struct Connection {
    server: Arc<Server>,
    session: Session,
    /// Signals when a grant ends, so that the fids that rely on it can be released.
    endings: watch::Receiver<()>,
    output: Output,
    parked: HashMap<Tag, Parked>,
    /// The waits of parked requests. A flushed request's task stays here until it has finished.
    tasks: JoinSet<(Tag, Outcome)>,
    /// The sum of [`Parked::bytes`].
    parked_bytes: usize,
    /// How many parked requests have [`Parked::is_lock_wait`].
    lock_waits: usize,
    /// How many parked requests have yet to be carried out, here or on another member, not counting
    /// lock waits.
    blocked: usize,
    turn: Turn,
    demand: Demand,
}

/// Serves a connection until it closes, fails or is hung up, and then closes its session.
pub(crate) async fn serve(
    server: Arc<Server>,
    mut socket: impl AsyncRead + AsyncWrite + Unpin,
    session: Session,
    _permit: Permit,
) {
    let mut connection = Connection {
        turn: Turn::new(session.client.id),
        demand: Demand::default(),
        session,
        endings: server.grants().subscribe_to_revocations(),
        server,
        output: Output::default(),
        parked: HashMap::default(),
        tasks: JoinSet::new(),
        parked_bytes: 0,
        lock_waits: 0,
        blocked: 0,
    };
    let hangup = connection.session.hangup.clone();
    let reason = tokio::select! {
        biased;
        reason = connection.run(&mut socket) => {
            connection.server.delegations().note_drained(connection.session.client.id);
            reason
        }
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
    /// Serves the complete requests in the buffer, sends their replies, waits for more, and
    /// repeats.
    async fn run(
        &mut self,
        socket: &mut (impl AsyncRead + AsyncWrite + Unpin),
    ) -> Result<(), CloseReason> {
        // The first `filled` bytes of the buffer have arrived, and have yet to be served.
        let (mut buffer, mut filled) = (Vec::new(), 0);
        loop {
            self.server.lease().held().await;
            self.turn.resume();
            let (input, mut done) = (&buffer[..filled], 0);
            let wanted = loop {
                let len = frame_len(&input[done..], self.session.msize())?;
                let Some(frame) =
                    len.and_then(|len| input[done..].get(..len)).filter(|_| !self.is_saturated())
                else {
                    break len.unwrap_or(0);
                };
                if done > 0 {
                    self.turn.give_way_if_due().await;
                }
                done += frame.len();
                self.receive(frame, input.len() - frame.len(), done == input.len())?;
                if self.output.is_full() {
                    self.send(socket).await?;
                }
            };
            buffer.copy_within(done..filled, 0);
            filled -= done;
            self.send(socket).await?;
            self.output.read_ahead(self.server.store());
            self.turn.give_way_if_due().await;
            // Read no further than the end of a large message, so that nothing has to be moved to
            // the front of the buffer afterwards.
            let room = if wanted > READ_BYTES { wanted.saturating_sub(filled) } else { READ_BYTES };
            if buffer.len() < filled + room {
                buffer.reserve_exact(filled + room - buffer.len());
                buffer.resize(filled + room, 0);
            }
            let may_read = !self.is_saturated() && room > 0;
            tokio::select! {
                biased;
                Some(joined) = self.tasks.join_next_with_id(), if !self.tasks.is_empty() => {
                    if let Ok((id, (tag, outcome))) = joined {
                        self.server.lease().held().await;
                        self.resume(id, tag, outcome)?;
                    }
                }
                _ = self.endings.changed(), if self.session.fids.any_granted => {
                    self.session.release_revoked();
                }
                read = self.turn.after(socket.read(&mut buffer[filled..filled + room])), if may_read => {
                    match read? {
                        0 => return Ok(()),
                        len => filled += len,
                    }
                }
                else => {}
            }
        }
    }

    /// Sends the replies. It keeps handling revocations meanwhile, so that a client cannot hold on
    /// to its locks by refusing to read.
    async fn send(&mut self, socket: &mut (impl AsyncWrite + Unpin)) -> io::Result<()> {
        if self.session.has_lost_referral() {
            // The mount would pass our refusals on to its programs. With no reply, it gets a new
            // referral and asks again.
            self.session.release_revoked();
            return Err(io::ErrorKind::ConnectionAborted.into());
        }
        self.server.lease().held().await;
        let sent = {
            let mut sending = std::pin::pin!(self.output.send(socket, self.turn.is_alone()));
            loop {
                tokio::select! {
                    biased;
                    sent = &mut sending => break sent,
                    _ = self.endings.changed() => self.session.release_revoked(),
                }
            }
        };
        if sent.is_err() && self.session.mount().is_some() {
            // A mount that has been killed may have left changes in the socket that it has reported
            // as made. So go on until they have been read.
            self.output = Output::default();
            return Ok(());
        }
        sent
    }

    /// Whether to take no more requests for now. That is so at the limits on waiting requests. It
    /// is also so while any request of a mount is blocked, since those must run in order.
    fn is_saturated(&self) -> bool {
        self.tasks.len() >= self.lock_waits + limits::WAITING_REQUESTS
            || self.parked_bytes >= limits::WAITING_BYTES
            || (self.blocked > 0 && self.session.mount().is_some())
    }

    /// Decodes a new request, checks it against the rules of 9P, and makes the first attempt at it.
    /// It arrived with `other_bytes` of other requests, and `is_last` says that none is behind it.
    fn receive(
        &mut self,
        frame: &[u8],
        other_bytes: usize,
        is_last: bool,
    ) -> Result<(), CloseReason> {
        let (tag, request) = Request::decode(frame)?;
        // A Tawait is a long poll, so its time would only distort the latency figures.
        let is_timed =
            self.server.activity().is_timing() && !matches!(request, Request::Await { .. });
        let started = is_timed.then(Instant::now);
        self.session.client.requests.fetch_add(1, Relaxed);
        let (stamp, posts_before) = (
            self.session.next_stamp.take(),
            may_change(&request).then(|| self.server.mounts().notice_count()),
        );
        let retries = self.demand.note(&request, frame.len(), other_bytes + self.parked_bytes);
        let is_alone = is_last && self.parked.len() == self.lock_waits && self.turn.is_alone();
        let load = self.demand.load(&request, is_alone);
        let state = RequestState {
            kind: request.kind(),
            started,
            retries,
            load,
            stamp,
            posts_before,
            write_fid: if let Request::Write { fid, .. } = request { Some(fid) } else { None },
            deadline: wait_max(&request, self.session.origin)
                .map(|most| time::Instant::now() + most),
        };
        match request {
            // Tversion starts the connection afresh, which abandons every request in progress.
            Request::Version { .. } => Vec::from_iter(self.parked.keys().copied())
                .into_iter()
                .for_each(|tag| drop(self.unpark(tag))),
            _ if !self.session.is_negotiated() => {
                return Err(CloseReason::Violation("the client sent a request before Tversion"));
            }
            _ if self.parked.contains_key(&tag) => {
                return Err(CloseReason::Violation(
                    "the client reused an unanswered request's tag",
                ));
            }
            Request::Flush { oldtag } if self.flush(tag, oldtag)? => return Ok(()),
            _ => {}
        }
        self.attempt(tag, &request, frame, state);
        Ok(())
    }

    /// Handles a Tflush, whose own tag is `tag`, of the request `oldtag`. Returns true if the
    /// Rflush must wait, because that request's reply is held and has to be sent first.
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

    /// Runs a request once. It ends up either answered or parked.
    fn attempt(&mut self, tag: Tag, request: &Request<'_>, frame: &[u8], mut state: RequestState) {
        let mark = self.output.mark();
        let may_wait = self.lock_waits < limits::WAITING_LOCKS_PER_CONNECTION
            && state.deadline.is_none_or(|deadline| time::Instant::now() < deadline);
        let mut call = Call::new(&self.server, tag, &mut self.output, &mut state.retries, may_wait);
        (call.stamp, call.load) = (state.stamp, state.load);
        let outcome = match handle(&mut self.session, &mut call, request) {
            Ok(None) => {
                if let Some(stamp) = state.stamp.filter(|stamp| stamp.number > 0) {
                    call.record_stamp();
                    self.session.applied = stamp.number;
                }
                Ok(with_acks(&self.server, state.posts_before, call.reply_after.take()))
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
            // Count the data being fetched towards this connection's limit, `WAITING_BYTES`. It
            // stays cached until the retry, which a client can delay by not reading its replies.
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

    /// Starts a task that does the waiting, and files the request under its tag until that is done.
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
                self.tasks.spawn(async move {
                    match state.deadline {
                        Some(deadline) => drop(time::timeout_at(deadline, changed.changed()).await),
                        None => drop(changed.changed().await),
                    }
                    (tag, Ok(None))
                })
            }
            Wait::Remote(forward) => {
                let mut work;
                Forward { work, cancel, is_lock_wait } = forward;
                // Requests must be forwarded in the order that they came, but tasks start in any
                // order. So poll the future once here.
                let early = (&mut work).now_or_never();
                self.tasks.spawn(async move {
                    let done = if let Some(done) = early { done } else { work.await };
                    (tag, done.map(|delivery| Some(delivery.into())).map_err(|fault| fault.errno()))
                })
            }
            Wait::Local(wait) => {
                let job_store = store.clone();
                let job: Job = match wait {
                    Fault::RetryAfter(job) => job,
                    Fault::Store(Error::Stalled(blocked)) => {
                        Box::new(move |_| Ok(job_store.wait_for(&blocked)?))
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
        debug_assert!(!self.parked.contains_key(&tag), "`receive` refuses a tag that is in use");
        let bytes = if is_lock_wait { 0 } else { bytes };
        self.parked_bytes += bytes;
        self.lock_waits += usize::from(is_lock_wait);
        self.blocked += usize::from(bytes > 0);
        self.parked.insert(tag, Parked { continuation, state, task, cancel, is_lock_wait, bytes });
    }

    /// Passes another member's reply to the client, and installs the fid that it made, if any.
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
        // Keep the reply's size and type (5 bytes), but give it the client's tag.
        [&head[..5], &tag.0.to_le_bytes(), body]
            .iter()
            .for_each(|part| self.output.bytes.extend_from_slice(part));
        Ok(())
    }

    /// Removes a parked request, and takes it out of the totals.
    fn unpark(&mut self, tag: Tag) -> Option<Parked> {
        let parked = self.parked.remove(&tag)?;
        self.parked_bytes -= parked.bytes;
        self.lock_waits -= usize::from(parked.is_lock_wait);
        self.blocked -= usize::from(parked.bytes > 0);
        debug_assert!(
            !self.parked.is_empty()
                || (self.parked_bytes, self.lock_waits, self.blocked) == (0, 0, 0)
        );
        Some(parked)
    }

    /// Continues the request `tag`, now that the task `id` has finished waiting for it.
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

    /// Notes the outcome of a request that has been answered: a failed write, and the latency.
    fn record(&self, state: RequestState, outcome: Result<(), Errno>) {
        if let (Some(fid), Err(errno)) = (state.write_fid, outcome) {
            self.session.note_failed_write(fid, errno);
        }
        let succeeded = outcome.is_ok();
        let Some(latency) = state.started.map(|started| started.elapsed()) else { return };
        self.server.activity().record(state.kind, latency, succeeded);
    }
}

/// Carries out a request and writes its reply, or returns the work that gets one from another
/// member. A server that has never been in a cluster skips the router.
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

/// Extends `job`, which a reply waits for, so that it also waits until mounts have acknowledged any
/// notices that the request caused. `posts_before` is the count of notices from before the request.
fn with_acks(server: &Server, posts_before: Option<u64>, job: Option<Job>) -> Option<Job> {
    let Some(posts_before) = posts_before
        .filter(|&posts_before| job.is_some() || posts_before != server.mounts().notice_count())
    else {
        return job;
    };
    let mounts = server.mounts().clone();
    Some(Box::new(move |cancel| {
        let done = job.map_or(Ok(()), |job| job(cancel));
        if posts_before != mounts.notice_count() {
            mounts.wait_for_acks();
        }
        done
    }))
}
