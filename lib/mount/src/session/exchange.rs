//! Sending a batch of requests and getting its replies, across any number of reconnections.
//!
//! Invariants:
//! - No change is applied twice. Each has a stamp, and none follows one that is awaited. So after a
//!   reconnection, the server's last stamp shows whether that one was applied.
//! - The server hears of a failed write before any later request, such as a commit.

use crate::{
    base::{caller, error::Result, interrupts::Interrupts},
    session::{
        batch::{self, Batch, Replies, Retry, getattr},
        connector::{Connector, Target},
        counters::{BatchSeq, Epoch, Stamp},
        fid::{FidPool, FidSlot, ROOT_FID},
        status::SessionStatus,
    },
};
use granta_client::{Connection, Error, Frame};
use granta_wire::{Data, Errno, QIdType, extension::Info, message::Request};
use parking_lot::Mutex;
use std::{
    io,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering},
    time::Duration,
};

/// Whether a request is about an object that the mount has no fid for. Only such an object can be
/// delegated to another client.
fn reaches_new_object(request: &Request<'_>) -> bool {
    matches!(request, Request::Look { name: [_, ..], .. } | Request::Find { .. })
}

/// The mount's way to the server. Any number of threads may use it at once.
pub(crate) struct Session {
    connector: Connector,
    fids: FidPool,
    /// The last stamp that was given out. It stays locked for the whole exchange of a change.
    pub(super) last_stamp: Mutex<Stamp>,
    /// How many requests are in flight that rule out deferring a change.
    pub(super) deferral_pauses: AtomicUsize,
    /// Whether a change was sent, and its caller was interrupted before the reply came.
    has_abandoned_change: AtomicBool,
}

impl Session {
    /// Connects, with a single attempt. Also returns the attributes of the directory to be mounted.
    pub(crate) fn connect(target: Target, timeout: Duration) -> io::Result<(Self, Info)> {
        let session = Self {
            connector: Connector::new(target, timeout)?,
            fids: FidPool::default(),
            last_stamp: Mutex::default(),
            deferral_pauses: 0.into(),
            has_abandoned_change: false.into(),
        };
        session.connector.dial().map_err(io::Error::other)?;
        let root = session
            .exchange(Retry::Idempotent, |_| Ok(getattr(ROOT_FID).into()))
            .and_then(|replies| replies.main_info())?;
        if !root.qid.typ.contains(QIdType::DIR) {
            session.end();
            return Err(io::Error::other(Error::Refused(Errno::NOTDIR)));
        }
        Ok((session, root))
    }

    pub(crate) fn connector(&self) -> &Connector {
        &self.connector
    }

    pub(crate) fn status(&self) -> &SessionStatus {
        self.connector.status()
    }

    pub(crate) fn interrupts(&self) -> &Interrupts {
        self.connector.interrupts()
    }

    /// Whether a change is in flight.
    pub(crate) fn is_changing(&self) -> bool {
        self.last_stamp.is_locked()
    }

    /// Reserves a fid, without telling the server.
    pub(crate) fn new_fid(&self) -> FidSlot {
        self.fids.allocate()
    }

    /// Whether, since the last call, a caller was interrupted while its change was in flight. The
    /// server may still apply that change.
    pub(crate) fn take_abandoned_change(&self) -> bool {
        // Every request calls this, so avoid writing to the shared flag in the usual case.
        self.has_abandoned_change.load(Ordering::Relaxed)
            && self.has_abandoned_change.swap(false, Ordering::Relaxed)
    }

    /// Waits for a connection, for as long as an exchange would. Fails only with EINTR.
    pub(crate) fn wait_for_server(&self) -> Result<()> {
        let _ = self.connector.wait_for_connection();
        caller::check_interrupted()
    }

