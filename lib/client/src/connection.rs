//! One connection to a server. Callers queue encoded requests, and a background task writes them
//! out and hands each reply to the caller that has its tag.
//!
//! Invariants:
//! - Requests are sent in the order in which they were queued.
//! - A tag is reused only after its reply has arrived, even if its caller has stopped waiting.
//! - The fid of a dropped `Node` is reused only after the server has answered its Tclunk.
//! - A connection that has closed stays closed. Reconnecting is up to the caller.

use crate::{
    address::Address,
    dial::Stream,
    error::{Error, NotActive, Result},
};
use bytes::{Bytes, BytesMut};
use granta_wire::{
    Dialect, Errno, Fid, MSIZE_MAX, MSIZE_MIN, Reply, Request, Tag, capability::Fingerprint,
    frame_len, message, pair,
};
use parking_lot::Mutex;
use std::{
    io,
    sync::{Arc, Weak},
};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    sync::{Notify, oneshot},
    task::AbortHandle,
};

/// The type number of Tversion.
const TVERSION: u8 = 100;

/// A reply that has not been decoded yet.
pub struct Frame(pub Bytes);

impl Frame {
    /// Decodes the reply. An Rlerror becomes [`Error::Refused`].
    pub fn decode(&self) -> Result<message::Reply<'_>> {
        match message::Reply::decode(&self.0)?.1 {
            message::Reply::Lerror { ecode } => Err(refusal(ecode)),
            reply => Ok(reply),
        }
    }

    /// Like [`Self::decode`], for the frozen set of messages that version 0.1.0 had.
    pub fn reply(&self) -> Result<Reply<'_>> {
        match Reply::decode(&self.0)?.1 {
            Reply::Lerror { ecode } => Err(refusal(ecode)),
            reply => Ok(reply),
        }
    }
}

/// The error for an Rlerror's code. `Errno` would panic on one outside Linux's range.
fn refusal(code: u32) -> Error {
    match code {
        1..4096 => Error::Refused(Errno::from_raw_os_error(code.cast_signed())),
        _ => Error::Unexpected,
    }
}

/// What to do with the reply to a request that is in flight.
enum Waiter {
    /// Hand it to the caller.
    Caller(oneshot::Sender<Frame>),
    /// Free this fid. The request was a Tclunk for a dropped `Node`, so no caller is waiting.
    Clunk(Fid),
}

/// The state that callers and the background task share.
#[derive(Default)]
struct Table {
    closed: bool,
    /// Encoded requests that have yet to be written to the stream.
    output: Vec<u8>,
    /// How many requests have been queued, and how many of those have been written to the stream.
    queued: u64,
    written: u64,
    /// How many replies have come.
    answered: u64,
    /// The requests in flight, indexed by tag.
    waiters: Vec<Option<Waiter>>,
    free_tags: Vec<Tag>,
    /// The highest fid that has been handed out.
    last_fid: u32,
    free_fids: Vec<Fid>,
}

#[derive(Default)]
struct Shared {
    table: Mutex<Table>,
    has_output: Notify,
    /// Notified when requests have been written, and when the connection closes.
    has_written: Notify,
}

/// The background task, which is stopped when this is dropped.
struct IoTask(AbortHandle);

impl Drop for IoTask {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// A 9P connection. Clones share it, and it closes when the last one is dropped.
#[derive(Clone)]
pub struct Connection {
    shared: Arc<Shared>,
    io_task: Arc<IoTask>,
    msize: u32,
}

impl Connection {
    /// Like [`Self::open`], for an address that is not a list.
    pub(crate) async fn open_one(address: &Address, server: Option<Fingerprint>) -> Result<Self> {
        let stream = address.dial_one(server).await?;
        match Self::offer(stream, Dialect::Linux.name(), MSIZE_MAX).await? {
            (connection, agreed) if agreed == Dialect::Linux.name() => Ok(connection),
            (_, agreed) if agreed == pair::INACTIVE => {
                Err(Error::Connect { address: address.clone(), cause: io::Error::other(NotActive) })
            }
            _ => Err(Error::Dialect),
        }
    }

