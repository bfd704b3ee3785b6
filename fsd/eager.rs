//! A socket that looks for the next request before it asks to be told of one.
//!
//! A client that shares our processor has often run, and sent its next request, by the time that our
//! write returns. Reading at once then saves a call to epoll. A wrong guess costs a call too, so
//! guesses are made only while they come true.

use rustix::{io::Errno, net::RecvFlags};
use std::{
    io::{self, IoSlice},
    os::fd::AsFd,
    pin::Pin,
    task::{Context, Poll},
};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// Holds any request but a bulk write.
const GUESS_BYTES: usize = 8 << 10;
/// Right guesses in a row, after which other connections get a turn.
const STREAK_MAX: u32 = 16;
/// The most replies that pass between two wrong guesses.
const PAUSE_MAX: u32 = 64;

pub struct Eager<S> {
    socket: S,
    has_replied: bool,
    streak: u32,
    /// Replies to let pass before the next guess.
    skips: u32,
    /// What `skips` becomes after a wrong guess.
    pause: u32,
}

impl<S> Eager<S> {
    pub fn new(socket: S) -> Self {
        Self { socket, has_replied: false, streak: 0, skips: 0, pause: 0 }
    }

    fn should_guess(&mut self) -> bool {
        if !std::mem::take(&mut self.has_replied) {
            return false;
        }
        let should = self.skips == 0 && self.streak < STREAK_MAX;
        self.skips = self.skips.saturating_sub(1);
        self.streak = if should { self.streak + 1 } else { 0 };
        should
    }
}

impl<S: AsyncRead + AsFd + Unpin> AsyncRead for Eager<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let polled = Pin::new(&mut self.socket).poll_read(cx, buffer);
        if polled.is_ready() || !self.should_guess() {
            return polled;
        }
        let space = buffer.initialize_unfilled_to(buffer.remaining().min(GUESS_BYTES));
        match rustix::net::recv(&self.socket, space, RecvFlags::DONTWAIT) {
            Ok((len, _)) => {
                self.pause /= 2;
                buffer.advance(len);
                Poll::Ready(Ok(()))
            }
            Err(Errno::AGAIN | Errno::INTR) => {
                (self.streak, self.skips) = (0, self.pause);
                self.pause = (self.pause + 1).min(PAUSE_MAX);
                Poll::Pending
            }
            Err(errno) => Poll::Ready(Err(errno.into())),
        }
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Eager<S> {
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
