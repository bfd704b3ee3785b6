//! A socket wrapper that, after a reply, polls for the next request before it sleeps in epoll.
//!
//! A client that shares our processor has often sent its next request by the time that our write
//! returns, and reading at once saves a call to epoll. A client on another processor takes longer,
//! but still less than it costs to wake our processor from sleep. So the connection spins: it keeps
//! polling for up to [`SPIN_TIME`], and lets other tasks and threads run between polls.
//!
//! Polling is a guess that a request is about to come. Wrong guesses waste processor time, so after
//! each one the connection backs off exponentially.
//!
//! Invariants: at most one connection in the process spins at a time.

use parking_lot::Mutex;
use rustix::{io::Errno, net::RecvFlags};
use std::{
    io::{self, IoSlice},
    os::fd::AsFd,
    pin::{Pin, pin},
    sync::LazyLock,
    task::{Context, Poll},
    thread,
    time::{Duration, Instant},
};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// The limit of the backoff: the most replies that are sent between one guess and the next.
const BACKOFF_MAX: u32 = 256;
/// The longest that a connection spins for one request.
const SPIN_TIME: Duration = Duration::from_micros(200);

/// When the connection that is spinning must stop. A time in the past means that none is. It is
/// `None` on a single processor, where spinning would only delay the client.
static SPIN_DEADLINE: LazyLock<Option<Mutex<Instant>>> = LazyLock::new(|| {
    let has_several = thread::available_parallelism().is_ok_and(|count| count.get() > 1);
    has_several.then(|| Mutex::new(Instant::now()))
});

/// The right to spin until the given time. It expires by itself, in case its holder stops reading.
struct SpinPermit(Instant);

impl SpinPermit {
    /// Returns `None` if another connection is spinning, or if there is only one processor.
    fn take() -> Option<Self> {
        let (mut until, now) = (SPIN_DEADLINE.as_ref()?.try_lock()?, Instant::now());
        (*until <= now).then(|| {
            *until = now + SPIN_TIME;
            Self(*until)
        })
    }

    fn has_lapsed(&self) -> bool {
        Instant::now() >= self.0
    }
}

impl Drop for SpinPermit {
    fn drop(&mut self) {
        // Move the deadline into the past, unless another connection has taken the permit since.
        if let Some(mut until) = SPIN_DEADLINE.as_ref().map(Mutex::lock).filter(|t| **t == self.0) {
            *until -= SPIN_TIME;
        }
    }
}

/// Wraps a socket so that a read which follows a write polls before it sleeps.
pub(crate) struct BusyPollSocket<S> {
    socket: S,
    /// Whether there has been a write since the last read. A guess starts only then.
    has_replied: bool,
    /// Held while this connection spins.
    permit: Option<SpinPermit>,
    /// How many more replies to send before guessing again.
    skips: u32,
    /// What `skips` becomes after the next wrong guess. Wrong guesses double it; right ones halve
    /// it.
    backoff: u32,
}

impl<S> BusyPollSocket<S> {
    pub(crate) fn new(socket: S) -> Self {
        Self { socket, has_replied: false, permit: None, skips: 0, backoff: 0 }
    }

    pub(crate) fn into_inner(self) -> S {
        self.socket
    }

    /// Stops spinning and adjusts the backoff. `found` says whether a request came. One that came
    /// after the permit had expired counts as a wrong guess.
    fn end_guess(&mut self, found: bool) {
        if self.permit.take().is_some_and(|permit| permit.has_lapsed()) || !found {
            self.skips = self.backoff;
            self.backoff = (2 * self.backoff + 1).min(BACKOFF_MAX);
        } else {
            self.backoff /= 2;
        }
    }
}

/// Has the task polled again once all others that can run have had their turn.
fn poll_again(cx: &mut Context<'_>) {
    let _ = pin!(tokio::task::yield_now()).poll(cx);
}

impl<S: AsyncRead + AsFd + Unpin> AsyncRead for BusyPollSocket<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let has_replied = std::mem::take(&mut self.has_replied);
        if let ready @ Poll::Ready(_) = Pin::new(&mut self.socket).poll_read(cx, buffer) {
            if self.permit.is_some() {
                self.end_guess(true);
            }
            return ready;
        }
        if self.permit.is_none() {
            if !has_replied {
                return Poll::Pending;
            } else if self.skips > 0 {
                self.skips -= 1;
                return Poll::Pending;
            }
        }
        // Ask the kernel directly: tokio would not read until epoll has reported the socket ready.
        let space = buffer.initialize_unfilled();
        match rustix::net::recv(&self.socket, space, RecvFlags::DONTWAIT) {
            Ok((len, _)) => {
                self.end_guess(true);
                buffer.advance(len);
                return Poll::Ready(Ok(()));
            }
            Err(Errno::AGAIN | Errno::INTR) => {}
            Err(errno) => return Poll::Ready(Err(errno.into())),
        }
        self.permit = self.permit.take().or_else(SpinPermit::take);
        if self.permit.as_ref().is_some_and(|permit| !permit.has_lapsed()) {
            thread::yield_now();
            poll_again(cx);
        } else {
            self.end_guess(false);
        }
        Poll::Pending
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for BusyPollSocket<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.has_replied = true;
        Pin::new(&mut self.socket).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.has_replied = true;
        Pin::new(&mut self.socket).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