    /// Starts a connection on a stream that is already open, by offering `dialect` and frames of up
    /// to `msize` bytes. It must be called within a Tokio runtime.
    pub async fn negotiate(
        stream: impl Stream + 'static,
        dialect: Dialect,
        msize: u32,
    ) -> Result<Self> {
        let (connection, agreed) = Self::offer(stream, dialect.name(), msize).await?;
        if agreed == dialect.name() { Ok(connection) } else { Err(Error::Dialect) }
    }

    /// Sends Tversion, and also returns the version with which the server has answered.
    pub(crate) async fn offer(
        stream: impl Stream + 'static,
        version: &[u8],
        msize: u32,
    ) -> Result<(Self, Vec<u8>)> {
        let (reader, writer) = tokio::io::split(stream);
        let connection = Self::spawn(reader, writer);
        match connection.call(&Request::Version { msize, version }).await?.reply() {
            Ok(Reply::Version { msize: msize @ MSIZE_MIN..=MSIZE_MAX, version }) => {
                Ok((Self { msize, ..connection }, version.into()))
            }
            _ => Err(Error::Dialect),
        }
    }

    pub(crate) fn observer(&self) -> Observer {
        Observer { shared: self.shared.clone(), io_task: Arc::downgrade(&self.io_task) }
    }

    fn spawn(
        reader: impl AsyncRead + Unpin + Send + 'static,
        writer: impl AsyncWrite + Unpin + Send + 'static,
    ) -> Self {
        let shared = Arc::<Shared>::default();
        let task_shared = shared.clone();
        let io_task = tokio::spawn(async move {
            let _ = tokio::try_join!(task_shared.receive(reader), task_shared.transmit(writer));
            task_shared.close();
        });
        Self { shared, io_task: Arc::new(IoTask(io_task.abort_handle())), msize: MSIZE_MAX }
    }

    /// Closes the connection for every clone. Requests in flight, and later ones, fail with
    /// [`Error::Disconnected`].
    pub fn close(&self) {
        self.io_task.0.abort();
        self.shared.close();
    }

    /// Whether the connection has been closed, or has been seen to fail.
    pub fn is_closed(&self) -> bool {
        self.shared.table.lock().closed
    }

    /// The size in bytes of the largest frame, as agreed with the server.
    pub fn msize(&self) -> u32 {
        self.msize
    }

    /// Queues a request at once, and returns a future for its reply. Requests therefore reach the
    /// server in the order of these calls, whenever their futures are polled.
    pub fn request(
        &self,
        request: &message::Request<'_>,
    ) -> impl Future<Output = Result<Frame>> + use<> {
        let (sender, receiver) = oneshot::channel();
        let encode = |tag, out: &mut _| request.encode(tag, out);
        await_reply(self.shared.send(request.kind(), encode, Waiter::Caller(sender)), receiver)
    }

    /// Like [`Self::request`], for the frozen set of messages that version 0.1.0 had.
    pub fn call(&self, request: &Request<'_>) -> impl Future<Output = Result<Frame>> + use<> {
        let (sender, receiver) = oneshot::channel();
        let encode = |tag, out: &mut _| request.encode(tag, out);
        await_reply(self.shared.send(request.kind(), encode, Waiter::Caller(sender)), receiver)
    }

    /// Waits until every request queued so far has been written to the stream.
    pub async fn flush(&self) -> Result<()> {
        let queued = self.shared.table.lock().queued;
        loop {
            let has_written = self.shared.has_written.notified();
            match &*self.shared.table.lock() {
                table if table.closed => return Err(Error::Disconnected),
                table if table.written >= queued => return Ok(()),
                _ => {}
            }
            has_written.await;
        }
    }

    pub(crate) fn new_fid(&self) -> Fid {
        let mut table = self.shared.table.lock();
        table.free_fids.pop().unwrap_or_else(|| {
            table.last_fid += 1;
            Fid(table.last_fid)
        })
    }

    /// Makes a fid available again. The server must not have it.
    pub(crate) fn free_fid(&self, fid: Fid) {
        self.shared.table.lock().free_fids.push(fid);
    }

