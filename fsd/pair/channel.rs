//! [`Channel`]: a TLS connection between the servers of a pair, whose methods block.
//!
//! A message is its length in 4 little-endian bytes, and then its Borsh encoding.

use borsh::{BorshDeserialize, BorshSerialize};
use granta_client::spin::Spinner;
use rustix::{
    io::Errno,
    net::{RecvFlags, recv},
};
use std::{
    io::{self, BufReader, IoSlice, Read, Write},
    net::{Shutdown, TcpStream},
    sync::Arc,
    time::Duration,
};
use tokio_rustls::rustls::Connection;

/// The limit on a message. A handover's list of locks can be long.
const MESSAGE_BYTES_MAX: u64 = 256 << 20;
const BUFFER_BYTES: usize = 256 << 10;
/// How long a read polls before it sleeps. Waking a processor would add a sixth to a small commit.
const SPIN_TIME: Duration = Duration::from_micros(200);

/// Lets any thread end a connection, which wakes those that are blocked on it.
#[derive(Clone)]
pub(super) struct Hangup(Arc<TcpStream>);

impl Hangup {
    pub(super) fn hang_up(&self) {
        let _ = self.0.shutdown(Shutdown::Both);
    }
}

/// What is queued waits for [`Self::flush`], or for a full buffer.
pub(super) struct Channel {
    tls: Connection,
    /// TLS reads only 4 KiB at a time, so there is a buffer for that.
    socket: BufReader<TcpStream>,
    hangup: Hangup,
    spinner: Spinner,
}

impl Channel {
    /// Takes over a connection from the runtime. With `patience`, any read or write fails after that
    /// long.
    pub(super) fn new(
        socket: tokio::net::TcpStream,
        mut tls: Connection,
        patience: Option<Duration>,
    ) -> io::Result<Self> {
        let socket = socket.into_std()?;
        socket.set_nonblocking(false)?;
        socket.set_read_timeout(patience)?;
        socket.set_write_timeout(patience)?;
        tls.set_buffer_limit(Some(BUFFER_BYTES));
        let (hangup, spinner) = (Hangup(socket.try_clone()?.into()), Spinner::new(SPIN_TIME));
        Ok(Self { tls, socket: BufReader::with_capacity(BUFFER_BYTES, socket), hangup, spinner })
    }

    pub(super) fn hangup(&self) -> Hangup {
        self.hangup.clone()
    }

    /// Queues a message, and after it the bytes of `data`.
    pub(super) fn queue(
        &mut self,
        message: &impl BorshSerialize,
        data: &[&[u8]],
    ) -> io::Result<()> {
        let encoded = borsh::to_vec(message)?;
        let len = u32::try_from(encoded.len()).map_err(io::Error::other)?.to_le_bytes();
        let parts = [&len[..], &encoded].into_iter().chain(data.iter().copied());
        let mut parts = &mut Vec::from_iter(parts.map(IoSlice::new))[..];
        loop {
            let taken = self.tls.writer().write_vectored(parts)?;
            IoSlice::advance_slices(&mut parts, taken);
            if parts.is_empty() {
                return Ok(());
            }
            self.flush()?;
        }
    }

    pub(super) fn flush(&mut self) -> io::Result<()> {
        while self.tls.wants_write() {
            retry_interrupted(self.tls.write_tls(self.socket.get_mut()))?;
        }
        Ok(())
    }

    pub(super) fn send(&mut self, message: &impl BorshSerialize) -> io::Result<()> {
        self.queue(message, &[]).and_then(|()| self.flush())
    }

    pub(super) fn receive<T: BorshDeserialize>(&mut self) -> io::Result<T> {
        let (mut len, mut bytes) = ([0; 4], Vec::new());
        self.read_exact(&mut len)?;
        let len = u64::from(u32::from_le_bytes(len));
        if len > MESSAGE_BYTES_MAX {
            return Err(io::Error::other("a message is too long"));
        }
        self.take(len).read_to_end(&mut bytes)?;
        borsh::from_slice(&bytes)
    }

    /// Polls the socket for a moment, unless something has come already.
    fn spin(&self) {
        let peek =
            || recv(self.socket.get_ref(), &mut [0; 1], RecvFlags::PEEK | RecvFlags::DONTWAIT);
        if self.socket.buffer().is_empty()
            && let Some(spin) = self.spinner.start()
        {
            while peek().is_err_and(|errno| errno == Errno::AGAIN) && spin.pause() {}
        }
    }
}

/// Turns an interruption into no progress, and a timeout into words.
fn retry_interrupted(done: io::Result<usize>) -> io::Result<Option<usize>> {
    match done {
        Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(None),
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
            Err(io::Error::new(io::ErrorKind::TimedOut, "its disk has stalled"))
        }
        done => done.map(Some),
    }
}

/// The end of the connection is an error, since neither side closes it in good order.
impl Read for Channel {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.tls.reader().read(bytes) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => self.spin(),
                Ok(0) if !bytes.is_empty() => break,
                read => return read,
            }
            if retry_interrupted(self.tls.read_tls(&mut self.socket))? == Some(0) {
                break;
            }
            self.tls.process_new_packets().map_err(io::Error::other)?;
        }
        Err(io::Error::new(io::ErrorKind::UnexpectedEof, "it has hung up"))
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        // A `Hangup` would otherwise keep the socket open.
        self.hangup.hang_up();
    }
}
