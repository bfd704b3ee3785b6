//! A socket that looks for the next request before it asks to be told of one.
//!
//! A client that shares our processor has often sent its next request by the time that our write
//! returns, and reading at once saves a call to epoll. A client on another processor takes longer,
//! but far less than it costs to wake ours again, so one connection at a time keeps looking for a
//! moment. Other tasks and threads run between looks. Wrong guesses cost processor time, so guesses
//! are made only while they come true.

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

/// Holds any request but a bulk write.
const GUESS_BYTES: usize = 8 << 10;
/// Right guesses in a row, after which other connections get a turn.
const STREAK_MAX: u32 = 16;
/// The most replies that pass between two wrong guesses.
const PAUSE_MAX: u32 = 256;
const SPIN_TIME: Duration = Duration::from_micros(200);

/// When the connection that lingers must stop. `None` on a single processor, where none may.
static SPIN_DEADLINE: LazyLock<Option<Mutex<Instant>>> = LazyLock::new(|| {
    let has_several = thread::available_parallelism().is_ok_and(|count| count.get() > 1);
    has_several.then(|| Mutex::new(Instant::now()))
});

/// The one permission to linger. It lapses by itself, in case its holder stops reading.
struct SpinPermit(Instant);

impl SpinPermit {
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
        if let Some(mut until) = SPIN_DEADLINE.as_ref().map(Mutex::lock).filter(|t| **t == self.0) {
            *until -= SPIN_TIME;
        }
    }
}

pub(crate) struct BusyPollSocket<S> {
    socket: S,
    has_replied: bool,
    permit: Option<SpinPermit>,
    streak: u32,
    /// Replies to let pass before the next guess.
    skips: u32,
    /// What `skips` becomes after a wrong guess.
    pause: u32,
}

impl<S> BusyPollSocket<S> {
    pub(crate) fn new(socket: S) -> Self {
        Self { socket, has_replied: false, permit: None, streak: 0, skips: 0, pause: 0 }
    }

    /// Ends a guess. A request that comes after the lease has lapsed was not worth waiting for.
    fn end_guess(&mut self, found: bool) {
        if self.permit.take().is_some_and(|permit| permit.has_lapsed()) || !found {
            (self.streak, self.skips) = (0, self.pause);
            self.pause = (2 * self.pause + 1).min(PAUSE_MAX);
        } else {
            self.pause /= 2;
        }
    }
}

/// Has the task polled again once all others that can run have had their turn.
fn look_again(cx: &mut Context<'_>) {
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
            } else if self.skips > 0 || self.streak >= STREAK_MAX {
                (self.skips, self.streak) = (self.skips.saturating_sub(1), 0);
                return Poll::Pending;
            }
        }
        let space = buffer.initialize_unfilled_to(buffer.remaining().min(GUESS_BYTES));
        match rustix::net::recv(&self.socket, space, RecvFlags::DONTWAIT) {
            Ok((len, _)) => {
                self.streak += 1;
                self.end_guess(true);
                buffer.advance(len);
                return Poll::Ready(Ok(()));
            }
            Err(Errno::AGAIN | Errno::INTR) => {}
            Err(errno) => return Poll::Ready(Err(errno.into())),
        }
        self.permit = self.permit.take().or_else(SpinPermit::take);
        if self.permit.as_ref().is_some_and(|permit| !permit.has_lapsed()) {
            self.streak = 0;
            thread::yield_now();
            look_again(cx);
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

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