    /// Closes a fid without waiting for the reply.
    pub(crate) fn clunk_later(&self, fid: Fid) {
        let clunk = message::Request::Clunk { fid };
        // If this fails the connection is gone, and the fid with it.
        let _ =
            self.shared.send(clunk.kind(), |tag, out| clunk.encode(tag, out), Waiter::Clunk(fid));
    }
}

/// Watches a connection, without keeping it open.
pub(crate) struct Observer {
    shared: Arc<Shared>,
    io_task: Weak<IoTask>,
}

impl Observer {
    pub(crate) fn is_closed(&self) -> bool {
        self.io_task.strong_count() == 0 || self.shared.table.lock().closed
    }

    /// If a reply is awaited, how many have come so far.
    pub(crate) fn awaited(&self) -> Option<u64> {
        let table = self.shared.table.lock();
        (table.waiters.len() > table.free_tags.len()).then_some(table.answered)
    }

    pub(crate) fn close(&self) {
        self.io_task.upgrade().iter().for_each(|task| task.0.abort());
        self.shared.close();
    }
}

async fn await_reply(sent: Result<()>, receiver: oneshot::Receiver<Frame>) -> Result<Frame> {
    sent.and(receiver.await.map_err(|_| Error::Disconnected))
}

impl Shared {
    fn close(&self) {
        *self.table.lock() = Table { closed: true, ..Table::default() };
        self.has_written.notify_waiters();
    }

    /// Takes a free tag, and has `encode` queue a request of type number `kind` under it.
    fn send(&self, kind: u8, encode: impl FnOnce(Tag, &mut Vec<u8>), waiter: Waiter) -> Result<()> {
        let mut table = self.table.lock();
        if table.closed {
            return Err(Error::Disconnected);
        }
        let tag = match table.free_tags.pop() {
            Some(tag) => tag,
            None if table.waiters.len() >= Tag::NONE.0.into() => {
                return Err(Error::Refused(Errno::AGAIN));
            }
            None => {
                table.waiters.push(None);
                Tag(table.waiters.len() as u16 - 1)
            }
        };
        debug_assert!(table.waiters[usize::from(tag.0)].is_none(), "a free tag has a waiter");
        table.waiters[usize::from(tag.0)] = Some(waiter);
        // 9P sends Tversion with no tag. It is always the first request, so it waits in slot 0,
        // where `deliver` looks for it.
        encode(if kind == TVERSION { Tag::NONE } else { tag }, &mut table.output);
        table.queued += 1;
        self.has_output.notify_one();
        Ok(())
    }

    async fn transmit(&self, mut writer: impl AsyncWrite + Unpin) -> io::Result<()> {
        let mut bytes = Vec::new();
        loop {
            self.has_output.notified().await;
            let queued = {
                let mut table = self.table.lock();
                std::mem::swap(&mut bytes, &mut table.output);
                table.queued
            };
            writer.write_all(&bytes).await?;
            writer.flush().await?;
            bytes.clear();
            self.table.lock().written = queued;
            self.has_written.notify_waiters();
        }
    }

    async fn receive(&self, mut reader: impl AsyncRead + Unpin) -> io::Result<()> {
        let mut bytes = BytesMut::new();
        loop {
            match frame_len(&bytes, MSIZE_MAX).map_err(io::Error::other)? {
                Some(len) if len <= bytes.len() => {
                    self.deliver(Frame(bytes.split_to(len).freeze()))?
                }
                len => {
                    bytes.reserve(len.map_or(0, |len| len - bytes.len()).max(16 << 10));
                    if reader.read_buf(&mut bytes).await? == 0 {
                        return Err(io::ErrorKind::UnexpectedEof.into());
                    }
                }
            }
        }
    }

    /// Passes a reply to the waiter for its tag, and frees the tag.
    fn deliver(&self, frame: Frame) -> io::Result<()> {
        let tag = Some(Tag(u16::from_le_bytes([frame.0[5], frame.0[6]])))
            .filter(|&tag| tag != Tag::NONE)
            .unwrap_or(Tag(0));
        let mut table = self.table.lock();
        let waiter = table.waiters.get_mut(usize::from(tag.0)).and_then(Option::take);
        match waiter.ok_or_else(|| io::Error::other("a reply to no request"))? {
            Waiter::Caller(caller) => drop(caller.send(frame)),
            Waiter::Clunk(fid) => table.free_fids.push(fid),
        }
        table.free_tags.push(tag);
        table.answered += 1;
        Ok(())
    }
}
