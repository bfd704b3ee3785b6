//! The messages between the two servers of a pair, and the connections that carry them.
//!
//! The standby makes two TLS connections to the active server: one for heartbeats, and one for I/O.
//! Each begins with a [`Hello`], which is answered with a `Result<Welcome, String>`. From then on the
//! active server asks, and the standby answers.
//!
//! Invariant: these types are encoded with Borsh, so the order of their variants and fields is the wire
//! format. Add variants only at the end.

use super::record::Epoch;
use crate::services::locks::handover::HandedFid;
use borsh::{BorshDeserialize, BorshSerialize};
use granta_store::standby::{Blueprint, Holdings};
use ring::{digest, hmac};
use std::{
    io::{self, BufReader, BufWriter, IoSlice, Read, Write},
    net::{Shutdown, TcpStream},
    ops::DerefMut,
    sync::Arc,
    time::Duration,
};
use tokio_rustls::rustls::{ConnectionCommon, SideData, StreamOwned};

/// The most bytes that one [`Io`] writes, reads or compares.
pub(super) const IO_BYTES_MAX: usize = 1 << 20;
/// The limit on any other message. A handover's list of locks can be long.
const MESSAGE_BYTES_MAX: u64 = 256 << 20;
/// A [`Hello`] is read before its sender is authenticated, so it has a small limit.
pub(super) const HELLO_BYTES_MAX: usize = 16 << 10;
const BUFFER_BYTES: usize = 64 << 10;

/// A secret that ties the second connection to the first.
pub(super) type Token = [u8; 32];

#[derive(BorshSerialize, BorshDeserialize)]
pub(super) enum Hello {
    /// Opens the connection for heartbeats.
    Join(Application),
    /// Opens the one for I/O, once the standby's image is ready for it.
    Receive { token: Token, holdings: Holdings, is_blank: bool },
}

#[derive(BorshSerialize, BorshDeserialize)]
pub(super) struct Application {
    /// The address that the standby advertises.
    pub address: String,
    /// A capability with the right `s`.
    pub capability: Option<String>,
    /// From [`proof`], if the standby has an image.
    pub proof: Option<Vec<u8>>,
    pub is_encrypted: bool,
}

#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub(super) struct Welcome {
    pub epoch: Epoch,
    pub token: Token,
    pub blueprint: Blueprint,
}

/// Shows, for one TLS session, that its maker has the image's secret.
pub(super) fn proof(secret: &[u8; 32], session: &[u8; 32]) -> Vec<u8> {
    let key = hmac::Key::new(hmac::HMAC_SHA256, secret);
    hmac::sign(&key, &[&b"standby"[..], session].concat()).as_ref().into()
}

/// A message on the connection for heartbeats. Each is answered with `()`.
#[derive(BorshSerialize, BorshDeserialize)]
pub(super) enum Beat {
    /// The answer is a promise not to serve for a while.
    Heartbeat { lag_bytes: Option<u64> },
    /// The active server has stopped for good, and no mount has a lease. These were its locks.
    Handover(Vec<HandedFid>),
}

/// Identifies the contents of a block.
pub(super) type Digest = [u8; 16];

pub(super) fn digest_of(block: &[u8]) -> Digest {
    let digest = digest::digest(&digest::SHA256, block);
    std::array::from_fn(|index| digest.as_ref()[index])
}

/// A message on the connection for I/O. They are carried out in order. If a write or a barrier fails,
/// the standby hangs up.
#[derive(BorshSerialize, BorshDeserialize)]
pub(super) enum Io {
    /// The data follows. There is no answer.
    Write { offset: u64, len: u32, is_cached: bool },
    /// There is no answer.
    Release { offset: u64, len: u64 },
    /// Answered with `()`.
    Barrier,
    /// Answered with a `Result<Vec<u8>, i32>`, where the number is an errno.
    Read { offset: u64, len: u32 },
    /// Answered with a `Result<(), i32>`.
    Preallocate { offset: u64, len: u64 },
    /// Answered with a `Result<(), i32>`.
    Grow { size_bytes: u64 },
    /// Answered with a `u64`.
    NextData { offset: u64 },
    /// Answered with a `Vec<bool>` that says which blocks differ.
    Compare { offset: u64, digests: Vec<Digest> },
}

