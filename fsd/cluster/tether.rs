//! Ends the connections to a member's old server when its standby has taken over. A server that is
//! frozen or cut off closes nothing, and pings no longer show that, since they go to the new one.

use parking_lot::Mutex;
use rustix::net::{Shutdown, shutdown};
use std::{
    io,
    os::fd::{AsFd, OwnedFd},
    pin::Pin,
    sync::{Arc, Weak},
    task::{Context, Poll},
};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// The open connections to one member, each with the address that it was made to.
#[derive(Default)]
pub(super) struct Tethers(Mutex<Vec<(String, Weak<OwnedFd>)>>);

/// A stream that [`Tethers::cut`] can end.
pub(super) struct Tethered<S> {
    stream: S,
    _socket: Arc<OwnedFd>,
}

impl Tethers {
    /// `socket` gives the socket under the stream.
    pub(super) fn tie<S, F: AsFd>(
        &self,
        address: &str,
        stream: S,
        socket: fn(&S) -> &F,
    ) -> io::Result<Tethered<S>> {
        let socket = Arc::new(socket(&stream).as_fd().try_clone_to_owned()?);
        let mut all = self.0.lock();
        all.retain(|(_, socket)| socket.strong_count() > 0);
        all.push((address.into(), Arc::downgrade(&socket)));
        Ok(Tethered { stream, _socket: socket })
    }

    /// Ends the connections that were made to `address`.
    pub(super) fn cut(&self, address: &str) {
        let all = self.0.lock();
        let sockets = all.iter().filter(|(own, _)| own == address);
        for socket in sockets.filter_map(|(_, socket)| socket.upgrade()) {
            let _ = shutdown(&socket, Shutdown::Both);
        }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Tethered<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Tethered<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