    /// Sends the batch that `build` returns, and waits for its replies. Fails if the main request
    /// fails, or any before it.
    ///
    /// `build` is called again after each reconnection, because a new epoch needs new fids. It may
    /// make exchanges of its own to get them, but not [`Retry::Stamped`] ones, which would
    /// deadlock.
    pub(crate) fn exchange<'a>(
        &self,
        retry: Retry,
        mut build: impl FnMut(Epoch) -> Result<Batch<'a>>,
    ) -> Result<Replies> {
        let is_stamped = matches!(retry, Retry::Stamped { .. });
        let mut last_stamp = is_stamped.then(|| self.lock_stamps()).transpose()?;
        let stamp = last_stamp.as_mut().map_or(Stamp(0), |last| {
            last.0 += 1;
            **last
        });
        // The epoch in which the main request was last sent without getting a reply.
        let mut sent_in = None;
        loop {
            let (connection, epoch) =
                self.connector.wait_for_connection().inspect_err(|&errno| {
                    let is_abandoned = errno == Errno::INTR && is_stamped && sent_in.is_some();
                    self.has_abandoned_change.fetch_or(is_abandoned, Ordering::Relaxed);
                })?;
            let applied_in = sent_in.filter(|_| is_stamped && self.status().was_applied(stamp));
            let Batch { before: mut requests, main, after } = match build(epoch) {
                // `build` may have lost the connection in an exchange of its own.
                _ if connection.is_closed() => continue,
                // The change is made, so it must succeed, even without the `after` requests.
                Err(_) if applied_in.is_some() => getattr(ROOT_FID).into(),
                batch => batch?,
            };
            match retry {
                _ if applied_in.is_some() => requests.clear(),
                Retry::IdempotentQuiet => {
                    requests.extend([Request::Stamp { stamp: 0, is_quiet: 1 }, main])
                }
                Retry::Stamped { is_quiet } => requests
                    .extend([Request::Stamp { stamp: stamp.0, is_quiet: is_quiet.into() }, main]),
                Retry::Idempotent | Retry::Never => requests.push(main),
            }
            let required = requests.len();
            requests.extend(after);
            let Some((mut frames, seq)) = self.send(&connection, &requests) else {
                sent_in = applied_in.or(Some(epoch));
                if retry == Retry::Never {
                    return caller::check_interrupted().and(Err(Errno::IO));
                }
                continue;
            };
            debug_assert_eq!(frames.len(), requests.len());
            let after = frames.split_off(required);
            frames.iter().try_for_each(|frame| batch::decode(frame).map(drop))?;
            self.status().acknowledge(stamp, is_stamped || retry == Retry::Never);
            let main_epoch = applied_in.unwrap_or(epoch);
            return Ok(Replies { main: frames.pop(), after, main_epoch, epoch, seq, stamp });
        }
    }

    /// Makes one round trip, and returns a reply for each request. Returns `None` if the connection
    /// is lost or the caller is interrupted.
    ///
    /// Queued reports of failed writes and queued clunks ride along, ahead of `requests`.
    fn send(
        &self,
        connection: &Connection,
        requests: &[Request<'_>],
    ) -> Option<(Vec<Frame>, BatchSeq)> {
        let _pause = requests.iter().any(reaches_new_object).then(|| self.pause_deferring());
        let clunks = self.fids.take_clunks();
        let ((calls, failed_writes), seq) = self.status().start_batch(|failed_writes| {
            // These fids are not open, so a write to one fails on the server. That has the same
            // effect there as if the server had itself refused the real write.
            let reports = failed_writes.iter().map(|file| Request::Write {
                fid: file.fid(),
                offset: 0,
                data: Data(&[]),
            });
            let queued =
                Vec::from_iter(reports.chain(clunks.iter().map(|&fid| Request::Clunk { fid })));
            let calls = queued.iter().chain(requests).map(|request| connection.request(request));
            (Vec::from_iter(calls), failed_writes)
        });
        let queued_count = calls.len() - requests.len();
        let frames = self.connector.block_on(async {
            let mut frames = Vec::with_capacity(calls.len());
            for call in calls {
                frames.push(call.await.ok()?);
            }
            Some(frames.split_off(queued_count))
        });
        let frames = frames.ok().flatten();
        if frames.is_some() && !failed_writes.is_empty() {
            self.status().forget_failed_writes(&failed_writes);
        }
        self.fids.finish_clunks(clunks, frames.is_some());
        self.status().take_answers();
        Some((frames?, seq))
    }

    /// Does what an idle mount would otherwise leave undone: it notices a lost connection, tries
    /// once to reconnect, and sends the deferred changes and the queued clunks. Call it
    /// periodically.
    pub(crate) fn maintain(&self) {
        self.connector.poll_io();
        self.status().take_answers();
        if let Ok((connection, _)) = self.connector.dial() {
            let _ = self.push();
            while self.fids.has_clunks() && self.send(&connection, &[]).is_some() {}
        }
    }

    /// Ends the session for good, so that the server frees its fids and locks at once.
    pub(crate) fn end(&self) {
        self.connector.stop_dialing();
        if let Some((connection, _)) = self.status().connection() {
            self.send(&connection, &[Request::End {}]);
        }
    }
}
