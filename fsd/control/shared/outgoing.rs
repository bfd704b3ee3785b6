//! A stream that the client reads from `ctl`, such as a dump. It is made in batches, in the
//! background.

use crate::{
    base::fault::{Cancel, Job, Result, require},
    control::family::Next,
    namespace::ctl::{Ctl, ReadBuffer, Stream, Written},
    services::server::Server,
};
use granta_store::Store;
use granta_wire::Errno;
use parking_lot::Mutex;
use std::sync::Arc;

/// How much of a stream is prepared at a time.
const BATCH_BYTES: usize = 1 << 20;

/// What produces the bytes of an [`Outgoing`] stream.
pub(crate) trait Source: Send + 'static {
    /// Appends a little to `out`, and says whether there is more. This blocks.
    fn step(
        &mut self,
        store: &Store,
        proceed: &mut dyn FnMut() -> bool,
        out: &mut Vec<u8>,
    ) -> Result<bool>;

    /// Called with a line that the client writes during the stream. Returns true if that was an
    /// option for this source. Otherwise it is a new command, and ends the stream.
    fn configure(&mut self, _line: &[u8]) -> bool {
        false
    }
}

/// A stream that is filled from a [`Source`], which becomes `None` at its end. The lock is held
/// during disk I/O, so the connection's task must only use `try_lock`.
pub(crate) struct Outgoing<S>(Mutex<Option<S>>);

impl<S: Source> Outgoing<S> {
    /// Has the reads of the `ctl` that follow the command return the bytes of `source`.
    pub(crate) fn start(source: S) -> Next {
        Next::Stream(Self::stream(source))
    }

    /// The stream of the bytes of `source`.
    pub(crate) fn stream(source: S) -> Arc<dyn Stream> {
        Arc::new(Self(Mutex::new(Some(source))))
    }

    /// Buffers the next batch. This blocks.
    fn fill(&self, server: &Server, unread: &ReadBuffer) -> Result<()> {
        // A read that is flushed must not spoil the stream, so this cannot be cancelled.
        let (mut source, mut out, never) = (self.0.lock(), Vec::new(), Cancel::default());
        let (mut proceed, mut done) = (server.paced(&never), Ok(()));
        while let Some(open) = source
            .as_mut()
            .filter(|_| done.is_ok() && out.len() + unread.len() < BATCH_BYTES && proceed())
        {
            match open.step(server.store(), &mut proceed, &mut out) {
                Ok(true) => {}
                Ok(false) => *source = None,
                Err(fault) => done = Err(fault),
            }
        }
        unread.append(out);
        done.and(require(!server.lifecycle().is_stopping(), Errno::INTR))
    }
}

impl<S: Source> Stream for Outgoing<S> {
    fn refill(self: Arc<Self>, server: &Arc<Server>, ctl: &Ctl) -> Option<Job> {
        if self.0.try_lock().is_some_and(|source| source.is_none()) {
            return None;
        }
        let (server, unread) = (server.clone(), ctl.unread().clone());
        Some(Box::new(move |_| self.fill(&server, &unread)))
    }

    fn write(self: Arc<Self>, _: &Arc<Server>, bytes: &[u8]) -> Written {
        let is_option = self.0.try_lock().is_some_and(|mut source| {
            source.as_mut().is_some_and(|source| source.configure(bytes))
        });
        if is_option { Written::Taken(None) } else { Written::CommandAfterEnd }
    }
}
