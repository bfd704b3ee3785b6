//! The state of an open `ctl` file: the answer that is waiting to be read, and the stream that its
//! last command may have started. The commands themselves are in the `control` layer.

use super::attachment::Attachment;
use crate::{
    base::{
        fault::{Fault, Job, Result},
        output::Output,
    },
    services::{server::Server, transactions::AbortOnDrop},
};
use granta_store::DraftId;
use granta_wire::Dialect;
use parking_lot::Mutex;
use std::{
    collections::VecDeque,
    sync::{Arc, atomic::Ordering::Relaxed},
};

/// Bytes that are waiting to be read. Clones share them, so a job can add more from another thread.
#[derive(Clone, Default)]
pub(crate) struct ReadBuffer(Arc<Mutex<VecDeque<u8>>>);

impl ReadBuffer {
    pub(crate) fn len(&self) -> usize {
        self.0.lock().len()
    }

    /// Drops whatever has not been read, and offers `bytes` instead.
    pub(crate) fn replace(&self, bytes: Vec<u8>) {
        *self.0.lock() = bytes.into();
    }

    pub(crate) fn append(&self, bytes: Vec<u8>) {
        self.0.lock().extend(bytes);
    }

    /// Moves up to `count` bytes to `output`.
    pub(crate) fn read(&self, count: usize, output: &mut Output) {
        let mut bytes = self.0.lock();
        let count = bytes.len().min(count);
        let (front, back) = bytes.as_slices();
        let split = front.len().min(count);
        output.bytes.extend_from_slice(&front[..split]);
        output.bytes.extend_from_slice(&back[..count - split]);
        bytes.drain(..count);
    }
}

/// Whether a client follows a short read with another, to fill a program's buffer, as v9fs does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Gathering {
    Always,
    /// Plain 9P2000 has no request by which v9fs can be known.
    Perhaps,
    Never,
}

impl Gathering {
    pub(crate) fn of(user: &Attachment) -> Self {
        match user.dialect {
            Dialect::Plain => Self::Perhaps,
            Dialect::Linux if user.client.is_v9fs.load(Relaxed) => Self::Always,
            Dialect::Linux => Self::Never,
        }
    }
}

/// One attempt at a read.
#[derive(Clone, Copy)]
pub(crate) struct Reading {
    pub offset: u64,
    pub count: usize,
    pub gathering: Gathering,
    /// Whether it may wait for something that another client must do.
    pub may_wait: bool,
}

/// A transfer that a command starts, and that later reads or writes of the `ctl` file carry on.
/// `dump` sends its data this way, and `load` receives it.
pub(crate) trait Stream: Send + Sync {
    /// Is offered each read. A stream that has a buffer of its own carries it out.
    fn read(&self, _reading: Reading, _output: &mut Output) -> Option<Result<()>> {
        None
    }

    /// Is called when a read finds nothing buffered. Returns the job that buffers more, after
    /// which the read is run again. With `None`, the read gives the end of the file.
    fn refill(self: Arc<Self>, server: &Arc<Server>, ctl: &Ctl) -> Option<Job>;

    /// Is offered each write before it is parsed as a command, and says whether it has taken it.
    fn write(self: Arc<Self>, server: &Arc<Server>, bytes: &[u8]) -> Written;
}

/// What a [`Stream`] makes of a write.
pub(crate) enum Written {
    /// The stream has taken the bytes as its data. The reply waits for the job, if there is one.
    Taken(Option<Job>),
    /// The bytes are a new command, and the stream goes on until another replaces it.
    Command,
    /// The bytes are a new command, which ends the stream.
    CommandAfterEnd,
}

/// An open `.granta/ctl`. Its clones share its state.
#[derive(Clone, Default)]
pub(crate) struct Ctl {
    /// The last command's answer, or data from the stream.
    unread: ReadBuffer,
    stream: Arc<Mutex<Option<Arc<dyn Stream>>>>,
}

impl Ctl {
    /// The buffer in which a command leaves its answer.
    pub(crate) fn unread(&self) -> &ReadBuffer {
        &self.unread
    }

    /// Starts a stream in place of any earlier one, or with `None` ends it.
    pub(crate) fn set_stream(&self, stream: Option<Arc<dyn Stream>>) {
        *self.stream.lock() = stream;
    }

    /// Reads from the last command's answer, or from its stream.
    pub(crate) fn read(
        &self,
        server: &Arc<Server>,
        reading: Reading,
        output: &mut Output,
    ) -> Result<()> {
        let stream = self.stream.lock().clone().filter(|_| self.unread.len() == 0);
        if let Some(stream) = stream {
            if let Some(done) = stream.read(reading, output) {
                return done;
            } else if let Some(job) = stream.refill(server, self) {
                return Err(Fault::RetryAfter(job));
            }
        }
        self.unread.read(reading.count, output);
        Ok(())
    }

    /// Offers a write to the stream. If there is no stream, the write is a command.
    pub(crate) fn offer(&self, server: &Arc<Server>, bytes: &[u8]) -> Written {
        let mut stream = self.stream.lock();
        let written = stream.clone().map_or(Written::Command, |stream| stream.write(server, bytes));
        if let Written::CommandAfterEnd = written {
            *stream = None;
        }
        written
    }
}

/// An open `.granta/txn/NAME/ctl` or `.granta/txn/new`. Both take `commit` and `abort`.
pub(crate) struct TxnCtl {
    /// The transaction that it controls.
    pub(super) id: DraftId,
    /// What a read gives: the transaction's state as JSON, or at first for `new` its name.
    pub(super) unread: ReadBuffer,
    /// Present for `new`, whose close aborts the transaction.
    pub(super) _abort_on_drop: Option<AbortOnDrop>,
}