/// Lets any thread end a connection, which wakes those that are blocked on it.
#[derive(Clone)]
pub(super) struct Hangup(Arc<TcpStream>);

impl Hangup {
    pub(super) fn hang_up(&self) {
        let _ = self.0.shutdown(Shutdown::Both);
    }
}

/// TLS reads only 4 KiB at a time, so the socket has a buffer for that.
struct Socket(BufReader<TcpStream>);

impl Read for Socket {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        self.0.read(bytes)
    }
}

impl Write for Socket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.get_mut().write(bytes)
    }

    fn write_vectored(&mut self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        self.0.get_mut().write_vectored(parts)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

trait Stream: Read + Write + Send {}
impl<T: Read + Write + Send> Stream for T {}

/// A TLS connection whose methods block. What is queued waits for [`Self::flush`], or a full buffer.
pub(super) struct Channel {
    stream: BufWriter<Box<dyn Stream>>,
    hangup: Hangup,
}

impl Channel {
    /// Takes over a connection from the runtime. With `patience`, any read or write fails after that long.
    pub(super) fn new<S: SideData + 'static>(
        socket: tokio::net::TcpStream,
        tls: impl DerefMut<Target = ConnectionCommon<S>> + Send + 'static,
        patience: Option<Duration>,
    ) -> io::Result<Self> {
        let socket = socket.into_std()?;
        socket.set_nonblocking(false)?;
        socket.set_read_timeout(patience)?;
        socket.set_write_timeout(patience)?;
        let hangup = Hangup(socket.try_clone()?.into());
        let stream = StreamOwned::new(tls, Socket(BufReader::with_capacity(BUFFER_BYTES, socket)));
        Ok(Self { stream: BufWriter::with_capacity(BUFFER_BYTES, Box::new(stream)), hangup })
    }

    pub(super) fn hangup(&self) -> Hangup {
        self.hangup.clone()
    }

    /// Queues a message, as its length in 4 little-endian bytes and then its encoding.
    pub(super) fn queue(&mut self, message: &impl BorshSerialize) -> io::Result<()> {
        let len = u32::try_from(borsh::object_length(message)?).map_err(io::Error::other)?;
        self.stream.write_all(&len.to_le_bytes())?;
        message.serialize(&mut self.stream)
    }

    pub(super) fn queue_data(&mut self, data: &[u8]) -> io::Result<()> {
        self.stream.write_all(data)
    }

    pub(super) fn flush(&mut self) -> io::Result<()> {
        self.stream.flush()
    }

    pub(super) fn send(&mut self, message: &impl BorshSerialize) -> io::Result<()> {
        self.queue(message).and_then(|()| self.flush())
    }

    pub(super) fn receive<T: BorshDeserialize>(&mut self) -> io::Result<T> {
        let (mut len, mut bytes) = ([0; 4], Vec::new());
        self.receive_data(&mut len)?;
        let len = u64::from(u32::from_le_bytes(len));
        self.stream.get_mut().take(len.min(MESSAGE_BYTES_MAX)).read_to_end(&mut bytes)?;
        if (bytes.len() as u64) < len {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        borsh::from_slice(&bytes)
    }

    pub(super) fn receive_data(&mut self, data: &mut [u8]) -> io::Result<()> {
        self.stream.get_mut().read_exact(data).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => io::Error::new(error.kind(), "it has hung up"),
            io::ErrorKind::WouldBlock => io::Error::new(error.kind(), "its disk has stalled"),
            _ => error,
        })
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        // A `Hangup` would otherwise keep the socket open.
        self.hangup.hang_up();
    }
}
